"""Scores of calibration and sharpness: whether quantiles hold the share of readings that they claim.

A reading that ties with several quantiles, as 0 often does, is shared out evenly among the ranks
that it could have.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats, Ints
from sunvane.scores.point import average
from sunvane.scores.quantile import at_levels, checked

_MEMBER_LEVELS = np.arange(0.005, 1, 0.01)  # make a distribution into 100 equally likely members


def _complete(
    measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    measured, quantiles, levels = checked(measured, quantiles, levels)
    keep = np.isfinite(measured + quantiles.sum(axis=1))
    return measured[keep], quantiles[keep], levels


def _below_each(measured: Floats, quantiles: Floats) -> Floats:
    """For each reading and quantile, how much of the reading counts as below it."""
    first = (quantiles < measured[:, None]).sum(axis=1, keepdims=True)
    last = (quantiles <= measured[:, None]).sum(axis=1, keepdims=True)
    ranks = np.arange(quantiles.shape[1]) + 1
    return np.asarray(np.clip((ranks - first) / (last - first + 1), 0, 1))


def reliability(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> Floats:
    """The share of readings below each quantile: the cumulative form of `rank_histogram`.

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.

    Returns:
        A share for each level. A calibrated forecast gives the levels themselves.

    Examples:
        >>> reliability(measured=[1, 4, 5, 9], quantiles=[[3, 7]] * 4, levels=[0.25, 0.75])
        array([0.25, 0.75])
    """
    measured, quantiles, _ = _complete(measured, quantiles, levels)
    return np.asarray(_below_each(measured, quantiles).sum(axis=0) / (len(measured) or np.nan))


def rank_histogram(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> Floats:
    """Where the readings fall among the quantiles (Sperati et al., 2015, section 3).

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.

    Returns:
        The share of readings below the first quantile, between each two, and above the last.

    Examples:
        >>> rank_histogram(measured=[1, 4, 5, 9], quantiles=[[3, 7]] * 4, levels=[0.25, 0.75])
        array([0.25, 0.5 , 0.25])
    """
    below = reliability(measured=measured, quantiles=quantiles, levels=levels)
    return np.diff(below, prepend=0, append=1)


def consistency_bars(*, levels: ArrayLike, count: int) -> tuple[Floats, Floats]:
    """How far a calibrated rank histogram varies by chance (Alessandrini et al., 2015, section 4.1).

    Args:
        levels: Increasing probabilities, strictly between 0 and 1.
        count: The number of readings, which are taken to be independent.

    Returns:
        The 5% and the 95% point of each bin's share, from the binomial distribution.

    Examples:
        >>> consistency_bars(levels=[0.5], count=100)
        (array([0.42, 0.42]), array([0.58, 0.58]))
    """
    from scipy.stats import binom  # slow to import

    expected = np.diff(np.asarray(levels, float), prepend=0, append=1)
    return binom.ppf(0.05, count, expected) / count, binom.ppf(0.95, count, expected) / count


def missing_rate_error(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """The excess of readings outside all quantiles (Alessandrini et al., 2015, section 4.1).

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.

    Returns:
        The share outside, minus the share expected. It is positive if the forecast is too narrow.

    Examples:
        >>> missing_rate_error(measured=[1, 2, 5, 9], quantiles=[[3, 7]] * 4, levels=[0.25, 0.75])
        0.25
    """
    shares = rank_histogram(measured=measured, quantiles=quantiles, levels=levels)
    lowest, highest = np.asarray(levels, float)[[0, -1]]
    return float(shares[0] + shares[-1] - lowest - (1 - highest))


def _edges(levels: Floats, interval: float) -> Floats | None:
    """The levels of a central interval's edges; None if `levels` do not reach them."""
    edges = np.array([0.5 - interval / 2, 0.5 + interval / 2])
    reached = len(levels) and edges.min() > levels[0] - 1e-9 and edges.max() < levels[-1] + 1e-9
    return edges if reached else None


def inside_each(
    measured: Floats, quantiles: Floats, levels: Floats, interval: float = 0.8
) -> Floats:
    if (edges := _edges(levels, interval)) is None:
        return np.full(len(measured), np.nan)
    all_levels = np.union1d(levels.round(9), edges.round(9))
    below = _below_each(measured, at_levels(quantiles, levels, all_levels))
    lower, upper = np.searchsorted(all_levels, edges.round(9))
    return np.asarray(below[:, upper] - below[:, lower])


def width_each(quantiles: Floats, levels: Floats, interval: float = 0.8) -> Floats:
    if (edges := _edges(levels, interval)) is None:
        return np.full(len(quantiles), np.nan)
    return np.asarray(np.diff(at_levels(quantiles, levels, edges))[:, 0])


def coverage(
    *, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, interval: float = 0.8
) -> float:
    """The share of readings in the central prediction interval.

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.
        interval: The interval's probability. The default, 0.8, is from the 10% to the 90% quantile.

    Returns:
        A share, which should equal `interval`. NaN if the levels do not reach the interval's edges.

    Examples:
        >>> coverage(measured=[1, 4, 5, 6], quantiles=[[3, 7]] * 4, levels=[0.1, 0.9])
        0.75
    """
    return average(inside_each(*_complete(measured, quantiles, levels), interval))


