"""A forecast as arrays, and mean power moved from one grid of steps to another."""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.times import MINUTE
from sunvane.messages import Forecast
from sunvane.scores.quantile import at_levels

_CELL = 5 * MINUTE  # every step, and every zone's offset, is a multiple of it


class ForecastArrays(NamedTuple):
    valid: Ints
    mean: Floats
    levels: Floats  # none for a point forecast
    quantiles: Floats  # step × level

    @classmethod
    def of(cls, forecast: Forecast, delivered: bool = False) -> "ForecastArrays":
        quantiles = (delivered and forecast.delivered_quantiles) or forecast.quantiles
        names, valid = sorted(quantiles), ints(forecast.valid_time)
        return cls(
            valid,
            floats(forecast.delivered_mean if delivered else forecast.mean),
            floats([int(name[1:]) / 100 for name in names]),
            np.array([quantiles[name] for name in names], float).reshape(-1, len(valid)).T,
        )

    @property
    def table(self) -> Floats:
        return np.column_stack([self.mean, self.quantiles])

    def at(self, levels: Floats) -> Floats:
        """A point forecast has its mean at every level."""
        if not len(self.levels):
            return np.repeat(self.mean[:, None], len(levels), axis=1)
        return at_levels(self.quantiles, self.levels, levels)


def averaged(valid: Ints, values: Floats, step: int, ends: Ints, length: int) -> Floats:
    """Rows of `values` on steps of another `length`; NaN where nothing covers one.

    Within its own step a value slopes towards its neighbours, but never past them. So each step's
    energy is kept, nights stay at 0, and nothing exceeds the plant's limit.
    """
    whole = length % step == 0 and (ends[0] - valid[0]) % step == 0
    middles = ends[:, None] - np.arange(_CELL // 2, length, step if whole else _CELL)
    rows = np.minimum(np.searchsorted(valid, middles), len(valid) - 1)
    covered = (middles <= valid[rows]) & (middles > valid[rows] - step)
    cells = values[rows]
    if not whole:
        rise = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
        before, after = rise[:-1], rise[1:]
        steepest = np.minimum(2 * np.minimum(abs(before), abs(after)), abs(before + after) / 2)
        slope = np.where(before * after > 0, np.sign(before) * steepest, 0)
        cells = cells + slope[rows] * ((middles - valid[rows]) / step + 0.5)[..., None]
    count = covered.sum(axis=1, keepdims=True)
    return np.asarray((cells * covered[..., None]).sum(axis=1) / np.where(count, count, np.nan))
