"""Scores of point forecasts, numbered as in Madsen et al. (2005)."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats


def paired(measured: ArrayLike, forecast: ArrayLike) -> tuple[Floats, Floats]:
    """The pairs that have both values."""
    measured, forecast = np.asarray(measured, float), np.asarray(forecast, float)
    if measured.shape != forecast.shape:
        raise ValueError(f"measured has shape {measured.shape} but forecast {forecast.shape}")
    both = ~np.isnan(measured + forecast)
    return measured[both], forecast[both]


def errors(measured: ArrayLike, forecast: ArrayLike) -> Floats:
    """Measured minus forecast (equation 5)."""
    return np.asarray(np.subtract(*paired(measured, forecast)))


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


def sde(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The standard deviation of e, over N − 1 (equation 13, on test data)."""
    found = errors(measured, forecast)
    return float(found.std(ddof=1)) if len(found) > 1 else float("nan")


def surplus(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The sum of the positive errors. Times the step in hours, it is energy."""
    found = errors(measured, forecast)
    return float(np.maximum(found, 0).sum()) if len(found) else float("nan")


def r2(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """(MSE₀ − MSE) / MSE₀, where MSE₀ is that of the readings' own mean (equation 15).

    Unlike a squared correlation, it counts bias against a forecast, and can be negative.
    """
    y, f = paired(measured, forecast)
    return improvement(score=average((y - f) ** 2), reference=average((y - average(y)) ** 2))


def normalised(*, score: float, by: float) -> float:
    """A score as a share of capacity (Madsen's NBIAS, NMAE, NRMSE, NSDE) or of mean power."""
    return score / by if by > 0 else float("nan")


def error_histogram(
    *, measured: ArrayLike, forecast: ArrayLike, capacity: float
) -> tuple[Floats, Floats]:
    """Bin centres, every 5% of capacity, and each bin's share of the errors. The outer bins are open."""
    bins = np.clip(np.floor(errors(measured, forecast) / capacity * 20 + 0.5), -20, 20).astype(int)
    return np.arange(-20, 21) / 20, np.bincount(bins + 20, minlength=41) / (len(bins) or np.nan)


def share_within(*, measured: ArrayLike, forecast: ArrayLike, limit: float) -> float:
    """The share of errors with |e| <= limit. Madsen quotes 7.5% and 17.5% of capacity."""
    return average((np.abs(errors(measured, forecast)) <= limit).astype(float))


def cumulated_squared_error(*, measured: ArrayLike, forecast: ArrayLike) -> Floats:
    """The running sum of e², for pairs in order of time. A missing pair adds nothing."""
    errors(measured, forecast)
    return np.nancumsum((np.asarray(measured, float) - np.asarray(forecast, float)) ** 2)


def error_autocorrelation(*, measured: ArrayLike, forecast: ArrayLike, lags: int) -> Floats:
    """At lags 0 to `lags`, for pairs at even steps in time. Missing pairs keep their places."""
    centred = np.nan_to_num(
        (np.asarray(measured, float) - np.asarray(forecast, float))
        - bias(measured=measured, forecast=forecast)
    )
    products = np.array(
        [centred[k:] @ centred[: max(len(centred) - k, 0)] for k in range(lags + 1)]
    )
    return np.asarray(products / (products[0] or np.nan))
