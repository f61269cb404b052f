"""How much one day speaks for each kind of fault, against a baseline that does not adapt.

The baseline is the distribution of power given the forecast, from earlier days. Since it is
conditional, a windy or a cloudy week is no evidence of anything.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from sunvane import sun
from sunvane.arrays import Floats, Ints
from sunvane.history import Run
from sunvane.messages import Cause
from sunvane.models import features, plant
from sunvane.site import Site
from sunvane.times import HOUR

_BINS = 40
_TOPS = {
    "wind": (24.0, 1.4),
    "solar": (1.8, 2.0),
}  # of the forecast and of power, as a day holds them
_SMOOTHING = {"wind": (1.2, 0.9), "solar": (2.5, 1.3)}  # in bins
_INDEPENDENT = {"wind": 5 * HOUR, "solar": 3 * HOUR}  # errors last about this long
_MOST_IN_A_STEP = 3.0
_HIGH_SUN = 200  # W/m² of clear sky


class Fault(NamedTuple):
    cause: Cause
    text: str
    forecast: float = 1  # what it multiplies the forecast by
    power: float = 1


NOISIER = Fault("weather-feed", "squared errors are piling up faster, without a clear bias")
SHIFTED = Fault("weather-feed", "the feed has sunlight at the wrong hours")
SCALED = (
    Fault("plant", "part of the plant seems to be lost", power=0.7),
    Fault("plant", "most of the plant seems to be lost", power=0.35),
    Fault("meter", "readings have become higher than the plant used to make", power=1.4),
    Fault("weather-feed", "the feed's values have become too high", forecast=1.3),
    Fault("weather-feed", "the feed's values have become too low", forecast=0.75),
)
FAULTS = (*SCALED, NOISIER, SHIFTED)


class Day(NamedTuple):
    """The steps that can tell. For solar, both columns are relative to a clear sky."""

    pairs: Floats  # forecast, power, and what a power of 1 is as a share of capacity
    in_the_dark: float  # the share of forecast sunlight that falls at night


def driver(site: Site, run: Run) -> Floats:
    """A run's irradiance, or its wind speed at the hub."""
    found = run.values.get("ghi")
    if site.kind == "wind":
        found = plant.hub_speed(site, features.predictors(site, run.valid, run.values))
    return np.full(len(run.valid), np.nan) if found is None else found


def day_of(site: Site, ends: Ints, forecast: Floats, power: Floats) -> Day:
    share, scale, dark = power / site.capacity / site.built_share(ends), np.ones(len(ends)), 0.0
    if site.kind == "solar":
        clear, lit = sun.clear_sky(site, ends), np.nan_to_num(forecast)
        dark = float(lit[sun.night(site, ends)].sum() / (lit.sum() + 0.02 * clear.sum() + 1))
        scale = np.where(clear > _HIGH_SUN, plant.solar_share(site, ends, clear, {}) + 0.03, np.nan)
        forecast = forecast / (clear + 20)
    pairs = np.column_stack([forecast, share / scale, scale])
    return Day(pairs[np.isfinite(pairs).all(axis=1)], dark)


def _cells(site: Site, forecast: Floats, power: Floats) -> tuple[Ints, Ints]:
    rows, columns = (
        np.clip(v / top * _BINS, 0, _BINS - 1).astype(np.int64)
        for v, top in zip((forecast, power), _TOPS[site.kind], strict=True)
    )
    return rows, columns


def _density(site: Site, baseline: Floats, fault: Fault) -> Floats:
    """Of forecast and power together, had the baseline had that fault."""
    rows, columns = _cells(site, baseline[:, 0] * fault.forecast, baseline[:, 1] * fault.power)
    counts = np.bincount(rows * _BINS + columns, minlength=_BINS**2).reshape(_BINS, _BINS) * (
        site.step / HOUR
    )
    smooth = gaussian_filter(counts, _SMOOTHING[site.kind])
    # Anything can happen now and then, and nothing is known of a forecast that has never been seen.
    return np.asarray(smooth + (0.03 * smooth.sum(axis=1, keepdims=True) + 1) / _BINS)


class Evidence(NamedTuple):
    ratios: Floats  # a log likelihood ratio for each of FAULTS
    measured: float  # sums over the day, as shares of capacity
    expected: float
    absolute: float


def weigh(site: Site, baseline: Floats, usually_dark: float, day: Day) -> Evidence:
    forecast, power, scale = day.pairs.T
    rows, columns = _cells(site, forecast, power)
    sound = _density(site, baseline, NOISIER)
    given = sound / sound.sum(axis=1, keepdims=True)
    ratios = []
    for fault in SCALED:
        faulty = _density(site, baseline, fault)
        # Wind can be strong for weeks, but no weather makes the sun brighter than on a clear day.
        if site.kind == "solar" and fault.forecast > 1:
            seen = forecast > np.median(baseline[:, 0])
            rarity = np.log(faulty.sum(axis=1) / sound.sum(axis=1))[rows] * seen
        else:
            rarity = 0 * forecast
        ratios.append(
            np.log((faulty / faulty.sum(axis=1, keepdims=True) / given)[rows, columns]) + rarity
        )

    # The slope of the cumulated squared error, against twice what such weather usually gives.
    levels = (np.arange(_BINS) + 0.5) * _TOPS[site.kind][1] / _BINS
    mean = given @ levels
    variance = given @ levels**2 - mean**2
    ratios.append(((power - mean[rows]) ** 2 / variance[rows] / 2 - np.log(2)) / 2)

    summed = (
        np.clip(ratios, -_MOST_IN_A_STEP, _MOST_IN_A_STEP).sum(axis=1)
        * site.step
        / _INDEPENDENT[site.kind]
    )
    shifted = 10.0 if day.in_the_dark > 3 * usually_dark + 0.01 else -10.0
    measured, expected = power * scale, mean[rows] * scale
    return Evidence(
        np.append(summed, shifted),
        measured.sum(),
        expected.sum(),
        np.abs(measured - expected).sum(),
    )
