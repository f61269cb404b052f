"""What `sunvane check` reports on one site's history: gaps, flags, clocks and unused drivers."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, MINUTE, format_duration, iso
from sunvane.messages.flags import Flag, flag_names
from sunvane.models.features import main_driver, predictors
from sunvane.models.history import SiteData, TimeSeries, WeatherRun
from sunvane.weather.aliases import likely_driver, not_used_as
from sunvane.weather.catalogue import FROM_CLOUD, drivers

# What is worth a look. These are rules of thumb, not fitted.
_MANY_FLAGGED = 0.05  # of the readings
_WEAK_CORRELATION = 0.4
_CLOCK_MISMATCH = {
    "solar": 45,
    "wind": 100,
}  # minutes; a wind forecast's timing is vaguer than the sun's
_LARGEST_SHIFT = 14 * HOUR  # the largest offset of any zone


class SurveyFinding(NamedTuple):
    topic: str
    text: str
    doubtful: bool = False


def _longest(times: Ints, step: int) -> str:
    starts = np.flatnonzero(np.diff(times, prepend=0) != step)
    lengths = np.diff(starts, append=len(times))
    return f"{lengths.max():,} from {iso(int(times[starts[lengths.argmax()]]))}"


def plausible_ghi(site: Site, ends: Ints, ghi: Floats) -> Mask:
    """Measured irradiance that the sun can explain, with room for bright cloud edges."""
    clear = np.maximum(sun.clear_sky(site, ends), sun.clear_sky(site, ends + site.step))
    return (ghi > -20) & (ghi <= 1.3 * clear + 50)


def lag(site: Site, readings: TimeSeries, runs: list[WeatherRun]) -> tuple[float, float] | None:
    """Seconds by which power trails the weather, and their correlation at that lag."""
    valid, driver = [], []
    for run in runs:
        columns = predictors(site, run.valid, run.values)
        valid.append(run.valid)
        driver.append(columns[main_driver(site, sorted(columns))])
    weather = TimeSeries().updated(np.concatenate(valid), np.concatenate(driver)).usable()
    shifts = np.arange(-_LARGEST_SHIFT, _LARGEST_SHIFT + 1, site.step)
    correlations = np.full(len(shifts), -1.0)
    for index, shift in enumerate(shifts.tolist()):
        power = readings.at(weather.time + shift)
        both = np.isfinite(power)
        if (
            both.sum() * site.step >= 3 * DAY
            and np.ptp(power[both])
            and np.ptp(weather.power[both])
        ):
            correlations[index] = np.corrcoef(power[both], weather.power[both])[0, 1]
    # Sunlight repeats each day, so of two similar peaks the nearer is meant.
    best = int(np.argmax(correlations - 0.002 * np.abs(shifts) / HOUR))
    if correlations[best] <= -1:
        return None
    # The peak of a parabola through the best shift and its neighbours.
    a, b, c = np.pad(correlations, 1, "edge")[best : best + 3]
    within = np.clip((a - c) / min(2 * (a - 2 * b + c), -1e-12), -0.5, 0.5)
    return float(shifts[best] + within * site.step), float(b)


def _readings(site: Site, records: SiteData) -> Iterator[SurveyFinding]:
    measured_ghi = records.readings.weather("ghi")
    readings = records.readings.final()
    flags, times = records.readings.latest_flags(), readings.usable().time
    expected = np.arange(times[0], times[-1] + 1, site.step)
    span = f"from {iso(int(times[0]))} to {iso(int(times[-1]))}"
    yield SurveyFinding(
        "readings", f"{len(times):,} {span}, covering {len(times) / len(expected):.1%}"
    )
    if len(missing := np.setdiff1d(expected, times)):
        yield SurveyFinding(
            "gaps", f"{len(missing):,} steps; the longest is {_longest(missing, site.step)}"
        )
    for flag in Flag:
        if len(flagged := readings.time[flags & flag != 0]):
            share = len(flagged) / len(times)
            text = f"{len(flagged):,} flagged ({share:.2%}); the longest stretch is {_longest(flagged, site.step)}"
            yield SurveyFinding(flag_names(flag)[0], text, share > _MANY_FLAGGED)
    highest = float(np.nanmax(readings.power))
    if above := int((readings.power > site.capacity).sum()):
        yield SurveyFinding(
            "capacity",
            f"{above:,} readings exceed it, up to {highest:g} {site.unit}",
            highest > 1.05 * site.capacity,
        )
    elif highest < 0.2 * site.capacity:
        yield SurveyFinding(
            "capacity",
            f"the highest reading is {highest:g} of {site.capacity:g} {site.unit}; is the unit right?",
            True,
        )
    if (
        site.kind == "solar"
        and len(measured_ghi)
        and (wrong := int((~plausible_ghi(site, measured_ghi.time, measured_ghi.power)).sum()))
    ):
        yield SurveyFinding(
            "measured ghi",
            f"{wrong:,} values are more than the sun can explain, "
            f"up to {measured_ghi.power.max():g} W/m²",
            wrong > 0.01 * len(measured_ghi),
        )


def _unused_drivers(site: Site, source: str, names: Collection[str]) -> Iterator[SurveyFinding]:
    """Variables that sound like the site's driver, but count only as extra predictors."""
    wanted = "ghi" if site.kind == "solar" else "speed_100m"
    lacking = FROM_CLOUD in names or not drivers(site.kind, names)
    for name in names:
        # Wind at another height may still be better than the wind that is used.
        if likely_driver(name) == wanted and (lacking or site.kind == "wind"):
            yield SurveyFinding(source, not_used_as(name, wanted), lacking)


