"""Scores of quantile forecasts. `quantiles` has a row for each reading and a column for each level."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats
from sunvane.scores.point import average


def pinball(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """The pinball loss, or quantile score, by which GEFCom2014 was ranked (Hong et al., 2016).

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities τ, strictly between 0 and 1.

    Returns:
        The mean over readings and levels of max(τ e, (τ − 1) e), where e = measured − quantile,
        in the readings' unit.

    Examples:
        >>> pinball(measured=[5], quantiles=[[3, 7]], levels=[0.25, 0.75])
        0.5
    """
    return average(pinball_each(*checked(measured, quantiles, levels)))


def crps(*, measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """The continuous ranked probability score (Sperati et al., 2015, equation 3).

    The distribution function F is linear between the quantiles. The probability beyond the
    outermost levels sits on the outermost quantiles, so there are no tails outside them.

    Args:
        measured: The readings.
        quantiles: A row for each reading and a column for each level, in the readings' unit.
        levels: Increasing probabilities, strictly between 0 and 1.

    Returns:
        The mean of ∫ (F(x) − 1[x ≥ measured])² dx, in the readings' unit. For a point forecast
        it equals the MAE.

    Raises:
        ValueError: If quantiles cross.

    Examples:
        >>> round(crps(measured=[5], quantiles=[[3, 7]], levels=[0.25, 0.75]), 3)
        0.583
    """
    measured, quantiles, levels = checked(measured, quantiles, levels)
    if (np.diff(quantiles, axis=1) < 0).any():
        raise ValueError("quantiles cross, so they describe no distribution")
    return average(crps_each(measured, quantiles, levels))


def checked(
    measured: ArrayLike, quantiles: ArrayLike, levels: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """As arrays of floats whose shapes fit together."""
    measured, quantiles, levels = (np.asarray(a, float) for a in (measured, quantiles, levels))
    if levels.ndim != 1 or not len(levels) or not (np.diff(levels, prepend=0, append=1) > 0).all():
        raise ValueError("levels must increase, strictly between 0 and 1")
    if measured.ndim != 1 or quantiles.shape != (len(measured), len(levels)):
        raise ValueError(f"quantiles has shape {quantiles.shape}, not (readings, levels)")
    return measured, quantiles, levels


def pinball_each(measured: Floats, quantiles: Floats, levels: Floats) -> Floats:
    error = measured[:, None] - quantiles
    return np.asarray(np.maximum(levels * error, (levels - 1) * error).mean(axis=1))


def crps_each(measured: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Twice the integral of the pinball loss over all levels, exact on each linear piece."""
    edges = np.concatenate([[0], levels, [1]])
    excess = np.column_stack([quantiles[:, 0], quantiles, quantiles[:, -1]]) - measured[:, None]
    low, high, start, end = excess[:, :-1], excess[:, 1:], edges[:-1], edges[1:]
    crossing = (low < 0) & (high > 0)
    # Twice the mean over a piece of max(excess, 0), and of level × excess.
    above = np.where(
        crossing,
        high**2 / np.where(crossing, high - low, 1),
        np.maximum(low, 0) + np.maximum(high, 0),
    )
    weighted = (start * (2 * low + high) + end * (low + 2 * high)) / 3
    return np.asarray(((above - weighted) * (end - start)).sum(axis=1))


def at_levels(quantiles: Floats, levels: Floats, wanted: Floats) -> Floats:
    """Quantiles at other levels, from the same distribution that `crps` assumes."""
    if len(levels) == 1:
        return np.repeat(quantiles, len(wanted), axis=1)
    position = np.interp(wanted, levels, np.arange(len(levels)))
    left = np.minimum(position.astype(int), len(levels) - 2)
    below = quantiles[:, left]
    return np.asarray(below + (position - left) * (quantiles[:, left + 1] - below))


def median_each(mean: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Each forecast's median. A point forecast has no levels, and its mean stands in."""
    return at_levels(quantiles, levels, np.array([0.5]))[:, 0] if len(levels) else mean
