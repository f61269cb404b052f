"""The analog ensemble: Alessandrini et al. (2015), section 3.1."""

from itertools import permutations

import numpy as np
from pydantic import Field, NonNegativeFloat

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.messages import Fallback
from sunvane.models import features
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun
from sunvane.models.spread import from_members

_SEARCH_DISTANCES = 1_000_000  # forecast points times candidates that the weight search holds
_WEIGHT_PARTS = 10  # weights are searched in tenths
# The data that these were chosen on is not recorded.
_MIN_ROWS, _MIN_SEARCH_ROWS, _MIN_MEMBERS = 24, 500, 5
_IMPROVEMENT = 0.999  # a change must lower CRPS by 0.1%, or noise would choose


class AnalogEnsemble(RunModel):
    """The readings that followed the past runs most like this one, at the same lead.

    The archive of past runs is what the model learns, so it grows with every refit.
    """

    name = "anen"
    members: int = Field(20, ge=1, le=200)
    window: int = Field(1, ge=0, le=12)
    weights: dict[str, NonNegativeFloat] | None = Field(None, min_length=1)

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training, at_least=_MIN_ROWS)
        issues, run = np.unique(table.issue, return_inverse=True)
        lead = _lead_index(table.valid, table.issue, training.site.step)
        past = np.full((len(table.names), lead.max() + 1, len(issues)), np.nan, dtype=np.float32)
        past[:, lead, run] = table.x.T
        power = np.full(past.shape[1:], np.nan)
        power[lead, run] = np.where(table.usable, table.power, np.nan)
        angles = np.array([features.is_angle(name) for name in table.names])
        archive = {"past": past, "power": power, "issues": issues, "angles": angles}
        archive["spread"] = _spread(past, angles)

        reused = features.can_reuse_search(training, table, self.model_dump_json())
        if self.weights:
            if unknown := set(self.weights) - set(table.names):
                raise ValueError(f"model.anen.weights: no {sorted(unknown)} among {table.names}")
            weights = np.array([self.weights.get(name, 0.0) for name in table.names])
        elif reused and training.previous:
            weights = training.previous["weights"]
        else:
            weights = self._search(archive, table, lead, run)
        used = weights > 0
        return {
            **table.summary(),
            **features.search_record(training, table, self.model_dump_json(), reused),
            **archive,
            **{name: archive[name][used] for name in ("past", "spread", "angles")},
            "weights": weights,
        }

    def _search(self, archive: Learned, table: features.Samples, lead: Ints, run: Ints) -> Floats:
        """Weights in tenths with the lowest CRPS on the last 60 days, moving weight between pairs."""
        site, start = table.site, features.validation_start(table.valid[table.usable])
        rows = np.flatnonzero(table.usable & (table.valid > start))
        rows = features.subsample(
            rows, max(_MIN_SEARCH_ROWS, _SEARCH_DISTANCES // len(archive["issues"]))
        )
        distances = _distances(archive, self.window, lead[rows], run[rows])
        # Only readings known when each run was issued can be its members.
        issue = table.issue[rows, None]
        known = archive["issues"] + (table.valid[rows, None] - issue) <= issue
        allowed = np.isfinite(archive["power"][lead[rows]]) & known
        if site.kind == "solar":
            allowed &= _same_time_of_day(site, archive["issues"], issue)
        allowed &= np.isfinite(distances).all(axis=0)
        enough = allowed.sum(axis=1) > self.members
        parts = np.zeros(len(distances), dtype=np.float32)
        parts[table.names.index(features.main_driver(site, table.names))] = _WEIGHT_PARTS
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
            for donor, recipient in permutations(range(len(parts)), 2):
                if parts[donor]:
                    moved = parts.copy()
                    moved[[donor, recipient]] += (-1, 1)
                    if (crps := score(moved)) < _IMPROVEMENT * best:
                        best, parts, improved = crps, moved, True
        return parts.astype(np.float64) / _WEIGHT_PARTS

    def analogs(
        self, learned: Learned, site: Site, run: WeatherRun, rows: Ints
    ) -> tuple[Floats, Mask]:
        """The members for each row, nearest first and padded with NaN, and the values missing."""
        x, missing = features.inputs(learned, site, run)
        used, run_lead = learned["weights"] > 0, _lead_index(run.valid, run.issue_time, site.step)
        past, power = learned["past"], learned["power"]
        if site.kind == "solar":
            alike = _same_time_of_day(site, learned["issues"], run.issue_time)
            past, power = past[:, :, alike], power[:, alike]
        members = np.full((len(rows), min(self.members, len(learned["issues"]))), np.nan)
        reached = run_lead[rows] < len(power)
        if not (reached.any() and power.size):
            return members, missing[rows][:, used]
        lead = run_lead[rows[reached]]
        first, last = lead.min() - self.window, lead.max() + self.window
        span = slice(max(first, 0), min(last + 1, len(power)))
        shape = int(used.sum()), max(len(power), run_lead[-1] + 1)
        current, imputed = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        current[:, run_lead], imputed[:, run_lead] = x[:, used].T, missing[:, used].T
        spread = learned["spread"][:, span, None]
        shares = learned["weights"][used, None, None] / np.where(spread > 1e-6, spread, np.inf)

        # Equation 1, in single precision and in place, since memory bandwidth limits its speed.
        total = np.where(np.isnan(power[span]), np.float32(np.nan), np.float32(0))
        for variable, value, estimated, angle, share in zip(
            past[:, span],
            current[:, span, None],
            imputed[:, span],
            learned["angles"],
            shares.astype(np.float32),
            strict=True,
        ):
            squares = _squared(variable - value, angle)
            # An estimate stands in for a missing value only at the step itself, not beside it.
            adjacent = np.fmax(squares, np.zeros(squares.shape[1], np.float32))
            adjacent[estimated] = 0
            for offset in range(1, self.window + 1):
                squares[offset:] += adjacent[:-offset]
                squares[:-offset] += adjacent[offset:]
            total += np.multiply(np.sqrt(squares, out=squares), share, out=squares)
        total = total[lead - span.start]
        nearest = _smallest(total, members.shape[1])
        unknown = np.isnan(np.take_along_axis(total, nearest, axis=1))
        analog_power = np.where(unknown, np.nan, power[lead[:, None], nearest])
        members[reached, : nearest.shape[1]] = analog_power
        return members, missing[rows][:, used]

    def explain(self, learned: Learned) -> dict[str, str]:
        weights = zip(learned["names"].tolist(), learned["weights"].tolist(), strict=True)
        used = {name: f"weight {weight:g}" for name, weight in weights if weight}
        return {"past runs": str(len(learned["issues"])), **used}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        members, missing = self.analogs(learned, context.site, run, rows)
        prediction = from_members(members, context.levels)
        prediction.fallback = features.partial_weather(missing)
        few = np.isfinite(members).sum(axis=1) < min(_MIN_MEMBERS, self.members)
        prediction.mean[few], prediction.fallback[few] = np.nan, Fallback.FEW_ANALOGS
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


def _squared(difference: Array, angle: bool) -> Array:
    """Overwrites `difference`."""
    if angle:
        np.minimum(np.abs(difference, out=difference), 360 - difference, out=difference)
    return np.asarray(np.square(difference, out=difference))


def _smallest(values: Array, count: int) -> Ints:
    """The columns of each row's smallest, in order, with NaN last and the earlier of equals first."""
    # Single-precision numbers from 0 up sort as their bits do, which leaves room for the column.
    keys = values.view(np.uint32).astype(np.uint64)
    keys <<= 32
    keys |= np.arange(values.shape[1], dtype=np.uint64)
    keys.partition(min(count, values.shape[1]) - 1, axis=1)
    return (np.sort(keys[:, :count], axis=1) & 0xFFFFFFFF).astype(np.int64)


def _distances(archive: Learned, window: int, lead: Ints, run: Ints) -> Array:
    """Equation 1 before weighting, from points of the archive: variable × point × past run."""
    past = archive["past"]
    squares = np.zeros((len(past), len(lead), past.shape[2]), dtype=np.float32)
    for offset in range(-window, window + 1):
        # A window that reaches past either run's end is cut short.
        inside = (lead + offset >= 0) & (lead + offset < past.shape[1])
        shifted = lead[inside] + offset
        for variable, angle, total in zip(past, archive["angles"], squares, strict=True):
            squared = _squared(variable[shifted] - variable[shifted, run[inside], None], angle)
            total[inside] += np.fmax(squared, 0) if offset else squared
    spread = archive["spread"][:, lead, None]
    return np.asarray(np.sqrt(squares) / np.where(spread > 1e-6, spread, np.inf).astype(np.float32))


def _same_time_of_day(site: Site, issues: Ints, issue: Ints | int) -> Mask:
    """For solar, only a run that was issued at the same time of day has the same sun at a lead."""
    return np.asarray(issues % DAY // site.step == issue % DAY // site.step)


def _ensemble_crps(members: Floats, measured: Floats) -> float:
    count = members.shape[1]
    spread = np.sort(members, axis=1) @ (2 * np.arange(count) - count + 1) / count**2
    return float(np.mean(np.abs(members - measured[:, None]).mean(axis=1) - spread))
