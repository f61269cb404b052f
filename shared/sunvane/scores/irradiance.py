"""The measures that Perez et al. (2013) use for irradiance. They serve for power and wind too."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats
from sunvane.scores.point import average, bias, improvement, paired


def mbe(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """mean(forecast − measured), equation 3: the opposite sign to `bias`."""
    return -bias(measured=measured, forecast=forecast)


def ksi(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The area between the two distribution functions, over the highest value in either (equation 4)."""
    y, f = paired(measured, forecast)
    highest = max(y.max(initial=0), f.max(initial=0))
    return average(np.abs(np.sort(y) - np.sort(f))) / (highest or float("nan"))


def mse_skill(*, measured: ArrayLike, forecast: ArrayLike, reference: ArrayLike) -> float:
    """(MSE_ref − MSE) / MSE_ref on the points that both forecasts have (equation 5)."""
    y, f, r = (np.asarray(values, float) for values in (measured, forecast, reference))
    return improvement(score=average((y - f + 0 * r) ** 2), reference=average((y - r + 0 * f) ** 2))


def composite(*, scores: ArrayLike) -> Floats:
    """Each model's score over all sites, from a row for each model and a column for each site.

    A model that lacks some sites is prorated by how the complete models fare there (equation 6).
    """
    table = np.asarray(scores, float)
    complete = table[np.isfinite(table).all(axis=1)]
    found = np.full(len(table), np.nan)
    for number, row in enumerate(table):
        has = np.isfinite(row)
        if has.all():
            found[number] = row.mean()
        elif has.any() and complete[:, has].any():
            found[number] = row[has].mean() * complete.mean() / complete[:, has].mean()
    return found
