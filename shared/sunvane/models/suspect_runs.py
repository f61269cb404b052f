"""Runs that cannot be weather: a feed that has frozen, or has changed its unit."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import features, plant
from sunvane.models.base import ForecastContext, Learned
from sunvane.models.history import TimeSeries, WeatherRun
from sunvane.weather.catalogue import height_of

# These were chosen on the public data before the test periods.
_FLAT_FOR = 18 * HOUR
# Knots are 1.94 times m/s. Sound runs that follow the same course differ by far less.
_JUMP, _MIN_OVERLAP, _MIN_DIFFERENCE = 1.7, 12 * HOUR, 3.0  # a factor, a time, and m/s
_SAME_COURSE = 0.45  # how far two runs may differ once one is rescaled, as a share of their mean
_MAX_REVISION = 3.0  # a factor by which no forecast is revised, but km/h is 3.6 times m/s
# Five days of wind, over its long-run mean, stay from 0.38 to 2.0 in the public sets' first years.
_LEVEL_SPAN, _LEVELS = 5 * DAY, (0.33, 2.3)
_CLEARNESS = (0.01, 2.0)  # a whole run's irradiance, over that of a clear sky
_MIN_CLEAR_SKY = 2000 * HOUR  # J/m² in a run, below which that ratio means little
_MIN_EVIDENCE, _CLEAR_POWER = 4 * HOUR, 0.2  # readings count from this time and share of capacity
_CERTAIN_STORM, _MIN_RUNNING = 1.25, 0.8  # of cut-out; the share of such steps with power
_STILL_HIGH = 1.5  # the lower quartile of the wind since then, over the training mean


def flat(site: Site, run: WeatherRun) -> Mask:
    """The steps of a run that lie in a long stretch of one wind or irradiance. Darkness is none."""
    driver = plant.driver(site, run)
    changed = np.diff(driver, prepend=np.nan) != 0
    if changed.all():
        return np.zeros(len(driver), bool)
    for name in filter(height_of, run.values if site.kind == "wind" else ()):
        changed |= np.abs(np.diff(run.values[name], prepend=np.nan)) > 0
    lengths = np.diff(np.flatnonzero(changed), append=len(driver))
    long = np.repeat(lengths * site.step >= _FLAT_FOR, lengths)
    return long & (driver > 0) if site.kind == "solar" else long


def frozen(site: Site, runs: list[WeatherRun]) -> list[WeatherRun]:
    """Of one source's runs, those that repeat the one before under new times, or hold a value of it."""
    repeats = []
    for (before, old), (run, new) in pairwise((run, plant.driver(site, run)) for run in runs):
        if run.valid[0] == before.valid[0]:
            continue
        held = new[0] == new[-1] and new[0] in old and flat(site, run).all()
        if (held or new.tobytes() == old.tobytes()) and (new > 0).any():
            repeats.append(run)
    return repeats


class Rescaled(NamedTuple):
    runs: list[WeatherRun]
    may_be_storm: bool = False  # they may also be right, and tell of wind that earlier runs missed


def rescaled(learned: Learned, context: ForecastContext, runs: list[WeatherRun]) -> Rescaled:
    """Of one source's runs, those whose values seem to be in another unit than the model learned."""
    site = context.site
    if site.kind == "solar":
        # Older runs are looked at only if they would be needed.
        sound = (
            n for n, run in enumerate(reversed(runs)) if not _implausible_irradiance(site, run)
        )
        return Rescaled(runs[len(runs) - next(sound, len(runs)) :])
    names = learned["names"].tolist()
    name = features.main_driver(site, names)
    runs = [run for run in runs if name in run.speeds]
    if not runs:
        return Rescaled([])
    trained = float(learned["x_mean"][names.index(name)])
    suspects, factor, jumped = [], 1.0, 1.0
    for before, run in pairwise(runs):
        key = "jump", run.source, run.issue_time, name, trained, factor
        jump = partial(_jump, site, before, run, name, trained, factor)
        factor *= context.memo.get(key, (site, before, run), jump)
        if not 1 / _JUMP < factor < _JUMP:
            suspects.append(run)
            jumped = factor
    if suspects:
        refuted = _refuted(context, suspects, jumped)
        undecided = refuted is None and 1 < jumped < _MAX_REVISION
        return Rescaled([] if refuted is False else suspects, undecided)
    latest, median = context.memo.get(
        ("level", runs[0].source, name), (site, *runs), partial(_level, site, runs, name)
    )
    level = 1.0 if median is None else median / trained
    if not _LEVELS[0] < level < _LEVELS[1] and _refuted(context, runs, level) is not False:
        return Rescaled(runs)
    return Rescaled(_false_storm_runs(learned, context, runs, latest, trained))


