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

LEAST_PROBABILITY = 0.25
USUAL_SIZE = 0.4  # of capacity
WINDOW = 6 * HOUR  # a warning says that a ramp ends within so long a time
_PATHS = 200
_EVEN_LEVELS = (np.arange(_PATHS) + 0.5) / _PATHS
# Before errors have been measured, most of the uncertainty is about the plant itself, and persists.
_UNLEARNED = Memory(quick_hours=3, slow_hours=48, slow_share=0.85)
# These steps say nothing about how power will change, so their scenarios would be pure noise.
_WITHOUT_SIGNAL = {
    Fallback.NO_WEATHER,
    Fallback.NO_READINGS,
    Fallback.MODEL_ERROR,
    Fallback.SUSPECT_WEATHER,
    Fallback.FEW_ANALOGS,
}


def size_of(site: Site) -> float:
    """In the site's unit; 0 for no warnings. The sun makes a solar plant ramp twice a day."""
    usual = USUAL_SIZE * site.capacity if site.kind == "wind" else 0
    return usual if site.ramp_size is None else site.ramp_size


@lru_cache(maxsize=128)
def _path_indices(memory: Memory, step: int, steps: int) -> Ints:
    """For each step and path, an index into a table of step × level.

    Every forecast gets the same paths, so its warnings move only when it does.
    """
    noise = np.random.default_rng(0).standard_normal((_PATHS, steps))
    normal = noise @ mixing(memory, step * np.arange(steps))
    return np.asarray(
        normal.argsort(axis=0).argsort(axis=0).T + _PATHS * np.arange(steps)[:, None], np.int32
    )


def moves(power: Floats, steps: int, sign: int) -> Floats:
    """At each step, the largest rise (or for a `sign` of -1, fall) since any of the `steps` before."""
    largest = np.zeros_like(power)
    for back in range(1, min(steps + 1, len(power))):
        largest[back:] = np.fmax(largest[back:], sign * (power[back:] - power[:-back]))
    return largest


def _paths(forecast: Forecast) -> Array:
    """Step × path; NaN at the steps without signal."""
    curve = ForecastArrays.of(forecast)
    even = at_levels(curve.quantiles, curve.levels, _EVEN_LEVELS).astype(np.float32)
    learned = None if Fallback.UNTRAINED in forecast.fallback else forecast.memory
    paths = even.take(_path_indices(learned or _UNLEARNED, forecast.step_seconds, len(even)))
    paths[
        np.array([label in _WITHOUT_SIGNAL for label in forecast.fallback])
        | (forecast.guessed or False)
    ] = np.nan
    return paths


def _ramp_probabilities(site: Site, paths: Floats, step: int, sign: int) -> tuple[Floats, Floats]:
    """For the window that begins with each step: the probability of a ramp, and its likely size."""
    each = moves(paths, max(site.ramp_within // step, 1), sign)
    largest = each.copy()
    for ahead in range(1, WINDOW // step):
        np.maximum(largest[:-ahead], each[ahead:], out=largest[:-ahead])
    count = np.count_nonzero(happens := largest >= size_of(site), axis=1)
    return count / _PATHS, (largest * happens).sum(axis=1) / np.maximum(count, 1)


def ramps(site: Site, forecast: Forecast) -> Iterator[WeatherWarning]:
    """The likeliest windows, none of which shares a ramp with another in its direction."""
    if not (size_of(site) and forecast.quantiles and forecast.weather_run):
        return
    step, valid = forecast.step_seconds, forecast.valid_time
    lead_in, window = max(site.ramp_within // step, 1), WINDOW // step
    paths = _paths(forecast)
    for sign in (1, -1):
        probability, size = _ramp_probabilities(site, paths, step, sign)
        while probability[first := int(probability.argmax())] >= LEAST_PROBABILITY:
            yield WeatherWarning(
                name="ramp",
                start=valid[max(first - lead_in, 0)],
                end=valid[min(first + window, len(valid)) - 1],
                probability=round(float(probability[first]), 2),
                size=round(sign * float(size[first]) / site.capacity, 3),
            )
            probability[max(first - window - lead_in + 1, 0) : first + window + lead_in] = 0
