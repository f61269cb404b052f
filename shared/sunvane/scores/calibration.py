"""Whether quantiles mean what they say.

A reading that ties with several quantiles, as 0 often does, is shared out evenly among the ranks
that it could have.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats
from sunvane.scores.point import average
from sunvane.scores.quantile import at_levels, checked

_FINE = np.arange(0.005, 1, 0.01)


def _complete(
    measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    y, q, tau = checked(measured, quantiles, levels)
    keep = np.isfinite(y + q.sum(axis=1))
    return y[keep], q[keep], tau


def below_each(y: Floats, q: Floats) -> Floats:
    """For each reading and quantile, how much of the reading counts as below it."""
    first, last = (
        (q < y[:, None]).sum(axis=1, keepdims=True),
        (q <= y[:, None]).sum(axis=1, keepdims=True),
    )
    return np.asarray(np.clip((np.arange(q.shape[1]) + 1 - first) / (last - first + 1), 0, 1))


def reliability(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> Floats:
    """The share of readings below each quantile. Plotted against the levels, it should be the diagonal."""
    y, q, _ = _complete(measured, quantiles, levels)
    return np.asarray(below_each(y, q).sum(axis=0) / (len(y) or np.nan))


def rank_histogram(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> Floats:
    """The share of readings in each gap between the quantiles, and beyond them on both sides."""
    return np.diff(
        reliability(measured=measured, quantiles=quantiles, levels=levels), prepend=0, append=1
    )


def consistency_bars(*, levels: ArrayLike, count: int) -> tuple[Floats, Floats]:
    """The 5% and 95% points of each bin of a rank histogram, for `count` independent, sound forecasts."""
    from scipy.stats import binom  # slow to import

    expected = np.diff(np.asarray(levels, float), prepend=0, append=1)
    return binom.ppf(0.05, count, expected) / count, binom.ppf(0.95, count, expected) / count


def missing_rate_error(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """The share of readings outside all quantiles, less the share expected. Positive if too narrow."""
    shares, tau = (
        rank_histogram(measured=measured, quantiles=quantiles, levels=levels),
        np.asarray(levels, float),
    )
    return float(shares[0] + shares[-1] - tau[0] - (1 - tau[-1]))


def _edges(tau: Floats, interval: float) -> Floats:
    edges = np.array([0.5 - interval / 2, 0.5 + interval / 2])
    return np.where((edges > tau[0] - 1e-9) & (edges < tau[-1] + 1e-9), edges, np.nan)


def coverage(
    *, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, interval: float = 0.8
) -> float:
    """The share of readings in the central interval. NaN if the levels do not reach its edges."""
    y, q, tau = _complete(measured, quantiles, levels)
    return average(inside_each(y, q, tau, interval))


def inside_each(y: Floats, q: Floats, tau: Floats, interval: float = 0.8) -> Floats:
    if not len(tau) or np.isnan(edges := _edges(tau, interval)).any():
        return np.full(len(y), np.nan)
    every = np.union1d(tau.round(9), edges.round(9))
    below = below_each(y, at_levels(q, tau, every))[:, np.searchsorted(every, edges.round(9))]
    return np.asarray(below[:, 1] - below[:, 0])


def width_each(q: Floats, tau: Floats, interval: float = 0.8) -> Floats:
    if not len(tau) or np.isnan(edges := _edges(tau, interval)).any():
        return np.full(len(q), np.nan)
    return np.asarray(np.diff(at_levels(q, tau, edges))[:, 0])


def interval_width(*, quantiles: ArrayLike, levels: ArrayLike, interval: float = 0.8) -> float:
    """The mean width of the central interval."""
    _, q, tau = checked(np.zeros(np.shape(quantiles)[0]), quantiles, levels)
    return average(width_each(q, tau, interval))


def spread_skill(
    *, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, bins: int = 10
) -> tuple[Floats, Floats]:
    """In bins of equal count by spread: the forecasts' standard deviation, and the RMSE of their mean."""
    y, q, tau = _complete(measured, quantiles, levels)
    members = at_levels(q, tau, _FINE)
    variance, squared = members.var(axis=1), (y - members.mean(axis=1)) ** 2
    groups = np.array_split(np.argsort(variance, kind="stable"), bins)
    return np.sqrt([average(variance[g]) for g in groups]), np.sqrt(
        [average(squared[g]) for g in groups]
    )


def exceedance(*, quantiles: ArrayLike, levels: ArrayLike, threshold: ArrayLike) -> Floats:
    """Each forecast's probability of power above a threshold, by the distribution that `crps` draws."""
    _, q, tau = checked(np.zeros(np.shape(quantiles)[0]), quantiles, levels)
    limit, rows = np.broadcast_to(np.asarray(threshold, float), len(q)), np.arange(len(q))
    passed = (q <= limit[:, None]).sum(axis=1)
    left, right = np.maximum(passed - 1, 0), np.minimum(passed, len(tau) - 1)
    gap = q[rows, right] - q[rows, left]
    level = tau[left] + (tau[right] - tau[left]) * (limit - q[rows, left]) / np.where(
        gap > 0, gap, 1
    )
    return np.asarray(
        np.where(passed == 0, 1, np.where(passed == len(tau), 0, 1 - level)) + 0 * q.sum(axis=1)
    )


def _tenths(probability: Floats) -> "np.ndarray":
    return np.floor(probability * 10 + 0.5).astype(int)


def sharpness(*, probability: ArrayLike) -> Floats:
    """How often the probabilities 0, 0.1, …, 1 are forecast, each with those nearest to it."""
    p = np.asarray(probability, float)
    return np.asarray(
        np.bincount(_tenths(p[np.isfinite(p)]), minlength=11) / (np.isfinite(p).sum() or np.nan)
    )


class Brier(NamedTuple):
    """score = reliability − resolution + uncertainty."""

    score: float
    reliability: float
    resolution: float
    uncertainty: float


def brier(*, happened: ArrayLike, probability: ArrayLike) -> Brier:
    """mean((p − o)²), with Murphy's parts over the bins of `sharpness`.

    Resolution takes up the terms within the bins (Stephenson et al., 2008), so that the sum is exact.
    """
    o, p = np.asarray(happened, float), np.asarray(probability, float)
    o, p = o[keep := np.isfinite(o + p)], p[keep]
    bins = _tenths(p)
    counts = np.maximum(np.bincount(bins), 1)
    off = average(((np.bincount(bins, p) - np.bincount(bins, o)) / counts)[bins] ** 2)
    score, uncertainty = average((p - o) ** 2), average(o) * (1 - average(o))
    return Brier(score, off, off + uncertainty - score, uncertainty)
