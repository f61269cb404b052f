"""Predictive distributions: from quantiles to equally likely draws and back, and made wider."""

import numpy as np
from scipy.special import ndtri

from sunvane.core.arrays import Floats
from sunvane.models.base import Prediction
from sunvane.scores.quantile import at_levels

_EVEN_LEVELS = (np.arange(100) + 0.5) / 100


def draws_of(mean: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Equally likely values, as step × draw. A point forecast has only its mean."""
    return at_levels(np.sort(quantiles), levels, _EVEN_LEVELS) if len(levels) else mean[:, None]


def quantiles_of(draws: Floats, levels: Floats) -> Floats:
    """The quantiles of equally likely draws, which may have any axes after that of the steps."""
    ordered = np.sort(draws.reshape(len(draws), -1))
    return at_levels(ordered, (np.arange(ordered.shape[1]) + 0.5) / ordered.shape[1], levels)


def widened(quantiles: Floats, levels: Floats, deviation: Floats) -> Floats:
    """With a further, independent error of that standard deviation at each step."""
    if not len(levels):
        return quantiles
    quantiles = np.sort(quantiles)
    median = at_levels(quantiles, levels, np.array([0.5]))
    added = deviation[:, None] * ndtri(levels)
    return np.asarray(median + np.sign(levels - 0.5) * np.hypot(quantiles - median, added))


def from_members(members: Floats, levels: Floats) -> Prediction:
    """An ensemble's mean and quantiles. NaN is no member.

    The i-th of n members stands at level i / (n + 1): the chance that one more draw falls below it.
    """
    ordered, count = np.sort(members, axis=1), np.isfinite(members).sum(axis=1, keepdims=True)
    last = np.maximum(count - 1, 0)
    rank = np.clip(levels * (count + 1) - 1, 0, last)
    left = rank.astype(int)
    low, high = (np.take_along_axis(ordered, i, axis=1) for i in (left, np.minimum(left + 1, last)))
    mean = np.nansum(ordered, axis=1) / np.where(count[:, 0], count[:, 0], np.nan)
    return Prediction(mean, low + (rank - left) * (high - low))
