"""One day's log likelihood ratio for each kind of fault, against a baseline that does not adapt.

The baseline is the distribution of power given the forecast, from earlier days. Since it is
conditional, a windy or a cloudy week is no evidence of a fault.

Cross-checks add evidence, where a site has them: its neighbours, its other weather sources, and the
source's own earlier run. Each is compared with the site in the same way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Cause
from sunvane.models import plant
from sunvane.verification.drift.density import Axis, conditional, joint_density

# For wind, hub speed in m/s and power over capacity. For solar, both are relative to a clear sky.
_FORECAST_AXIS = {"wind": Axis(24.0, 1.2), "solar": Axis(1.8, 2.5)}
_POWER_AXIS = {"wind": Axis(1.4, 0.9), "solar": Axis(2.0, 1.3)}
_MIN_CROSS_CHECK_DATA = {"wind": 20 * DAY, "solar": 4 * DAY}  # of usable steps in the baseline
_ERROR_DURATION = {"wind": 5 * HOUR, "solar": 3 * HOUR}  # this much counts as one observation
_MAX_LOG_RATIO = 3.0  # of one step, so that an outlier cannot decide
_MIN_COMPLETE_SHARE = 0.75  # of the neighbours or sources, for their mean to count
_AREA_NEIGHBOURS, _AREA_SITE = 0.8, 0.2  # their weights in the area's mean
_MIN_CLEAR_SKY = 200  # W/m²; steps with a lower sun are not used
_GHI_OFFSET, _POWER_OFFSET = 20, 0.03  # added to clear-sky divisors: W/m², and share of capacity
_DULL_DAY = 0.02  # of the clear-sky sum, added to the divisor of the night share
# A feed looks shifted in time if its night share exceeds factor × the usual one + margin.
_NIGHT_FACTOR, _NIGHT_MARGIN = 3, 0.01
_SHIFTED_LOG_RATIO, _UNSHIFTED_LOG_RATIO = 15.0, -10.0


class Fault(NamedTuple):
    cause: Cause
    text: str
    forecast: float = 1  # the factor by which it changes the forecast
    power: float = 1  # and the power
    caution: float = 1  # how many times the usual evidence it needs; large faults soon give that


_SCALING_FAULTS = (
    Fault("plant", "part of the plant seems to be lost", power=0.7),
    Fault("plant", "most of the plant seems to be lost", power=0.35, caution=1.5),
    Fault(
        "meter", "readings have become higher than the plant used to make", power=1.4, caution=1.3
    ),
    Fault("weather-feed", "the feed's values have become too high", forecast=1.3),
    Fault("weather-feed", "the feed's values have become too low", forecast=0.75, caution=1.3),
)
FAULTS = (  # the state refers to them by position
    *_SCALING_FAULTS,
    Fault("weather-feed", "squared errors are piling up faster, without a clear bias"),
    Fault("weather-feed", "the feed has sunlight at the wrong hours"),
)

# The area is the site and its neighbours as one plant. It and the neighbours' power count less,
# because they partly repeat the evidence of the site's own readings.
CROSS_CHECK_WEIGHTS = {
    "area": 0.7,
    "neighbours-weather": 1,
    "neighbours-power": 0.5,
    "other-source": 1,
    "earlier-run": 1,
}
EARLIER_RUN_LEAD = DAY  # the earlier run of a step was known at least this long before it


class CrossChecks(NamedTuple):
    """Other values for a site's steps: irradiance or hub speed, and power over capacity."""

    neighbours_forecast: Floats
    neighbours_power: Floats
    other_source: Floats
    earlier_run: Floats


class DaySample(NamedTuple):
    """A day's usable steps. For solar, forecasts and power are relative to a clear sky."""

    pairs: Floats  # columns: forecast, power, and the share of capacity that a power of 1 means
    night_share: float  # of the forecast irradiance, the share that falls at night
    cross_checks: Floats  # the columns of `CrossChecks`; NaN where the site has no such value


def consensus(series: Sequence[Floats], steps: int) -> Floats:
    """The mean of several series, at the steps where most of them have a value."""
    values = np.reshape(series, (len(series), steps))
    count = np.isfinite(values).sum(axis=0)
    enough = count >= max(_MIN_COMPLETE_SHARE * len(series), 1)
    return np.asarray(np.nansum(values, axis=0) / np.where(enough, count, np.nan))


def day_sample(
    site: Site, ends: Ints, forecast: Floats, power: Floats, checks: CrossChecks
) -> DaySample:
    share, night_share = power / site.capacity / site.built_share(ends), 0.0
    sky = scale = np.ones(len(ends))
    if site.kind == "solar":
        clear, ghi = sun.clear_sky(site, ends), np.nan_to_num(forecast)
        at_night = ghi[sun.night(site, ends)].sum()
        night_share = float(at_night / (ghi.sum() + _DULL_DAY * clear.sum() + 1))
        clear_power = plant.solar_share(site, ends, clear, {}) + _POWER_OFFSET
        sky, scale = clear + _GHI_OFFSET, np.where(clear > _MIN_CLEAR_SKY, clear_power, np.nan)
    # Where no newer run has come, the earlier run is the forecast itself and checks nothing.
    earlier_run = np.where(checks.earlier_run == forecast, np.nan, checks.earlier_run)
    scaled = np.array(checks._replace(earlier_run=earlier_run)) / [sky, scale, sky, sky]
    pairs = np.column_stack([forecast / sky, share / scale, scale])
    usable = np.isfinite(pairs).all(axis=1)
    return DaySample(pairs[usable], night_share, scaled.T[usable])


