"""Forecasts beside their readings, on the points that the models share."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages.tables import seconds
from sunvane.models.history import ReadingBatch
from sunvane.scores.calibration import inside_each, width_each
from sunvane.scores.quantile import at_levels, losses

_CHUNK = 20_000


@dataclass(frozen=True)
class Forecasts:
    """One model's forecasts for one site, a row for each step."""

    issue: Ints
    valid: Ints
    mean: Floats
    levels: Floats  # none for a point model
    quantiles: Floats
    fallback: Mask

    @classmethod
    def of(cls, table: pa.Table) -> "Forecasts":
        names = sorted(
            n
            for n in table.column_names
            if re.fullmatch(r"q\d\d", n) and table[n].null_count < len(table)
        )
        quantiles = np.array([table[name].to_numpy() for name in names], dtype=np.float64)
        fallback = (
            table["fallback"].is_valid()
            if "fallback" in table.column_names
            else np.zeros(len(table), bool)
        )
        return cls(
            seconds(table, "issue_time"),
            seconds(table, "valid_time"),
            table["mean"].to_numpy(),
            np.array([int(name[1:]) / 100 for name in names]),
            quantiles.reshape(len(names), len(table)).T,
            np.asarray(fallback),
        )

    @property
    def keys(self) -> Ints:
        """Identify a point, and sort by issue time and then lead."""
        return self.issue * (1 << 24) + (self.valid - self.issue)

    def take(self, rows: Ints) -> "Forecasts":
        parts = self.issue[rows], self.valid[rows], self.mean[rows]
        return Forecasts(*parts, self.levels, self.quantiles[rows], self.fallback[rows])


@dataclass(frozen=True)
class Choices:
    all_hours: bool = False
    keep_flagged: bool = False
    first_14_days: bool = False


@dataclass(frozen=True)
class Scored:
    """The points that count for one model. `points` has their times, readings and losses."""

    forecasts: Forecasts
    points: pd.DataFrame
    excluded: dict[str, int]
    compared: bool  # it has the same points as the other compared models


def _points(site: Site, found: Forecasts, measured: Floats) -> pd.DataFrame:
    parts = []
    for rows in np.array_split(np.arange(len(measured)), len(measured) // _CHUNK + 1):
        y, mean, q, tau = measured[rows], found.mean[rows], found.quantiles[rows], found.levels
        median = at_levels(q, tau, np.array([0.5]))[:, 0] if len(tau) else mean
        parts.append(
            np.column_stack(
                [losses(y, mean, q, tau), median, inside_each(y, q, tau), width_each(q, tau)]
            )
        )
    frame = pd.DataFrame(
        np.concatenate(parts),
        columns=["error", "absolute", "crps", "pinball", "median", "inside", "width"],
    )
    lead = np.ceil((found.valid - found.issue) / site.step) * site.step
    return frame.assign(
        measured=measured,
        mean=found.mean,
        valid=found.valid,
        lead_hours=lead / HOUR,
        forecast_day=np.ceil(lead / DAY).astype(int),
        day=(found.valid - 1) // DAY,
        month=(found.valid - 1).astype("M8[s]").astype("M8[M]").astype(str),
    )


def _shared(keys: dict[str, Ints]) -> tuple[Ints, set[str]]:
    """The points in common, among those models that mostly forecast the same ones."""
    usual = Counter(
        {
            name: sum(np.isin(own, other).mean() for other in keys.values())
            for name, own in keys.items()
            if len(own)
        }
    )
    common, names = np.empty(0, np.int64), set[str]()
    for name, _ in usual.most_common():
        both = np.intersect1d(common, keys[name]) if names else keys[name]
        if len(both) >= len(common) / 4 and len(both):
            common, names = both, names | {name}
    return common, names


def evaluate(
    site: Site, models: dict[str, Forecasts], ledger: ReadingBatch, choices: Choices
) -> dict[str, Scored]:
    every, sound = ledger.as_of(2**62, keep_flagged=True), ledger.as_of(2**62, choices.keep_flagged)
    counted, excluded = {}, dict[str, dict[str, int]]()
    for name, found in models.items():
        dates = (found.valid - 1).astype("M8[s]")
        reasons = {
            "no reading": np.isnan(every.at(found.valid)),
            "flagged": np.isnan(sound.at(found.valid)),
            "night": ~(choices.all_hours | sun.scored_hours(site, found.valid)),
            "after day 14": choices.first_14_days
            & (dates - dates.astype("M8[M]") >= np.timedelta64(14, "D")),
        }
        keep, excluded[name] = np.ones(len(found.valid), bool), {}
        for reason, applies in reasons.items():
            excluded[name][reason] = int((keep & applies).sum())
            keep &= ~applies
        counted[name] = np.flatnonzero(keep)
    common, compared = _shared({name: models[name].keys[rows] for name, rows in counted.items()})
    scored = {}
    for name, rows in counted.items():
        keys = models[name].keys[rows]
        kept = rows[np.argsort(keys)][np.isin(np.sort(keys), common) | (name not in compared)]
        found = models[name].take(kept)
        left_out = {**excluded[name], "not forecast by every model": len(rows) - len(kept)}
        scored[name] = Scored(
            found, _points(site, found, sound.at(found.valid)), left_out, name in compared
        )
    return scored


def repeats_later_forecasts(found: Forecasts) -> bool:
    """Whether long leads merely copy what a later issue says of the same time (Sperati, section 3)."""
    order = np.lexsort((found.issue, found.valid))
    valid, issue, mean = found.valid[order], found.issue[order], found.mean[order]
    varying = (mean > 0) & (mean < mean.max(initial=0))
    twins = (
        (valid[1:] == valid[:-1])
        & (valid[:-1] - issue[:-1] > DAY)
        & varying[:-1]
        & (issue[1:] - issue[:-1] >= 12 * HOUR)
    )
    # A climatology repeats itself honestly, but has few distinct values.
    many = len(np.unique(mean[:-1][twins])) > max(twins.sum() / 8, 24)
    return bool(many and (mean[1:] == mean[:-1])[twins].mean() > 0.5)