def _level(site: Site, runs: list[WeatherRun], name: str) -> tuple[TimeSeries, np.float64 | None]:
    """Each time's newest speed, and if they are enough, their median, which a storm does not lift."""
    times = np.concatenate([run.valid for run in runs])
    speeds = TimeSeries(times, np.concatenate([run.speeds[name] for run in runs])).usable()
    latest = TimeSeries().updated(speeds.time, speeds.power)
    enough = len(latest) * site.step >= _LEVEL_SPAN and not flat(site, runs[-1]).any()
    return latest, np.median(latest.power) if enough else None


def _refuted(context: ForecastContext, runs: list[WeatherRun], factor: float) -> bool | None:
    """Whether readings fit these runs better once `factor` is taken out; None if it is too early to say."""
    site = context.site
    speed = TimeSeries().updated(
        np.concatenate([run.valid for run in runs]),
        np.concatenate([plant.driver(site, run) for run in runs]),
    )
    measured = context.history.readings.at(speed.time) / site.capacity
    speeds = np.array([speed.power, speed.power / max(factor, 1e-3)])
    power = plant.wind_share(site, speeds, plant.STANDARD_DENSITY) * (speeds < site.cut_out_speed)
    as_given, corrected = np.abs(power - measured)
    gains = (as_given - corrected)[np.abs(as_given - corrected) > _CLEAR_POWER]
    return bool(gains.mean() > 0) if len(gains) * site.step >= _MIN_EVIDENCE else None


def _implausible_irradiance(site: Site, run: WeatherRun) -> bool:
    ghi = plant.driver(site, run)
    clear = sun.clear_sky(site, run.valid)[np.isfinite(ghi)].sum()
    if clear * site.step <= _MIN_CLEAR_SKY:
        return False
    return not _CLEARNESS[0] < np.nansum(ghi) / clear < _CLEARNESS[1]


def _jump(
    site: Site,
    earlier: WeatherRun,
    run: WeatherRun,
    name: str,
    trained: float,
    earlier_factor: float,
) -> float:
    """The factor between two runs that follow one course at quite different levels; or else 1."""
    old, new = (TimeSeries(each.valid, each.speeds[name]).usable() for each in (earlier, run))
    before = old.at(new.time)
    before, after = before[shared := np.isfinite(before)], new.power[shared]
    if len(before) * site.step < _MIN_OVERLAP or not (before.any() and after.any()):
        return 1
    factor = float(after.sum() / before.sum())
    if 1 / _JUMP < factor < _JUMP or not (np.ptp(before) and np.ptp(after)):
        return 1
    # A change of unit scales the standard deviation too.
    if not 1 / _JUMP < after.std() / before.std() / factor < _JUMP:
        return 1
    if abs(after.mean() - before.mean()) < _MIN_DIFFERENCE:
        return 1
    # Of the two, the one nearer to what the model learned is taken to be right.
    away = abs(np.log(after.mean() / trained)) > abs(np.log(before.mean() / trained))
    if np.std(after / factor - before) > _SAME_COURSE * before.mean() or not (
        away or earlier_factor != 1
    ):
        return 1
    return factor


def _false_storm_runs(
    learned: Learned,
    context: ForecastContext,
    runs: list[WeatherRun],
    speed: TimeSeries,
    trained: float,
) -> list[WeatherRun]:
    """The runs since the feed began to show storms that the farm runs straight through."""
    site, scale = context.site, learned.get("storm_scale", (1,))[0]
    stormy = speed.time[scale * speed.power > _CERTAIN_STORM * site.cut_out_speed]
    power = context.history.readings.at(stormy)
    stormy, ran = (
        stormy[np.isfinite(power)],
        power[np.isfinite(power)] > _CLEAR_POWER * site.capacity,
    )
    if len(ran) * site.step < _MIN_EVIDENCE or ran.mean() < _MIN_RUNNING:
        return []
    if np.quantile(speed.power[speed.time >= stormy[0]], 0.25) < _STILL_HIGH * trained:
        return []  # it has been back to usual winds since, so that was one bad forecast
    return [run for run in runs if run.valid[-1] >= stormy[0]]