def interval_width(*, quantiles: ArrayLike, levels: ArrayLike, interval: float = 0.8) -> float:
    """The mean width of the central prediction interval. At equal `coverage`, narrower is better.

    Args:
        quantiles: A row for each forecast and a column for each level.
        levels: Increasing probabilities, strictly between 0 and 1.
        interval: The interval's probability. The default, 0.8, is from the 10% to the 90% quantile.

    Returns:
        The width in the quantiles' unit. NaN if the levels do not reach the interval's edges.

    Examples:
        >>> round(interval_width(quantiles=[[3, 7], [4, 6]], levels=[0.1, 0.9]), 6)
        3.0
    """
    _, quantiles, levels = checked(np.zeros(np.shape(quantiles)[0]), quantiles, levels)
    return average(width_each(quantiles, levels, interval))


def spread_skill(
    *, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, bins: int = 10
) -> tuple[Floats, Floats]:
    """Whether wider forecasts have larger errors (Alessandrini et al., 2015, section 4.2).

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.
        bins: Into how many groups of equal size the forecasts are sorted by spread; 10 by default.

    Returns:
        For each group, the forecasts' standard deviation and the RMSE of their mean, in the
        readings' unit. The two should be equal.

    Examples:
        >>> spread, rmse = spread_skill(
        ...     measured=[6, 8], quantiles=[[4, 6], [1, 9]], levels=[0.1, 0.9], bins=2
        ... )
        >>> spread.round(1), rmse.round(1)
        (array([0.7, 2.7]), array([1., 3.]))
    """
    measured, quantiles, levels = _complete(measured, quantiles, levels)
    members = at_levels(quantiles, levels, _MEMBER_LEVELS)
    variance, squared = members.var(axis=1), (measured - members.mean(axis=1)) ** 2
    groups = np.array_split(np.argsort(variance, kind="stable"), bins)
    spread = np.sqrt([average(variance[group]) for group in groups])
    return spread, np.sqrt([average(squared[group]) for group in groups])


def exceedance(*, quantiles: ArrayLike, levels: ArrayLike, threshold: ArrayLike) -> Floats:
    """The probability of power above a threshold, by the distribution that `crps` assumes.

    It gives the events that Alessandrini et al. (2015, section 4.4) score with `brier`.

    Args:
        quantiles: A row for each forecast and a column for each level.
        levels: Increasing probabilities, strictly between 0 and 1.
        threshold: One value, or one for each forecast, in the quantiles' unit.

    Returns:
        A probability for each forecast; NaN if one of its quantiles is missing.

    Examples:
        >>> exceedance(quantiles=[[3, 7], [1, 2]], levels=[0.1, 0.9], threshold=4)
        array([0.7, 0. ])
    """
    _, quantiles, levels = checked(np.zeros(np.shape(quantiles)[0]), quantiles, levels)
    limit = np.broadcast_to(np.asarray(threshold, float), len(quantiles))
    passed, rows = (quantiles <= limit[:, None]).sum(axis=1), np.arange(len(quantiles))
    left, right = np.maximum(passed - 1, 0), np.minimum(passed, len(levels) - 1)
    low, high = quantiles[rows, left], quantiles[rows, right]
    rise = (levels[right] - levels[left]) * (limit - low) / np.where(high > low, high - low, 1)
    cases = [~np.isfinite(quantiles.sum(axis=1)), passed == 0, passed == len(levels)]
    return np.select(cases, [np.nan, 1, 0], 1 - (levels[left] + rise))


def _nearest_tenth(probability: Floats) -> Ints:
    return np.floor(probability * 10 + 0.5).astype(np.int64)


def sharpness(*, probability: ArrayLike) -> Floats:
    """How often each probability of an event is forecast (Sperati et al., 2015, section 3).

    Args:
        probability: Forecast probabilities, from 0 to 1.

    Returns:
        The share of them that is nearest to each of 0, 0.1, …, 1. A sharp forecast favours the ends.

    Examples:
        >>> sharpness(probability=[0, 0.02, 0.5, 0.99])
        array([0.5 , 0.  , 0.  , 0.  , 0.  , 0.25, 0.  , 0.  , 0.  , 0.  , 0.25])
    """
    probability = np.asarray(probability, float)
    bins = _nearest_tenth(probability[np.isfinite(probability)])
    return np.asarray(np.bincount(bins, minlength=11) / (len(bins) or np.nan))


class Brier(NamedTuple):
    """score = reliability − resolution + uncertainty."""

    score: float
    reliability: float
    resolution: float
    uncertainty: float


def brier(*, happened: ArrayLike, probability: ArrayLike) -> Brier:
    """The Brier score (Alessandrini et al., 2015, equation 10), and Murphy's (1973) three parts.

    The parts use the bins of `sharpness`. Resolution includes the terms within the bins
    (Stephenson et al., 2008), so that the parts add up exactly.

    Args:
        happened: For each forecast, 1 or True if the event happened, and else 0 or False.
        probability: The forecast probability of the event, from 0 to 1.

    Returns:
        `score`, which is mean((probability − happened)²) and 0 at best, and its parts: it equals
        `reliability` − `resolution` + `uncertainty`.

    Examples:
        >>> brier(happened=[True, False], probability=[0.5, 0.5])
        Brier(score=0.25, reliability=0.0, resolution=0.0, uncertainty=0.25)
    """
    happened, probability = np.asarray(happened, float), np.asarray(probability, float)
    keep = np.isfinite(happened + probability)
    happened, probability = happened[keep], probability[keep]
    bins = _nearest_tenth(probability)
    excess = np.bincount(bins, probability) - np.bincount(bins, happened)
    miscalibration = average((excess / np.maximum(np.bincount(bins), 1))[bins] ** 2)
    score, frequency = average((probability - happened) ** 2), average(happened)
    uncertainty = frequency * (1 - frequency)
    return Brier(score, miscalibration, miscalibration + uncertainty - score, uncertainty)
