"""Ways to make a prediction less sure than its model was."""

import numpy as np
from scipy.special import ndtri

from sunvane.core.arrays import Floats
from sunvane.scores.quantile import at_levels

_EVEN_LEVELS = (np.arange(100) + 0.5) / 100


def draws_of(mean: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Equally likely values, as step × draw. A point forecast has only its mean."""
    return at_levels(np.sort(quantiles), levels, _EVEN_LEVELS) if len(levels) else mean[:, None]


def quantiles_of(draws: Floats, levels: Floats) -> Floats:
    """Of equally likely values, which may have any axes after that of the steps."""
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
