"""Whether a difference in scores could be chance, when errors persist from one time to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from sunvane.core.arrays import Floats


class Comparison(NamedTuple):
    statistic: float  # negative when `losses` are the lower
    p_value: float  # two-sided


def diebold_mariano(*, losses: ArrayLike, other: ArrayLike, overlap: int = 1) -> Comparison:
    """Diebold and Mariano's test of equal mean loss, as used by Sperati et al. (2015, section 3).

    The variance has Bartlett's weights, and the statistic the small-sample correction of Harvey
    et al. (1997).

    Args:
        losses: One forecast's losses in order of time, in any unit.
        other: The other forecast's losses at the same times.
        overlap: How many losses in a row are correlated. The default, 1, means independent losses.

    Returns:
        `statistic`, which is negative when `losses` are the lower, and the two-sided `p_value`.
        Both are NaN unless there are more than 2 × overlap pairs.

    Examples:
        >>> test = diebold_mariano(losses=[1, 2, 1, 2, 1, 2], other=[2, 4, 2, 3, 3, 2])
        >>> round(test.statistic, 2), round(test.p_value, 3)
        (-3.8, 0.013)
    """
    differences = np.asarray(losses, float) - np.asarray(other, float)
    differences = differences[np.isfinite(differences)]
    if (n := len(differences)) <= 2 * overlap:
        return Comparison(float("nan"), float("nan"))
    centred = differences - differences.mean()
    products = [(1 - lag / overlap) * centred[lag:] @ centred[: n - lag] for lag in range(overlap)]
    variance = (products[0] + 2 * sum(products[1:])) / n**2
    if not differences.any():
        return Comparison(0.0, 1.0)
    if variance <= 0:  # the difference is constant
        return Comparison(float(np.copysign(np.inf, differences[0])), 0.0)
    correction = np.sqrt((n + 1 - 2 * overlap + overlap * (overlap - 1) / n) / n)
    statistic = differences.mean() / np.sqrt(variance) * correction
    return Comparison(float(statistic), float(2 * stdtr(n - 1, -abs(statistic))))


def block_bootstrap(
    *,
    values: ArrayLike,
    block: int,
    statistic: Callable[[Floats], ArrayLike] = lambda sample: sample.mean(axis=0),
    interval: float = 0.9,
    draws: int = 500,
    seed: int = 0,
) -> tuple[Floats, Floats]:
    """A confidence interval for a statistic of a time series, by the circular block bootstrap.

    Args:
        values: Rows in order of time.
        block: How many rows in a row are resampled together. It should span their correlation.
        statistic: A function of the resampled rows. The default is the mean of each column.
        interval: The central probability. The default, 0.9, gives the 5–95% bootstrap intervals
            of Alessandrini et al. (2015).
        draws: How many times to resample; 500 by default.
        seed: For the random draws; 0 by default, so that a result repeats.

    Returns:
        The lower and the upper edge, each with the statistic's shape and unit.

    Examples:
        >>> low, high = block_bootstrap(values=range(100), block=10)
        >>> bool(30 < low < 49.5 < high < 70)
        True
    """
    rows, rng = np.asarray(values, float), np.random.default_rng(seed)
    starts = rng.integers(0, len(rows), (draws, -(-len(rows) // block), 1))
    picks = ((starts + np.arange(block)) % len(rows)).reshape(draws, -1)[:, : len(rows)]
    resampled = np.array([statistic(rows[pick]) for pick in picks])
    low, high = np.quantile(resampled, [0.5 - interval / 2, 0.5 + interval / 2], axis=0)
    return low, high
