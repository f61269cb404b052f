"""Ramp warnings, from scenarios of a forecast's available power."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from sunvane.arrays import Floats, Ints, Mask
from sunvane.desk.scenarios import mixing
from sunvane.messages import Forecast, Memory, WeatherWarning
from sunvane.scores.quantile import at_levels
from sunvane.site import Site
from sunvane.steps import Curve
from sunvane.times import HOUR

LEAST_PROBABILITY = 0.25
USUAL_SIZE = 0.4  # of capacity
WINDOW = 6 * HOUR  # a warning says that a ramp ends within so long a time
_PATHS = 200
# Where errors have not been measured, much of their width is doubt about the plant, which lasts.
_UNLEARNED = Memory(quick_hours=3, slow_hours=48, slow_share=0.6)
# Such steps have no course of their own, and scenarios of them would be all noise.
_BLIND = {"no-weather", "no-readings", "model-error", "suspect-weather", "few-analogs"}


def size_of(site: Site) -> float:
    """In the site's unit; 0 for no warnings. The sun makes a solar plant ramp twice a day."""
    usual = USUAL_SIZE * site.capacity if site.kind == "wind" else 0
    return usual if site.ramp_size is None else site.ramp_size


@lru_cache(maxsize=256)
def _ranks(memory: Memory, step: int, steps: int) -> Ints:
    """Step × path. Every forecast gets the same paths, so its warnings move only when it does."""
    noise = np.random.default_rng(0).standard_normal((_PATHS, steps))
    normal = noise @ mixing(memory, step * np.arange(steps))
    return np.asarray(normal.argsort(axis=0).argsort(axis=0).T, np.int16)


def moves(power: Floats, steps: int, sign: int) -> Floats:
    """At each step, the largest rise (or for a `sign` of -1, fall) since any of the `steps` before."""
    found = np.zeros(power.shape)
    for back in range(1, min(steps + 1, len(power))):
        found[back:] = np.fmax(found[back:], sign * (power[back:] - power[:-back]))
    return found


def chances(site: Site, forecast: Forecast, sign: int) -> tuple[Floats, Floats]:
    """For the window that begins with each step: the probability of a ramp, and its likely size."""
    curve, step = Curve.of(forecast), forecast.step_seconds
    blind: Mask = np.array([why in _BLIND for why in forecast.fallback]) | np.array(
        forecast.guessed or False
    )
    even = at_levels(curve.quantiles, curve.levels, (np.arange(_PATHS) + 0.5) / _PATHS)
    ranks = _ranks(forecast.memory or _UNLEARNED, step, len(even))
    paths = np.where(blind[:, None], np.nan, np.take_along_axis(even, ranks, axis=1))
    largest = each = moves(paths, max(site.ramp_within // step, 1), sign)
    for ahead in range(1, WINDOW // step):
        largest = np.vstack([np.maximum(largest[:-ahead], each[ahead:]), largest[-ahead:]])
    happens = largest >= size_of(site)
    return happens.mean(axis=1), (largest * happens).sum(axis=1) / np.maximum(
        happens.sum(axis=1), 1
    )


def ramps(site: Site, forecast: Forecast) -> Iterator[WeatherWarning]:
    """The likeliest windows, none of which shares a ramp with another in its direction."""
    if not (size_of(site) and forecast.quantiles and forecast.weather_run):
        return
    step, valid = forecast.step_seconds, forecast.valid_time
    lead_in, window = max(site.ramp_within // step, 1), WINDOW // step
    for sign in (1, -1):
        probability, size = chances(site, forecast, sign)
        while probability[first := int(probability.argmax())] >= LEAST_PROBABILITY:
            yield WeatherWarning(
                name="ramp",
                start=valid[max(first - lead_in, 0)],
                end=valid[min(first + window, len(valid)) - 1],
                probability=round(float(probability[first]), 2),
                size=round(sign * float(size[first]) / site.capacity, 3),
            )
            probability[max(first - window - lead_in + 1, 0) : first + window + lead_in] = 0
