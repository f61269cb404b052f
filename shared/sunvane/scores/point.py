"""Scores of point forecasts. The error e is measured minus forecast."""

import numpy as np
from numpy.typing import ArrayLike

from sunvane.core.arrays import Floats

_BINS_PER_CAPACITY = 20  # bins of 5%, as in Madsen et al. (2005), figure 6


def _arrays(measured: ArrayLike, forecast: ArrayLike) -> tuple[Floats, Floats]:
    measured, forecast = np.asarray(measured, float), np.asarray(forecast, float)
    if measured.shape != forecast.shape:
        raise ValueError(f"measured has shape {measured.shape} but forecast {forecast.shape}")
    return measured, forecast


def paired(measured: ArrayLike, forecast: ArrayLike) -> tuple[Floats, Floats]:
    """The pairs that have both values."""
    measured, forecast = _arrays(measured, forecast)
    both = ~np.isnan(measured + forecast)
    return measured[both], forecast[both]


def _errors(measured: ArrayLike, forecast: ArrayLike) -> Floats:
    return np.asarray(np.subtract(*paired(measured, forecast)))


def average(values: Floats) -> float:
    """The mean of the values that are present, or NaN."""
    present = values[~np.isnan(values)]
    return float(present.mean()) if len(present) else float("nan")


