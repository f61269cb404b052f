"""Quantiles for an input, from its own errors in similar cases (an analog method).

All power is in shares of capacity. The settings were chosen on gradient-boosted point forecasts for
GEFCom2012 wind, GEFCom2014 wind and solar, and sums of wind and solar, before their test periods.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY, HOUR
from sunvane.products.combining.inputs import LEVELS, MEDIAN, InputForecast

# Widths of the Gaussian kernels that say how similar two cases are.
_LEVEL_WIDTH = 0.08  # in the square root of the forecast
_DAY_LEVEL_WIDTH = 0.15  # and in that of its mean over the day
_TIME_OF_DAY_WIDTH = 1.5 * HOUR
_OTHER_HOURS = 0.1  # the weight that is left to a case at another time of day
_LEAD_WIDTH = 0.7  # in the logarithm of the lead, so about a factor of two; not tuned
_HALF_LIFE = 30 * DAY

# Until there are errors to learn from, they are taken to follow Student's t.
_PRIOR_ERRORS = 0.25 * stdtrit(5, LEVELS)
# How many cases weigh as much as the prior. The size of errors is learned from all cases, and then
# for each time of day. Their shape and bias are learned from similar cases.
_PRIOR_CASES_FOR_SIZE, _PRIOR_CASES_FOR_HOUR = 12, 30
_PRIOR_CASES_FOR_SHAPE, _PRIOR_CASES_FOR_BIAS = 6, 20
# A bias of level is corrected once it is significant, and in full when far beyond that. Not tuned.
_STANDARD_ERRORS, _LEAST_DAYS_FOR_BIAS = 3, 5
_SMALL_SAMPLE = 2  # n cases understate the spread by about this over n
_IDLE = 0.004  # a forecast below this is night or calm, and its errors say little about the rest
_LEAST_SCALE = 0.02
_Q10, _Q90 = 9, 89  # their columns


class PastErrors(NamedTuple):
    time: Ints
    lead: Floats  # in hours
    centre: Floats
    day_mean: Floats
    scale: Floats
    error: Floats  # over `scale`, which is the forecast's `error_scale`


def error_scale(forecast: InputForecast) -> Floats:
    """How large errors are expected to be: by the input's 80% interval, or else by its level."""
    level = np.clip(forecast.centre, 0, 1)
    by_level = np.sqrt((level + _LEAST_SCALE) * (1 - level + _LEAST_SCALE))
    width = forecast.quantiles[:, _Q90] - forecast.quantiles[:, _Q10]
    by_width = width / (_PRIOR_ERRORS[_Q90] - _PRIOR_ERRORS[_Q10]) + _LEAST_SCALE
    return np.where(np.isnan(width), by_level, by_width)


def _same_time_of_day(times: Ints) -> Floats:
    """Time × hour of the day."""
    apart = (times[:, None] - np.arange(0, DAY, HOUR) + DAY // 2) % DAY - DAY // 2
    return np.asarray(np.exp(-0.5 * (apart / _TIME_OF_DAY_WIDTH) ** 2))


def _similarity(past: PastErrors, forecast: InputForecast, steps: Ints) -> Floats:
    """Step × past case."""
    lead = (forecast.valid - forecast.issue) / HOUR
    distance = np.zeros((len(steps), len(past.time)), np.float32)
    for now, then, width in (
        (np.sqrt(forecast.centre), np.sqrt(past.centre), _LEVEL_WIDTH),
        (np.sqrt(forecast.day_mean), np.sqrt(past.day_mean), _DAY_LEVEL_WIDTH),
        (np.log1p(lead), np.log1p(past.lead), _LEAD_WIDTH),
    ):
        distance += np.square(np.subtract.outer(now[steps] / width, then / width, dtype=np.float32))
    by_hour = _same_time_of_day(forecast.valid[steps]) + _OTHER_HOURS
    return np.asarray(np.exp(-0.5 * distance) * by_hour[:, past.time % DAY // HOUR])


def _level_bias(past: PastErrors, recency: Floats) -> float:
    """By what share the input runs low, as far as that stands out from day-to-day noise."""
    days, level = np.unique(past.time // DAY, return_inverse=True)[1], past.centre / past.scale
    if days.max() + 1 < _LEAST_DAYS_FOR_BIAS or not (total := recency @ level**2):
        return 0
    slope = recency @ (level * past.error) / total
    by_day = np.bincount(days, recency * level * (past.error - slope * level)) / total
    noise = _STANDARD_ERRORS**2 * by_day @ by_day
    return float(slope - noise / slope) if slope**2 > noise else 0


def _error_size(past: PastErrors, recency: Floats, times: Ints) -> Floats:
    """At each time of day, how many times larger than the prior's the errors have been."""
    hours, weights = past.time % DAY // HOUR, recency * (past.centre > _IDLE)
    sizes = np.bincount(hours, weights * np.abs(past.error), 24) / np.abs(_PRIOR_ERRORS).mean()
    cases, near = np.bincount(hours, weights, 24), _same_time_of_day(times)
    overall = (sizes.sum() + _PRIOR_CASES_FOR_SIZE) / (cases.sum() + _PRIOR_CASES_FOR_SIZE)
    return np.asarray(
        (near @ sizes + _PRIOR_CASES_FOR_HOUR * overall) / (near @ cases + _PRIOR_CASES_FOR_HOUR)
    )


def calibrated(forecast: InputForecast, past: PastErrors) -> Floats:
    """Step × level; NaN where the input says nothing.

    With few similar cases, the result stays near the input's own quantiles, if it has any.
    """
    centre, scale = forecast.centre[:, None], error_scale(forecast)[:, None]
    given = (forecast.quantiles - centre) / scale
    errors = np.where(np.isnan(given), _PRIOR_ERRORS, given)
    if len(past.time):
        steps = np.flatnonzero(np.isfinite(forecast.mean))
        recency = 0.5 ** ((past.time.max() - past.time) / _HALF_LIFE)
        slope = _level_bias(past, recency)
        past = past._replace(error=past.error - slope * past.centre / past.scale)
        centre = centre * (1 + slope)
        standard = (
            past.error
            / _error_size(past, recency, np.arange(0, DAY, HOUR))[past.time % DAY // HOUR]
        )
        order = np.argsort(standard, kind="stable")
        weights = (recency * _similarity(past, forecast, steps))[:, order]
        size = _error_size(past, recency, forecast.valid[steps])[:, None]
        errors[steps] = size * _learned_errors(standard[order], weights, errors[steps])
    return np.asarray(np.maximum(centre + scale * errors, 0))


def _learned_errors(errors: Floats, weights: Floats, prior: Floats) -> Floats:
    """Step × level: weighted quantiles of the sorted errors, drawn towards those of the prior."""
    totals, learned = weights.cumsum(axis=1), np.empty_like(prior)
    for step, (weight, total) in enumerate(zip(weights, totals, strict=True)):
        learned[step] = np.interp(LEVELS * total[-1], total - weight / 2, errors)
    cases, bias = totals[:, -1:], learned[:, MEDIAN, None]
    with_prior = cases + _PRIOR_CASES_FOR_SHAPE
    spread = (learned - bias) * (1 + _SMALL_SAMPLE / with_prior)
    shape = (cases * spread + _PRIOR_CASES_FOR_SHAPE * prior) / with_prior
    return np.asarray(shape + bias * cases / (cases + _PRIOR_CASES_FOR_BIAS))
