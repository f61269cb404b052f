"""How much one day speaks for each kind of fault, against a baseline that does not adapt.

The baseline is the distribution of power given the forecast, from earlier days. Since it is
conditional, a windy or a cloudy week is no evidence of anything.

Witnesses add to that, where a site has them: its neighbours, its other weather sources, and the
source's own earlier run. Each is compared with the site in the same way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Cause, Fallback
from sunvane.models import plant
from sunvane.verification.drift.density import BINS, Axes, conditional

# The largest forecast and power, as a day holds them, and how many bins each is smoothed over.
_FORECAST = {"wind": (24.0, 1.2), "solar": (1.8, 2.5)}
_POWER = {"wind": (1.4, 0.9), "solar": (2.0, 1.3)}
_FEWEST_WITNESSED = {"wind": 20 * DAY, "solar": 4 * DAY}  # of steps that can tell
_INDEPENDENT = {"wind": 5 * HOUR, "solar": 3 * HOUR}  # errors last about this long
_MOST_IN_A_STEP = 3.0
_HIGH_SUN = 200  # W/m² of clear sky


class Fault(NamedTuple):
    cause: Cause
    text: str
    forecast: float = 1  # what it multiplies the forecast by
    power: float = 1
    caution: float = 1  # how many times the usual evidence it needs; large faults soon give that


NOISIER = Fault("weather-feed", "squared errors are piling up faster, without a clear bias")
SHIFTED = Fault("weather-feed", "the feed has sunlight at the wrong hours")
SCALED = (
    Fault("plant", "part of the plant seems to be lost", power=0.7),
    Fault("plant", "most of the plant seems to be lost", power=0.35, caution=1.5),
    Fault(
        "meter", "readings have become higher than the plant used to make", power=1.4, caution=1.3
    ),
    Fault("weather-feed", "the feed's values have become too high", forecast=1.3),
    Fault("weather-feed", "the feed's values have become too low", forecast=0.75, caution=1.3),
)
FAULTS = (*SCALED, NOISIER, SHIFTED)


# How much each counts. The area, which is the site and its neighbours as one plant, and the
# neighbours' power partly repeat what the site's own readings say.
WITNESSES = {
    "area": 0.7,
    "neighbours-weather": 1,
    "neighbours-power": 0.5,
    Fallback.OTHER_SOURCE: 1,
    "earlier-run": 1,
}
EARLIER = DAY  # how long before a step its earlier run was known


class Beside(NamedTuple):
    """What others say of a site's steps: irradiance or hub speed, and shares of capacity."""

    neighbours_forecast: Floats
    neighbours_power: Floats
    other_source: Floats
    earlier_run: Floats


class Day(NamedTuple):
    """The steps that can tell. For solar, forecasts and power are relative to a clear sky."""

    pairs: Floats  # forecast, power, and what a power of 1 is as a share of capacity
    in_the_dark: float  # the share of forecast sunlight that falls at night
    beside: Floats  # the columns of `Beside`; NaN where there is no such witness


def consensus(each: Sequence[Floats], steps: int) -> Floats:
    """The mean of several witnesses, where at least three in four have a value."""
    values = np.reshape(each, (len(each), steps))
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(
        np.nansum(values, axis=0) / np.where(count >= max(0.75 * len(each), 1), count, np.nan)
    )


def day_of(site: Site, ends: Ints, forecast: Floats, power: Floats, beside: Beside) -> Day:
    share, scale, dark = power / site.capacity / site.built_share(ends), np.ones(len(ends)), 0.0
    sky = scale
    if site.kind == "solar":
        clear, lit = sun.clear_sky(site, ends), np.nan_to_num(forecast)
        dark = float(lit[sun.night(site, ends)].sum() / (lit.sum() + 0.02 * clear.sum() + 1))
        scale = np.where(clear > _HIGH_SUN, plant.solar_share(site, ends, clear, {}) + 0.03, np.nan)
        sky = clear + 20
    beside = beside._replace(  # a run is no witness to itself
        earlier_run=np.where(beside.earlier_run == forecast, np.nan, beside.earlier_run)
    )
    pairs = np.column_stack([forecast / sky, share / scale, scale])
    telling = np.isfinite(pairs).all(axis=1)
    return Day(pairs[telling], dark, (np.array(beside) / [sky, scale, sky, sky]).T[telling])


def _axes(
    site: Site, given: dict[str, tuple[float, float]], outcome: dict[str, tuple[float, float]]
) -> Axes:
    (given_top, given_bins), (top, bins) = given[site.kind], outcome[site.kind]
    return Axes((given_top, top), (given_bins, bins))