def bias(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The mean error (Madsen et al., 2005, equation 8).

    Args:
        measured: The readings.
        forecast: The forecast mean for each reading.

    Returns:
        mean(e), in the readings' unit. It is positive when the forecast is too low.

    Examples:
        >>> bias(measured=[4, 6], forecast=[3, 3])
        2.0
    """
    return average(_errors(measured, forecast))


def mae(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The mean absolute error (Madsen et al., 2005, equation 9).

    Args:
        measured: The readings.
        forecast: The forecast for each reading. Of a quantile forecast, give the median.

    Returns:
        mean(|e|), in the readings' unit.

    Examples:
        >>> mae(measured=[4, 6, float("nan")], forecast=[5, 3, 1])
        2.0
    """
    return average(np.abs(_errors(measured, forecast)))


def rmse(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The root mean squared error (Madsen et al., 2005, equation 12).

    Args:
        measured: The readings.
        forecast: The forecast for each reading. Of a quantile forecast, give the mean.

    Returns:
        sqrt(mean(e²)), in the readings' unit.

    Examples:
        >>> rmse(measured=[1, 9], forecast=[2, 2])
        5.0
    """
    return float(np.sqrt(average(_errors(measured, forecast) ** 2)))


def improvement(*, score: float, reference: float) -> float:
    """The skill of a forecast over a reference forecast (Madsen et al., 2005, equation 14).

    Args:
        score: A score for which lower is better, such as MAE.
        reference: The reference's score on the same points, in the same unit.

    Returns:
        (reference − score) / reference: 0 for no gain and 1 for a perfect forecast.
        NaN if the reference is perfect.

    Examples:
        >>> improvement(score=3.0, reference=4.0)
        0.25
    """
    return (reference - score) / reference if reference else float("nan")


def sde(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The standard deviation of the errors (Madsen et al., 2005, equation 13).

    Args:
        measured: The readings.
        forecast: The forecast mean for each reading.

    Returns:
        The deviation with the divisor N − 1, in the readings' unit. NaN for fewer than two pairs.

    Examples:
        >>> sde(measured=[4, 6, 8], forecast=[3, 3, 3])
        2.0
    """
    errors = _errors(measured, forecast)
    return float(errors.std(ddof=1)) if len(errors) > 1 else float("nan")


def surplus(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The sum of the positive errors (Madsen et al., 2005).

    Args:
        measured: The readings.
        forecast: The forecast for each reading.

    Returns:
        The sum, in the readings' unit. Multiply it by the step in hours to get energy.

    Examples:
        >>> surplus(measured=[4, 6, 1], forecast=[3, 3, 3])
        4.0
    """
    errors = _errors(measured, forecast)
    return float(np.maximum(errors, 0).sum()) if len(errors) else float("nan")


def r2(*, measured: ArrayLike, forecast: ArrayLike) -> float:
    """The coefficient of determination (Madsen et al., 2005, equation 15).

    Args:
        measured: The readings.
        forecast: The forecast mean for each reading.

    Returns:
        (MSE₀ − MSE) / MSE₀, where MSE₀ is the variance of the readings. Unlike a squared
        correlation, it counts bias against a forecast, and can be negative.

    Examples:
        >>> r2(measured=[2, 6], forecast=[3, 5])
        0.75
    """
    measured, forecast = paired(measured, forecast)
    variance = average((measured - average(measured)) ** 2)
    return improvement(score=average((measured - forecast) ** 2), reference=variance)


def normalised(*, score: float, by: float) -> float:
    """A score as a share of capacity (Madsen et al., 2005, equation 6) or of mean power.

    Args:
        score: A score in a unit of power.
        by: The capacity or the mean power, in the same unit.

    Returns:
        score / by, or NaN unless `by` is positive.

    Examples:
        >>> normalised(score=0.5, by=4.0)
        0.125
    """
    return score / by if by > 0 else float("nan")


def error_histogram(
    *, measured: ArrayLike, forecast: ArrayLike, capacity: float
) -> tuple[Floats, Floats]:
    """The distribution of the errors, in bins of 5% of capacity (Madsen et al., 2005, figure 6).

    Args:
        measured: The readings.
        forecast: The forecast for each reading.
        capacity: In the readings' unit.

    Returns:
        The 41 bin centres from −1 to 1, as shares of capacity, and each bin's share of the errors.
        The outer bins also hold any larger errors.

    Examples:
        >>> centres, shares = error_histogram(measured=[4, 5], forecast=[4, 4], capacity=10)
        >>> centres[shares > 0], shares[shares > 0]
        (array([0. , 0.1]), array([0.5, 0.5]))
    """
    half = _BINS_PER_CAPACITY
    bins = np.clip(np.floor(_errors(measured, forecast) / capacity * half + 0.5), -half, half)
    counts = np.bincount(bins.astype(int) + half, minlength=2 * half + 1)
    return np.arange(-half, half + 1) / half, counts / (len(bins) or np.nan)


def share_within(*, measured: ArrayLike, forecast: ArrayLike, limit: float) -> float:
    """How often the error is small. Madsen et al. (2005) use limits of 7.5% and 17.5% of capacity.

    Args:
        measured: The readings.
        forecast: The forecast for each reading.
        limit: In the readings' unit.

    Returns:
        The share of pairs with |e| <= limit, from 0 to 1.

    Examples:
        >>> share_within(measured=[4, 6], forecast=[3, 3], limit=1)
        0.5
    """
    return average((np.abs(_errors(measured, forecast)) <= limit).astype(float))


def cumulated_squared_error(*, measured: ArrayLike, forecast: ArrayLike) -> Floats:
    """The running sum of e², whose slope shows lasting changes (Madsen et al., 2005, figure 3).

    Args:
        measured: The readings, in order of time.
        forecast: The forecast for each reading, all at one lead.

    Returns:
        The sum up to each pair, in the square of the readings' unit. A missing pair adds nothing.

    Examples:
        >>> cumulated_squared_error(measured=[4, float("nan"), 5], forecast=[3, 3, 3])
        array([1., 1., 5.])
    """
    return np.nancumsum(np.subtract(*_arrays(measured, forecast)) ** 2)


def error_autocorrelation(*, measured: ArrayLike, forecast: ArrayLike, lags: int) -> Floats:
    """The autocorrelation of the errors, which Madsen et al. (2005) suggest as a diagnostic.

    Args:
        measured: The readings at even steps in time. Mark a gap with NaN.
        forecast: The forecast for each reading.
        lags: The longest lag, in steps.

    Returns:
        The correlation, from −1 to 1, at each lag from 0 to `lags`.

    Examples:
        >>> error_autocorrelation(measured=[4, 2, 4, 2], forecast=[3, 3, 3, 3], lags=2)
        array([ 1.  , -0.75,  0.5 ])
    """
    errors = np.subtract(*_arrays(measured, forecast))
    centred = np.nan_to_num(errors - average(errors))
    products = [centred[lag:] @ centred[: max(len(centred) - lag, 0)] for lag in range(lags + 1)]
    return np.asarray(np.array(products) / (products[0] or np.nan))
