"""The measures that Perez et al. (2013) use for irradiance. They serve for power and wind too."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats
from sunvane.scores.point import average, bias, improvement, paired


def mbe(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The mean bias error (Perez et al., 2013, equation 3). Its sign is opposite to that of `bias`.

    Args:
        measured: The readings, such as irradiance in W/m².
        forecast: The forecast for each reading.

    Returns:
        mean(forecast − measured), in the readings' unit.

    Examples:
        >>> mbe(measured=[400, 600], forecast=[450, 650])
        50.0
    """
    return -bias(measured=measured, forecast=forecast)


def ksi(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The Kolmogorov–Smirnov integral (Perez et al., 2013, equation 4).

    It compares the distributions of readings and forecasts, and ignores their timing.

    Args:
        measured: The readings.
        forecast: The forecast for each reading.

    Returns:
        The area between the two distribution functions, as a share of the highest value in either.

    Examples:
        >>> ksi(measured=[200, 800], forecast=[600, 400])
        0.25
    """
    measured, forecast = paired(measured, forecast)
    highest = float(max(measured.max(initial=0), forecast.max(initial=0)))
    return average(np.abs(np.sort(measured) - np.sort(forecast))) / (highest or float("nan"))


def mse_skill(*, measured: ArrayLike, forecast: ArrayLike, reference: ArrayLike) -> float:
    """The skill in mean squared error over a reference (Perez et al., 2013, equation 5).

    Args:
        measured: The readings.
        forecast: The forecast for each reading.
        reference: A reference forecast for each reading, such as persistence.

    Returns:
        (MSE_ref − MSE) / MSE_ref on the points that both forecasts have. 1 is perfect.

    Examples:
        >>> mse_skill(measured=[4, 6], forecast=[5, 5], reference=[2, 4])
        0.75
    """
    errors, reference_errors = (
        np.subtract(measured, f, dtype=float) for f in (forecast, reference)
    )
    both = ~np.isnan(errors + reference_errors)
    mse, reference_mse = average(errors[both] ** 2), average(reference_errors[both] ** 2)
    return improvement(score=mse, reference=reference_mse)


def composite(*, scores: ArrayLike) -> Floats:
    """Each model's score over all sites, though some lack sites (Perez et al., 2013, equation 6).

    Args:
        scores: Relative scores, with a row for each model and a column for each site.
            NaN marks a site that a model lacks.

    Returns:
        Each model's mean. If it lacks sites, its mean is scaled by how the complete models score
        at all sites against how they score at its sites; with no complete model it is NaN.

    Examples:
        >>> composite(scores=[[0.2, 0.4], [0.1, float("nan")]])
        array([0.3 , 0.15])
    """
    table = np.asarray(scores, float)
    complete = table[np.isfinite(table).all(axis=1)]
    means = np.full(len(table), np.nan)
    for number, row in enumerate(table):
        present = np.isfinite(row)
        if present.all():
            means[number] = row.mean()
        elif present.any() and complete[:, present].any():
            means[number] = row[present].mean() * complete.mean() / complete[:, present].mean()
    return means