def _weather(
    site: Site, source: str, runs: list[WeatherRun], readings: TimeSeries
) -> Iterator[SurveyFinding]:
    issues = np.unique([run.issue_time for run in runs])
    steps = np.array([len(run.valid) for run in runs])
    every = int(np.median(np.diff(issues))) if len(issues) > 1 else DAY
    reach = format_duration(int(np.median([run.valid[-1] - run.issue_time for run in runs])))
    span = f"from {iso(int(issues[0]))} to {iso(int(issues[-1]))}"
    yield SurveyFinding(
        source,
        f"{len(issues):,} runs {span}, every {format_duration(every)}, "
        f"out to {reach}: {', '.join(runs[-1].values)}",
    )
    absent = int(np.ptp(issues)) // every + 1 - len(issues)
    short = int((steps < np.median(steps)).sum())
    if absent > 0 or short:
        yield SurveyFinding(source, f"{max(absent, 0):,} runs are missing, and {short:,} are short")
    yield from _unused_drivers(site, source, runs[-1].values)
    best = lag(site, readings, runs)
    if best is None:
        yield SurveyFinding(
            "clocks",
            f"{source} and the readings share too little time to compare or to train on",
            True,
        )
        return
    minutes, correlation = round(best[0] / MINUTE), best[1]
    when = f"{abs(minutes)} min {'later' if minutes > 0 else 'earlier'}"
    text = f"power matches {source} best {when} (correlation {correlation:.2f})"
    advice = ""
    if abs(minutes) >= _CLOCK_MISMATCH[site.kind]:
        advice = "; the clocks disagree: check timezone and label"
    elif correlation < _WEAK_CORRELATION:
        advice = "; a weak match: check the site's place and column"
    yield SurveyFinding("clocks", text + advice, bool(advice))


def survey(site: Site, sources: tuple[str, ...], records: SiteData) -> Iterator[SurveyFinding]:
    if np.isfinite(records.readings.power).any():
        yield from _readings(site, records)
    else:
        yield SurveyFinding("readings", "none", True)
    for source in sources:
        if runs := [run for run in records.runs if run.source == source]:
            yield from _weather(site, source, runs, records.readings.as_of(2**62).usable())
        else:
            yield SurveyFinding(source, "no runs", True)
