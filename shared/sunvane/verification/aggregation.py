"""From forecasts and readings to scores. Live scores and reports both take these four steps.

1. `excluded_times` says which times do not count.
2. `point_losses` gives the losses of each point, which is one forecast step with its reading.
3. `sum_losses` adds them up by group. Sums of different days or sites can be added again.
4. `MeanLosses.of` turns sums into scores, and `skill` compares them with a reference's.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.scores import improvement
from sunvane.scores.calibration import inside_each
from sunvane.scores.quantile import crps_each, median_each, pinball_each

# Madsen et al. (2005) find that the cumulated squared error at this lead shows changes of weather model.
WATCHED_LEAD_HOURS = 6


@dataclass(frozen=True)
class ScoringOptions:
    """Which points count."""

    all_hours: bool = False  # also the night, at solar sites
    keep_flagged: bool = False  # also readings that are flagged as faulty
    first_14_days: bool = False  # only days 1 to 14 of each month


def excluded_times(site: Site, valid: Ints, options: ScoringOptions) -> dict[str, Mask]:
    """By reason, the valid times that do not count even if they have a sound reading."""
    dates = (valid - 1).astype("M8[s]")
    late_in_month = dates - dates.astype("M8[M]") >= np.timedelta64(14, "D")
    return {
        "night": ~(options.all_hours | sun.scored_hours(site, valid)),
        "after day 14": options.first_14_days & late_in_month,
    }


class PointLosses(NamedTuple):
    """A value for each point, in the site's unit. The live state stores them in this order."""

    measured: Floats
    error: Floats  # measured minus the mean
    absolute: Floats  # the absolute error of the median
    crps: Floats
    pinball: Floats
    inside: Floats  # 1 in the 80% interval, 0 outside, between at a tie, NaN with no interval

    @property
    def for_skill(self) -> tuple[Floats, Floats, Floats]:
        """The losses whose sums `skill` compares."""
        return self.absolute, self.error**2, self.crps


def point_losses(measured: Floats, mean: Floats, quantiles: Floats, levels: Floats) -> PointLosses:
    """A point forecast has no levels, and counts as its own median."""
    # Round the readings as the quantiles were rounded, so that a tie stays a tie.
    rounded, quantiles = measured.astype(quantiles.dtype), quantiles.astype(float, copy=False)
    absolute = np.abs(measured - median_each(mean, quantiles, levels))
    return PointLosses(
        measured,
        measured - mean,
        absolute,
        crps_each(measured, quantiles, levels) if len(levels) else absolute,
        pinball_each(measured, quantiles, levels) if len(levels) else absolute / 2,
        inside_each(rounded, quantiles, levels),
    )


_SUMMED = ("absolute", "squared", "crps", "error", "pinball", "inside", "measured")
SUMS = (*_SUMMED, *(f"{name}_count" for name in _SUMMED))


def sum_columns(columns: Iterable[Floats | Mask], group: Ints, groups: int) -> Floats:
    """The sum of each column within each group, as group × column."""
    return np.stack([np.bincount(group, column, groups) for column in columns], axis=1, dtype=float)


def loss_columns(losses: PointLosses) -> list[Floats | Mask]:
    """What `SUMS` adds up: each loss or else 0, then whether the point has that loss."""
    columns = (*losses.for_skill, losses.error, losses.pinball, losses.inside, losses.measured)
    present = [~np.isnan(column) for column in columns]
    totals = [np.where(has, column, 0) for has, column in zip(present, columns, strict=True)]
    return [*totals, *present]


def sum_losses(losses: PointLosses, group: Ints, groups: int) -> Floats:
    """As group × `SUMS`: each loss's total, then how many points have that loss."""
    return sum_columns(loss_columns(losses), group, groups)


class MeanLosses(NamedTuple):
    """The scores of a group of points, in the site's unit; NaN where no point has that loss."""

    mae: float
    mse: float
    crps: float
    bias: float
    pinball: float
    coverage: float  # of the 80% interval, from 0 to 1
    mean_power: float
    n: int

    @classmethod
    def of(cls, sums: Sequence[float]) -> "MeanLosses":
        """From one row of `sum_losses`."""
        totals, counts = sums[: len(_SUMMED)], sums[len(_SUMMED) : len(SUMS)]
        means = (total / (count or math.nan) for total, count in zip(totals, counts, strict=True))
        return cls._make([*means, round(counts[-1])])

    @staticmethod
    def table(sums: Floats) -> tuple[Floats, Ints]:
        """From all rows of `sum_losses`: a column for each field before `n`, and `n`."""
        totals, counts = sums[:, : len(_SUMMED)], sums[:, len(_SUMMED) : len(SUMS)]
        return totals / np.where(counts > 0, counts, np.nan), counts[:, -1].astype(np.int64)

    @property
    def rmse(self) -> float:
        return math.sqrt(self.mse)


def skill(losses: Sequence[float], reference: Sequence[float]) -> dict[str, float]:
    """The improvement in MAE, RMSE and CRPS over a reference that was scored on the same points.

    Each argument is a `MeanLosses`, or the sums of `PointLosses.for_skill`.
    """
    return {
        "mae": improvement(score=losses[0], reference=reference[0]),
        "rmse": improvement(score=math.sqrt(losses[1]), reference=math.sqrt(reference[1])),
        "crps": improvement(score=losses[2], reference=reference[2]),
    }
