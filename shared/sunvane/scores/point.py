"""Scores of point forecasts, numbered as in Madsen et al. (2005)."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.arrays import Floats


def errors(measured: ArrayLike, forecast: ArrayLike) -> Floats:
    """Measured minus forecast (equation 5), for the pairs that have both."""
    measured, forecast = np.asarray(measured, float), np.asarray(forecast, float)
    if measured.shape != forecast.shape:
        raise ValueError(f"measured has shape {measured.shape} but forecast {forecast.shape}")
    difference = (measured - forecast).ravel()
    return np.asarray(difference[~np.isnan(difference)])


def average(values: Floats) -> float:
    """The mean of the values that are present, or NaN."""
    present = values[~np.isnan(values)]
    return float(present.mean()) if len(present) else float("nan")


def bias(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """mean(e), equation 8. Positive when the forecast is too low."""
    return average(errors(measured, forecast))


def mae(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """mean(|e|), equation 9. Give it the median of a quantile forecast."""
    return average(np.abs(errors(measured, forecast)))


def rmse(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """sqrt(mean(e²)), equation 12. Give it the mean of a quantile forecast."""
    return float(np.sqrt(average(errors(measured, forecast) ** 2)))


def improvement(*, score: float, reference: float) -> float:
    """(reference − score) / reference, equation 14. NaN against a perfect reference."""
    return (reference - score) / reference if reference else float("nan")