def _testimony(site: Site, pairs: Floats, beside: Floats) -> list[tuple[Axes, Floats, Floats]]:
    """For each of WITNESSES: what is given, and the outcome that a fault would change."""
    (forecast, power, _), others = pairs.T, Beside(*beside.T)
    weather = _axes(site, _FORECAST, _FORECAST)
    return [
        (
            _axes(site, _FORECAST, _POWER),
            0.8 * others.neighbours_forecast + 0.2 * forecast,
            0.8 * others.neighbours_power + 0.2 * power,
        ),
        (weather, others.neighbours_forecast, forecast),
        (_axes(site, _POWER, _POWER), others.neighbours_power, power),
        (weather, others.other_source, forecast),
        (weather, others.earlier_run, forecast),
    ]


def _factors(witness: str, fault: Fault) -> tuple[float, float]:
    """What a fault does to what a witness gives, and to the outcome."""
    if witness == "area":  # a feed goes wrong for all its sites at once
        return fault.forecast, 1
    return 1, fault.power if witness == "neighbours-power" else fault.forecast


class Evidence(NamedTuple):
    ratios: Floats  # a log likelihood ratio for each of FAULTS
    support: Floats  # the same from each of WITNESSES, as witness × fault; NaN if one is silent
    measured: float  # sums over the day, as shares of capacity
    expected: float
    absolute: float


class Baseline:
    """How a site went with its forecasts and its witnesses on some earlier days."""

    def __init__(self, site: Site, days: Sequence[Day]) -> None:
        self._site, hours = site, site.step / HOUR
        self._usually_dark = float(np.mean([day.in_the_dark for day in days]))
        pairs = np.concatenate([day.pairs for day in days])
        forecast, power, _ = pairs.T
        self._axes = axes = _axes(site, _FORECAST, _POWER)
        sound = axes.density(forecast, power, hours)
        given, self._tables = conditional(sound), []
        for fault in SCALED:
            faulty = axes.density(forecast * fault.forecast, power * fault.power, hours)
            table = np.log(conditional(faulty) / given)
            # Wind can be strong for weeks, but no weather makes the sun brighter than on a clear day.
            if site.kind == "solar" and fault.forecast > 1:
                bright = (np.arange(BINS) + 0.5) * axes.tops[0] / BINS > np.median(forecast)
                table += (np.log(faulty.sum(axis=1) / sound.sum(axis=1)) * bright)[:, None]
            self._tables.append(table)
        levels = (np.arange(BINS) + 0.5) * axes.tops[1] / BINS
        self._mean = given @ levels
        self._variance = given @ levels**2 - self._mean**2

        self._witnessed: dict[tuple[int, int], Floats] = {}
        beside = np.concatenate([day.beside for day in days])
        for row, (axes, x, y) in enumerate(_testimony(site, pairs, beside)):
            x, y = x[known := np.isfinite(x + y)], y[known]
            if len(x) * site.step < _FEWEST_WITNESSED[site.kind]:
                continue
            given = conditional(axes.density(x, y, hours))
            for column, fault in enumerate(SCALED):
                if (factors := _factors([*WITNESSES][row], fault)) != (1, 1):
                    faulty = axes.density(x * factors[0], y * factors[1], hours)
                    self._witnessed[row, column] = np.log(conditional(faulty) / given)

    def _summed(self, ratios: Floats) -> Floats:
        each = np.clip(ratios, -_MOST_IN_A_STEP, _MOST_IN_A_STEP)
        return np.asarray(each.sum(axis=-1) * self._site.step / _INDEPENDENT[self._site.kind])

    def weigh(self, day: Day) -> Evidence:
        forecast, power, scale = day.pairs.T
        rows, columns = self._axes.cells(forecast, power)
        ratios = [table[rows, columns] for table in self._tables]
        # The slope of the cumulated squared error, against twice what such weather usually gives.
        ratios.append(((power - self._mean[rows]) ** 2 / self._variance[rows] / 2 - np.log(2)) / 2)
        shifted = 15.0 if day.in_the_dark > 3 * self._usually_dark + 0.01 else -10.0

        support = np.full((len(WITNESSES), len(FAULTS)), np.nan)
        testimony = _testimony(self._site, day.pairs, day.beside)
        for (row, column), table in self._witnessed.items():
            axes, x, y = testimony[row]
            if (known := np.isfinite(x + y)).any():
                support[row, column] = self._summed(table[axes.cells(x[known], y[known])])
        # The seasons move a whole area too, but never part a run from the one before it.
        support[0, np.isfinite(support[-1])] = np.nan
        measured, expected = power * scale, self._mean[rows] * scale
        return Evidence(
            np.append(self._summed(np.array(ratios)), shifted),
            support,
            measured.sum(),
            expected.sum(),
            np.abs(measured - expected).sum(),
        )