def _cross_check_pairs(
    site: Site, pairs: Floats, cross_checks: Floats
) -> dict[str, tuple[tuple[Axis, Axis], Floats, Floats]]:
    """For each cross-check: the axes, the given x, and the y that depends on it, where both exist."""
    (forecast, power, _), checks = pairs.T, CrossChecks(*cross_checks.T)
    weather_axis, power_axis = _FORECAST_AXIS[site.kind], _POWER_AXIS[site.kind]
    series = {
        "area": (
            (weather_axis, power_axis),
            _AREA_NEIGHBOURS * checks.neighbours_forecast + _AREA_SITE * forecast,
            _AREA_NEIGHBOURS * checks.neighbours_power + _AREA_SITE * power,
        ),
        "neighbours-weather": ((weather_axis, weather_axis), checks.neighbours_forecast, forecast),
        "neighbours-power": ((power_axis, power_axis), checks.neighbours_power, power),
        "other-source": ((weather_axis, weather_axis), checks.other_source, forecast),
        "earlier-run": ((weather_axis, weather_axis), checks.earlier_run, forecast),
    }
    return {
        name: (axes, x[both], y[both])
        for name, (axes, x, y) in series.items()
        if (both := np.isfinite(x + y)).any()
    }


def _factors(cross_check: str, fault: Fault) -> tuple[float, float]:
    """The factors by which a fault changes a cross-check's x and y."""
    if cross_check == "area":  # a feed goes wrong for all its sites at once
        return fault.forecast, 1
    return 1, fault.power if cross_check == "neighbours-power" else fault.forecast


class Evidence(NamedTuple):
    ratios: Floats  # a log likelihood ratio for each of FAULTS
    support: list[dict[str, float]]  # for each of FAULTS, the same from the cross-checks that apply
    measured: float  # this and the next two are sums over the day, as shares of capacity
    expected: float
    absolute_error: float


class Baseline:
    """How a site's power, forecasts and cross-checks were related on some earlier days."""

    def __init__(self, site: Site, days: Sequence[DaySample]) -> None:
        self._site, hours = site, site.step / HOUR
        self._night_share = float(np.mean([day.night_share for day in days]))
        pairs = np.concatenate([day.pairs for day in days])
        forecast, power, _ = pairs.T
        axes = _FORECAST_AXIS[site.kind], _POWER_AXIS[site.kind]
        normal, self._log_ratios = joint_density(axes, forecast, power, hours), []
        for fault in _SCALING_FAULTS:
            faulty = joint_density(axes, forecast * fault.forecast, power * fault.power, hours)
            table = np.log(conditional(faulty) / conditional(normal))
            # Wind can be strong for weeks, but no weather makes the sun brighter than on a clear day.
            if site.kind == "solar" and fault.forecast > 1:
                bright = axes[0].centres() > np.median(forecast)
                table += (np.log(faulty.sum(axis=1) / normal.sum(axis=1)) * bright)[:, None]
            self._log_ratios.append(table)
        self._mean = conditional(normal) @ axes[1].centres()
        self._variance = conditional(normal) @ axes[1].centres() ** 2 - self._mean**2

        self._check_log_ratios: dict[tuple[str, int], Floats] = {}  # by cross-check and fault
        cross_checks = np.concatenate([day.cross_checks for day in days])
        for name, (axes, x, y) in _cross_check_pairs(site, pairs, cross_checks).items():
            if len(x) * site.step < _MIN_CROSS_CHECK_DATA[site.kind]:
                continue
            usual = conditional(joint_density(axes, x, y, hours))
            for number, fault in enumerate(_SCALING_FAULTS):
                if (factors := _factors(name, fault)) != (1, 1):
                    faulty = joint_density(axes, x * factors[0], y * factors[1], hours)
                    self._check_log_ratios[name, number] = np.log(conditional(faulty) / usual)

    def _day_total(self, log_ratios: Floats) -> float:
        total = np.clip(log_ratios, -_MAX_LOG_RATIO, _MAX_LOG_RATIO).sum()
        return float(total * self._site.step / _ERROR_DURATION[self._site.kind])

    def evidence(self, day: DaySample) -> Evidence:
        forecast, power, scale = day.pairs.T
        rows = _FORECAST_AXIS[self._site.kind].bins(forecast)
        columns = _POWER_AXIS[self._site.kind].bins(power)
        by_step = [table[rows, columns] for table in self._log_ratios]
        # Normal errors with twice the variance that such weather usually gives, against the usual.
        by_step.append(((power - self._mean[rows]) ** 2 / self._variance[rows] / 2 - np.log(2)) / 2)
        shifted = day.night_share > _NIGHT_FACTOR * self._night_share + _NIGHT_MARGIN
        shift_ratio = _SHIFTED_LOG_RATIO if shifted else _UNSHIFTED_LOG_RATIO

        support: list[dict[str, float]] = [{} for _ in FAULTS]
        checks = _cross_check_pairs(self._site, day.pairs, day.cross_checks)
        for (name, number), table in self._check_log_ratios.items():
            if name in checks:
                (x_axis, y_axis), x, y = checks[name]
                support[number][name] = self._day_total(table[x_axis.bins(x), y_axis.bins(y)])
        # The seasons can shift a whole area, but never one run against the run before it.
        for by_check in support:
            if "earlier-run" in by_check:
                by_check.pop("area", None)
        measured, expected = power * scale, self._mean[rows] * scale
        ratios = np.array([*map(self._day_total, by_step), shift_ratio])
        absolute_error = np.abs(measured - expected).sum()
        return Evidence(ratios, support, measured.sum(), expected.sum(), absolute_error)
