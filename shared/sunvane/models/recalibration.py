"""Corrects a model's level and spread by how its own recent forecasts turned out."""

from dataclasses import dataclass, field

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.times import DAY, HOUR
from sunvane.models.base import ForecastContext, Prediction
from sunvane.models.history import RECENT_READINGS, TimeSeries
from sunvane.scores.quantile import at_levels

LEVELS = np.array([0.1, 0.5, 0.9])
_NEAREST = 6 * HOUR  # shorter leads lean on the last reading, and say little about the rest
_HALF_LIFE = 7 * DAY
# How much evidence halves the trust in no correction. A wind farm's ratio is mostly the weather's noise.
_LEVEL_PRIOR = {"solar": 32, "wind": 128}
_SPREAD_PRIOR = 4  # days
_ROW = np.dtype([("time", "<i8"), ("quantiles", "<f4", 3)])
_STRETCHES = np.exp(np.linspace(-0.5, 0.9, 29))


@dataclass(frozen=True)
class TrackRecord:
    """For recent times, three quantiles of the last forecast that a weather run caused, before correction."""

    rows: Array = field(default_factory=lambda: np.empty(0, _ROW))

    @classmethod
    def decode(cls, data: bytes) -> "TrackRecord":
        return cls(np.frombuffer(data, _ROW))

    def encode(self) -> bytes:
        return self.rows.tobytes()

    def extended(
        self, now: int, valid: Ints, quantiles: Floats, kept: int = RECENT_READINGS
    ) -> "TrackRecord":
        new = np.zeros(len(valid), _ROW)
        new["time"], new["quantiles"] = valid, quantiles
        rows = np.concatenate(
            [new[valid > now + _NEAREST], self.rows[self.rows["time"] > now - kept]]
        )
        rows = rows[np.unique(rows["time"], return_index=True)[1]]
        return TrackRecord(rows[np.isfinite(rows["quantiles"]).all(axis=1)])  # NaN withdraws a time


def corrections(record: TrackRecord, context: ForecastContext, limit: float) -> tuple[float, float]:
    """A factor on all quantiles, and one on their distance from the median. Both start at 1."""
    site, rows = context.site, record.rows
    readings: TimeSeries = context.history.readings
    measured = readings.at(rows["time"])
    low, median, high = rows["quantiles"].T.astype(float)
    keep = np.isfinite(measured) & (high > 0.02 * limit)
    keep[keep] = sun.scored_hours(site, rows["time"][keep])
    if not keep.any():
        return 1, 1
    measured, low, median, high, time = (
        column[keep] for column in (measured, low, median, high, rows["time"])
    )
    days = (
        site.step
        / DAY
        * (2 if site.kind == "solar" else 1)
        * 0.5 ** ((time[-1] - time) / _HALF_LIFE)
    )

    # The median ratio shrugs off cloudy days.
    telling = np.flatnonzero(median > 0.1 * limit)
    ratio, trust = (
        measured[telling] / median[telling],
        (days / np.maximum((high - low) / np.maximum(median, 1e-9), 0.1) ** 2)[telling],
    )
    order, factor = np.argsort(ratio), 1.0
    if len(order):
        middle = ratio[order][np.searchsorted(np.cumsum(trust[order]), trust.sum() / 2)]
        prior = _LEVEL_PRIOR[site.kind]
        factor = float(np.clip(1 + (middle - 1) * trust.sum() / (trust.sum() + prior), 0.5, 1.5))

    edges = (
        np.clip(factor * (median + _STRETCHES[:, None] * (edge - median)), 0, limit)
        for edge in (low, high)
    )
    lower, upper = edges
    inside = (
        (measured > lower) * 0.5
        + (measured >= lower) * 0.5
        - (measured > upper) * 0.5
        - (measured >= upper) * 0.5
    )
    covered = inside @ days / days.sum()
    best = np.interp(0.8, covered + 1e-6 * _STRETCHES, np.log(_STRETCHES))
    return factor, float(np.exp(best * days.sum() / (days.sum() + _SPREAD_PRIOR)))


def recalibrated(
    raw: Prediction, levels: Floats, context: ForecastContext, record: TrackRecord, limit: float
) -> Prediction:
    """`raw` has its quantiles at `levels`; the result has those of the situation."""
    factor, stretch = corrections(record, context, limit)
    # In the first hours the last reading already shows any such change.
    reach = 1 - np.exp(
        -(context.valid - context.history.readings.usable().time.max(initial=0)) / _NEAREST
    )
    factors, stretches = (1 + (value - 1) * reach for value in (factor, stretch))
    median = at_levels(raw.quantiles, levels, np.array([0.5]))
    quantiles = np.clip(
        factors[:, None] * (median + stretches[:, None] * (raw.quantiles - median)), 0, limit
    )
    mean = raw.mean + (quantiles - raw.quantiles).mean(axis=1)
    return Prediction(mean, at_levels(quantiles, levels, context.levels), raw.fallback)
