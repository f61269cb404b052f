"""Ramp warnings, from scenarios of a forecast's available power."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.messages import Fallback, Forecast, Memory, WeatherWarning
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.scenarios import mixing
from sunvane.scores.quantile import at_levels

_MIN_PROBABILITY = 0.25
USUAL_SIZE = 0.4  # of capacity
_WINDOW = 6 * HOUR  # a warning says that a ramp ends within a window of this length
_SCENARIOS = 200
_EVEN_LEVELS = (np.arange(_SCENARIOS) + 0.5) / _SCENARIOS
# Before errors have been measured, most of the uncertainty is about the plant itself, and persists.
_UNTRAINED_MEMORY = Memory(quick_hours=3, slow_hours=48, slow_share=0.85)
# These steps say nothing about how power will change, so their scenarios would be pure noise.
_WITHOUT_SIGNAL = {
    Fallback.NO_WEATHER,
    Fallback.NO_READINGS,
    Fallback.MODEL_ERROR,
    Fallback.SUSPECT_WEATHER,
    Fallback.FEW_ANALOGS,
}


def _ramp_size(site: Site) -> float:
    """In the site's unit. 0 means no warnings: the default for solar, which ramps twice every day."""
    default = USUAL_SIZE * site.capacity if site.kind == "wind" else 0
    return default if site.ramp_size is None else site.ramp_size


@lru_cache(maxsize=128)
def _scenario_indices(memory: Memory, step: int, steps: int) -> Ints:
    """For each step and scenario, an index into a table of step × level.

    Every forecast gets the same random draws, so its warnings change only when it does.
    """
    noise = np.random.default_rng(0).standard_normal((_SCENARIOS, steps))
    normal = noise @ mixing(memory, step * np.arange(steps))
    ranks = normal.argsort(axis=0).argsort(axis=0).T
    return np.asarray(ranks + _SCENARIOS * np.arange(steps)[:, None], np.int32)


def moves(power: Floats, steps: int, sign: int) -> Floats:
    """At each step, the largest rise (or for a `sign` of -1, fall) since any of the `steps` before."""
    largest = np.zeros_like(power)
    for lag in range(1, min(steps + 1, len(power))):
        largest[lag:] = np.fmax(largest[lag:], sign * (power[lag:] - power[:-lag]))
    return largest


def _scenarios(forecast: Forecast) -> Array:
    """Power as step × scenario; NaN at the steps without signal."""
    arrays = ForecastArrays.of(forecast)
    quantiles = at_levels(arrays.quantiles, arrays.levels, _EVEN_LEVELS).astype(np.float32)
    memory = None if Fallback.UNTRAINED in forecast.fallback else forecast.memory
    indices = _scenario_indices(memory or _UNTRAINED_MEMORY, forecast.step_seconds, len(quantiles))
    paths = quantiles.take(indices)
    without_signal = np.array([label in _WITHOUT_SIGNAL for label in forecast.fallback])
    paths[without_signal | (forecast.guessed or False)] = np.nan
    return paths


def _ramp_probabilities(site: Site, paths: Floats, step: int, sign: int) -> tuple[Floats, Floats]:
    """For the window that begins with each step: the probability of a ramp, and its likely size."""
    changes = moves(paths, max(site.ramp_within // step, 1), sign)
    largest = changes.copy()
    for ahead in range(1, _WINDOW // step):
        np.maximum(largest[:-ahead], changes[ahead:], out=largest[:-ahead])
    count = np.count_nonzero(is_ramp := largest >= _ramp_size(site), axis=1)
    return count / _SCENARIOS, (largest * is_ramp).sum(axis=1) / np.maximum(count, 1)


def ramps(site: Site, forecast: Forecast) -> Iterator[WeatherWarning]:
    """Warnings for the likeliest windows. Those of one direction are far enough apart to share no ramp."""
    if not (_ramp_size(site) and forecast.quantiles and forecast.weather_run):
        return
    step, valid = forecast.step_seconds, forecast.valid_time
    ramp_steps, window = max(site.ramp_within // step, 1), _WINDOW // step
    paths = _scenarios(forecast)
    for sign in (1, -1):
        probability, size = _ramp_probabilities(site, paths, step, sign)
        while probability[first := int(probability.argmax())] >= _MIN_PROBABILITY:
            yield WeatherWarning(
                name="ramp",
                start=valid[max(first - ramp_steps, 0)],
                end=valid[min(first + window, len(valid)) - 1],
                probability=round(float(probability[first]), 2),
                size=round(sign * float(size[first]) / site.capacity, 3),
            )
            probability[max(first - window - ramp_steps + 1, 0) : first + window + ramp_steps] = 0
