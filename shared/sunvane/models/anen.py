"""The analog ensemble: Alessandrini et al. (2015), section 3.1."""

from itertools import permutations

import numpy as np
from pydantic import Field, NonNegativeFloat

from sunvane.arrays import Array, Floats, Ints, Mask
from sunvane.history import Run
from sunvane.models import features
from sunvane.models.base import Learned, Prediction, RunModel, Situation, Training
from sunvane.models.reference import from_members
from sunvane.site import Site
from sunvane.times import DAY

_SEARCH_DISTANCES = 1_000_000  # forecast points times candidates that the weight search holds
_WEIGHT_PARTS = 10
_FEWEST_MEMBERS = 5


class AnalogEnsemble(RunModel):
    """The readings that followed the past runs most like this one, at the same lead.

    The archive of past runs is what the model learns, so it grows with every refit.
    """

    name = "anen"
    members: int = Field(20, ge=1, le=200)
    window: int = Field(1, ge=0, le=12)
    weights: dict[str, NonNegativeFloat] | None = Field(None, min_length=1)

    def fit(self, training: Training) -> Learned:
        table = features.samples(training, at_least=24)
        issues, run = np.unique(table.issue, return_inverse=True)
        lead = _lead_index(table.valid, table.issue, training.site.step)
        past = np.full((len(table.names), lead.max() + 1, len(issues)), np.nan, dtype=np.float32)
        past[:, lead, run] = table.x.T
        power = np.full(past.shape[1:], np.nan)
        power[lead, run] = np.where(table.usable, table.power, np.nan)
        angles = np.array([features.is_angle(name) for name in table.names])
        archive = {"past": past, "power": power, "issues": issues, "angles": angles}
        archive["spread"] = _spread(past, angles)

        kept = features.choices_hold(training, table, self.model_dump_json())
        if self.weights:
            if unknown := set(self.weights) - set(table.names):
                raise ValueError(f"model.anen.weights: no {sorted(unknown)} among {table.names}")
            weights = np.array([self.weights.get(name, 0.0) for name in table.names])
        elif kept and training.previous:
            weights = training.previous["weights"]
        else:
            driver = table.names.index(features.main_driver(training.site, table.names))
            weights = self._search(training.site, archive, table, lead, run, driver)
        used = weights > 0
        return {
            **table.summary(),
            **features.choice_record(training, table, self.model_dump_json(), kept),
            **archive,
            **{name: archive[name][used] for name in ("past", "spread", "angles")},
            "weights": weights,
        }

    def _search(
        self,
        site: Site,
        archive: Learned,
        table: features.Samples,
        lead: Ints,
        run: Ints,
        driver: int,
    ) -> Floats:
        """Weights in tenths with the lowest CRPS on the last 60 days, moving weight between pairs."""
        start = features.validation_start(table.valid[table.usable])
        rows = np.flatnonzero(table.usable & (table.valid > start))
        rows = features.thinned(rows, max(500, _SEARCH_DISTANCES // len(archive["issues"])))
        around = self._around(lead[rows], archive["past"].shape[1])
        distances = _distances(
            archive, archive["past"][:, around, run[rows, None]], lead[rows], around
        )
        # Only readings known when each run was issued can be its members.
        known = (
            archive["issues"] + (table.valid - table.issue)[rows, None] <= table.issue[rows, None]
        )
        allowed = _candidates(site, archive, lead[rows], table.issue[rows]) & known
        allowed &= np.isfinite(distances).all(axis=0)
        enough = allowed.sum(axis=1) > self.members
        parts = np.zeros(len(distances), dtype=np.float32)
        parts[driver] = _WEIGHT_PARTS
        if not enough.any():
            return parts.astype(np.float64) / _WEIGHT_PARTS
        distances = np.where(allowed, distances, np.float32(1e9))[:, enough].copy()
        power, measured = archive["power"][lead[rows[enough]]], table.power[rows[enough]]

        def score(candidate: Array) -> float:
            total = np.tensordot(candidate, distances, axes=1)
            nearest = np.argpartition(total, self.members - 1, axis=1)[:, : self.members]
            return _ensemble_crps(np.take_along_axis(power, nearest, axis=1), measured)

        best, improved = score(parts), True
        while improved:
            improved = False
            for giver, taker in permutations(range(len(parts)), 2):
                if parts[giver]:
                    moved = parts.copy()
                    moved[[giver, taker]] += (-1, 1)
                    if (found := score(moved)) < 0.999 * best:
                        best, parts, improved = found, moved, True
        return parts.astype(np.float64) / _WEIGHT_PARTS

    def _around(self, lead: Ints, leads: int) -> Ints:
        """The window of each lead; -1 where it reaches outside the archive."""
        around = lead[:, None] + np.arange(-self.window, self.window + 1)
        return np.where((around >= 0) & (around < leads), around, -1)

    def analogs(self, learned: Learned, site: Site, run: Run, rows: Ints) -> tuple[Floats, Mask]:
        """The members for each row, nearest first and padded with NaN, and the values missing."""
        x, missing = features.inputs(learned, site, run)
        used, leads = learned["weights"] > 0, learned["past"].shape[1]
        run_lead = _lead_index(run.valid, run.issue_time, site.step)
        current = np.full((int(used.sum()), max(leads, run_lead[-1] + 1)), np.nan, dtype=np.float32)
        # An estimate stands in for a missing value only at the step itself, not beside it.
        current[:, run_lead] = np.where(missing, np.nan, x)[:, used].T
        lead = np.minimum(run_lead[rows], leads - 1)
        around = self._around(lead, leads)
        windows = current[:, around]
        windows[:, :, self.window] = x[rows][:, used].T
        total = np.tensordot(
            learned["weights"][used], _distances(learned, windows, lead, around), axes=1
        )
        allowed = _candidates(site, learned, lead, np.full(len(rows), run.issue_time))
        total[~(allowed & np.isfinite(total) & (run_lead[rows] < leads)[:, None])] = np.inf
        nearest = np.argsort(total, axis=1, kind="stable")[:, : self.members]
        members = np.take_along_axis(learned["power"][lead], nearest, axis=1)
        members[np.isinf(np.take_along_axis(total, nearest, axis=1))] = np.nan
        return members, missing[rows][:, used]

    def explain(self, learned: Learned) -> dict[str, str]:
        weights = zip(learned["names"].tolist(), learned["weights"].tolist(), strict=True)
        return {
            "past runs": str(len(learned["issues"])),
            **{n: f"weight {w:g}" for n, w in weights if w},
        }

    def predict_run(
        self, learned: Learned, situation: Situation, run: Run, rows: Ints
    ) -> Prediction:
        members, missing = self.analogs(learned, situation.site, run, rows)
        prediction = from_members(members, situation.levels)
        prediction.fallback = features.partial_weather(missing)
        few = np.isfinite(members).sum(axis=1) < min(_FEWEST_MEMBERS, self.members)
        prediction.mean[few], prediction.fallback[few] = np.nan, "few-analogs"
        return prediction


def _lead_index(valid: Ints, issue: Ints | int, step: int) -> Ints:
    return np.maximum(-((issue - valid) // step), 0)


def _spread(past: Array, angles: Mask) -> Floats:
    """Each variable's standard deviation at each lead; for angles, Yamartino's (1984)."""
    values = np.ma.masked_invalid(past.astype(np.float64))
    spread = values.std(axis=2, ddof=1).filled(0)
    radians = np.radians(values[angles])
    length = np.sin(radians).mean(axis=2) ** 2 + np.cos(radians).mean(axis=2) ** 2
    e = np.sqrt(np.clip(1 - np.ma.filled(length, 1), 0, 1))
    spread[angles] = np.degrees(np.arcsin(e) * (1 + (2 / np.sqrt(3) - 1) * e**3))
    return np.asarray(spread)


def _distances(archive: Learned, windows: Array, lead: Ints, around: Ints) -> Array:
    """Equation 1 before weighting: variable × point × past run. NaN where a past run lacks the lead."""
    past = archive["past"]
    squares = np.zeros((len(past), len(lead), past.shape[2]), dtype=np.float32)
    for offset in range(around.shape[1]):
        gap = np.abs(past[:, around[:, offset]] - windows[:, :, offset, None])
        turned = gap[archive["angles"]]
        gap[archive["angles"]] = np.minimum(turned, 360 - turned)
        if offset != around.shape[1] // 2:
            # A window that reaches past either run's end is cut short.
            gap[:, around[:, offset] < 0] = 0
            np.fmax(gap, 0, out=gap)
        squares += gap * gap
    spread = archive["spread"][:, lead, None]
    return np.asarray(np.sqrt(squares) / np.where(spread > 1e-6, spread, np.inf).astype(np.float32))


def _candidates(site: Site, archive: Learned, lead: Ints, issue: Ints) -> Mask:
    """Past runs with a reading at the lead; for solar, only those issued at the same time of day."""
    allowed: Mask = np.isfinite(archive["power"][lead])
    if site.kind == "solar":
        allowed &= archive["issues"] % DAY // site.step == (issue % DAY // site.step)[:, None]
    return allowed


def _ensemble_crps(members: Floats, measured: Floats) -> float:
    count = members.shape[1]
    spread = np.sort(members, axis=1) @ (2 * np.arange(count) - count + 1) / count**2
    return float(np.mean(np.abs(members - measured[:, None]).mean(axis=1) - spread))
