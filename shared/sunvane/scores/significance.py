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
    """Tests whether two series of losses, in order of time, have the same mean.

    `overlap` is how many entries in a row share their errors. The variance has Bartlett's weights
    over that many lags, and the statistic the correction of Harvey et al. (1997).
    """
    gap = np.asarray(losses, float) - np.asarray(other, float)
    gap = gap[np.isfinite(gap)]
    if (n := len(gap)) <= 2 * overlap:
        return Comparison(float("nan"), float("nan"))
    centred = gap - gap.mean()
    variance = (
        sum(
            (2 - (k == 0)) * (1 - k / overlap) * centred[k:] @ centred[: n - k]
            for k in range(overlap)
        )
        / n**2
    )
    if variance <= 0:
        return (
            Comparison(float(np.copysign(np.inf, gap[0])), 0.0)
            if gap.any()
            else Comparison(0.0, 1.0)
        )
    statistic = (
        gap.mean()
        / np.sqrt(variance)
        * np.sqrt((n + 1 - 2 * overlap + overlap * (overlap - 1) / n) / n)
    )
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
    """The central interval of a statistic, resampling circular blocks of `block` rows in order of time."""
    rows, rng = np.asarray(values, float), np.random.default_rng(seed)
    starts = rng.integers(0, len(rows), (draws, -(-len(rows) // block), 1))
    picks = ((starts + np.arange(block)) % len(rows)).reshape(draws, -1)[:, : len(rows)]
    found = np.array([statistic(rows[pick]) for pick in picks])
    low, high = np.quantile(found, [0.5 - interval / 2, 0.5 + interval / 2], axis=0)
    return low, high
