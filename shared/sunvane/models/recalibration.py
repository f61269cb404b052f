"""Corrects a model's level and spread by how its own recent forecasts turned out."""

from dataclasses import dataclass, field

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.times import DAY, HOUR
from sunvane.models import features
from sunvane.models.base import ForecastContext, Prediction
from sunvane.models.history import RECENT_READINGS
from sunvane.scores.quantile import at_levels

LEVELS = np.array([0.1, 0.5, 0.9])
_ROW = np.dtype([("time", "<i8"), ("quantiles", "<f4", 3)])
# The data that these were chosen on is not recorded.
_MIN_LEAD = 6 * HOUR  # shorter leads lean on the last reading, and say little about the rest
_HALF_LIFE = 7 * DAY
# The evidence at which half of a correction is applied. Wind's ratio is mostly weather noise.
_LEVEL_PRIOR = {"solar": 32, "wind": 128}
_SPREAD_PRIOR = 4  # days
_MIN_Q90, _MIN_MEDIAN = 0.02, 0.1  # of the limit, for a step to count at all, and for the level
_MIN_RELATIVE_WIDTH, _FACTOR_RANGE = 0.1, (0.5, 1.5)
_STRETCHES = np.exp(np.linspace(-0.5, 0.9, 29))


@dataclass(frozen=True)
class TrackRecord:
    """For recent times, the uncorrected q10, q50 and q90 of the last forecast that a new run triggered."""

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
        old = self.rows[self.rows["time"] > now - kept]
        rows = np.concatenate([new[valid > now + _MIN_LEAD], old])
        rows = rows[np.unique(rows["time"], return_index=True)[1]]
        return TrackRecord(rows[np.isfinite(rows["quantiles"]).all(axis=1)])  # NaN withdraws a time


def corrections(record: TrackRecord, context: ForecastContext, limit: float) -> tuple[float, float]:
    """A factor on all quantiles, and one on their distance from the median. Both start at 1."""
    site, rows = context.site, record.rows
    measured = context.history.readings.at(rows["time"])
    low, median, high = rows["quantiles"].T.astype(float)
    keep = np.isfinite(measured) & (high > _MIN_Q90 * limit)
    keep[keep] = sun.scored_hours(site, rows["time"][keep])
    if not keep.any():
        return 1, 1
    measured, low, median, high, time = (
        column[keep] for column in (measured, low, median, high, rows["time"])
    )
    days = features.days_per_reading(site) * 0.5 ** ((time[-1] - time) / _HALF_LIFE)

    # The weighted median of measured over forecast power, which a few cloudy days do not move.
    width = np.maximum((high - low) / np.maximum(median, 1e-9), _MIN_RELATIVE_WIDTH)
    counted, factor = median > _MIN_MEDIAN * limit, 1.0
    ratio, weight = measured[counted] / median[counted], (days / width**2)[counted]
    if counted.any():
        order, total = np.argsort(ratio), weight.sum()
        middle = ratio[order][np.searchsorted(np.cumsum(weight[order]), total / 2)]
        shrunk = 1 + (middle - 1) * total / (total + _LEVEL_PRIOR[site.kind])
        factor = float(np.clip(shrunk, *_FACTOR_RANGE))

    lower, upper = (
        np.clip(factor * (median + _STRETCHES[:, None] * (edge - median)), 0, limit)
        for edge in (low, high)
    )
    inside = (np.sign(measured - lower) - np.sign(measured - upper)) / 2  # a half on an edge
    covered = inside @ days / days.sum()
    best = np.interp(0.8, covered + 1e-6 * _STRETCHES, np.log(_STRETCHES))
    return factor, float(np.exp(best * days.sum() / (days.sum() + _SPREAD_PRIOR)))


def recalibrated(
    raw: Prediction, levels: Floats, context: ForecastContext, record: TrackRecord, limit: float
) -> Prediction:
    """`raw` has its quantiles at `levels`; the result has those of the context."""
    factor, stretch = corrections(record, context, limit)
    # In the first hours the last reading already shows any such change.
    last_reading = context.history.readings.usable().time.max(initial=0)
    strength = 1 - np.exp(-(context.valid - last_reading) / _MIN_LEAD)
    # Readings that are over a day late say less and less about today.
    strength *= 0.5 ** (max(context.now - last_reading - DAY, 0) / _HALF_LIFE)
    factors, stretches = (1 + (value - 1) * strength for value in (factor, stretch))
    median = at_levels(raw.quantiles, levels, np.array([0.5]))
    stretched = median + stretches[:, None] * (raw.quantiles - median)
    quantiles = np.clip(factors[:, None] * stretched, 0, limit)
    mean = raw.mean + (quantiles - raw.quantiles).mean(axis=1)
    return Prediction(mean, at_levels(quantiles, levels, context.levels), raw.fallback)
