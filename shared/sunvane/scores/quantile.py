"""Scores of quantile forecasts. `quantiles` has a row for each reading and a column for each level."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats
from sunvane.scores.point import average


def pinball(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean over readings and levels τ of max(τ e, (τ − 1) e), where e = measured − quantile."""
    return average(pinball_each(*checked(measured, quantiles, levels)))


def crps(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean of ∫ (F(x) − 1[x ≥ measured])² dx, which equals MAE for a point forecast.

    F is linear between the quantiles. The probability beyond the outermost levels sits on the
    outermost quantiles, so the distribution has no tails outside them.
    """
    y, q, tau = checked(measured, quantiles, levels)
    if (np.diff(q, axis=1) < 0).any():
        raise ValueError("quantiles cross, so they describe no distribution")
    return average(crps_each(y, q, tau))


def checked(
    measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    y, q, tau = (np.asarray(values, dtype=np.float64) for values in (measured, quantiles, levels))
    if tau.ndim != 1 or not len(tau) or not (np.diff(tau, prepend=0, append=1) > 0).all():
        raise ValueError("levels must increase, strictly between 0 and 1")
    if y.ndim != 1 or q.shape != (len(y), len(tau)):
        raise ValueError(f"quantiles has shape {q.shape}, not (readings, levels)")
    return y, q, tau


def pinball_each(y: Floats, q: Floats, tau: Floats) -> Floats:
    error = y[:, None] - q
    return np.asarray(np.maximum(tau * error, (tau - 1) * error).mean(axis=1))


def crps_each(y: Floats, q: Floats, tau: Floats) -> Floats:
    """Twice the integral of the pinball loss over all levels, exact on each linear piece."""
    edges = np.concatenate([[0], tau, [1]])
    excess = np.column_stack([q[:, 0], q, q[:, -1]]) - y[:, None]
    low, high, a, b = excess[:, :-1], excess[:, 1:], edges[:-1], edges[1:]
    crossing = (low < 0) & (high > 0)
    above = np.where(
        crossing,
        high**2 / np.where(crossing, high - low, 1),
        np.maximum(low, 0) + np.maximum(high, 0),
    )
    weighted = (a * (2 * low + high) + b * (low + 2 * high)) / 3
    return np.asarray(((above - weighted) * (b - a)).sum(axis=1))


def at_levels(q: Floats, tau: Floats, wanted: Floats) -> Floats:
    """Quantiles at other levels, from the same distribution that `crps` draws."""
    if len(tau) == 1:
        return np.repeat(q, len(wanted), axis=1)
    place = np.interp(wanted, tau, np.arange(len(tau)))
    left = np.minimum(place.astype(int), len(tau) - 2)
    return np.asarray(q[:, left] + (place - left) * (q[:, left + 1] - q[:, left]))


def median_each(mean: Floats, q: Floats, tau: Floats) -> Floats:
    """Each forecast's median. A point forecast has no levels, and its mean stands in."""
    return at_levels(q, tau, np.array([0.5]))[:, 0] if len(tau) else mean


def losses(y: Floats, mean: Floats, q: Floats, tau: Floats) -> Floats:
    """For each reading: the mean's error, the median's absolute error, CRPS and pinball loss.

    A point forecast has no levels, and counts as a median.
    """
    if not len(tau):
        absolute = np.abs(y - mean)
        return np.column_stack([y - mean, absolute, absolute, absolute / 2])
    median = at_levels(q, tau, np.array([0.5]))[:, 0]
    return np.column_stack(
        [y - mean, np.abs(y - median), crps_each(y, q, tau), pinball_each(y, q, tau)]
    )
