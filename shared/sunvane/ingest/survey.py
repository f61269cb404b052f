"""What a person should know of one site's history before trusting forecasts from it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, MINUTE, format_duration, iso
from sunvane.messages.flags import Flag, flag_names
from sunvane.models.features import main_driver, predictors
from sunvane.models.history import SiteData, TimeSeries, WeatherRun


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
    shifts = np.arange(-14 * HOUR, 14 * HOUR + 1, site.step)
    found = np.full(len(shifts), -1.0)
    for index, shift in enumerate(shifts.tolist()):
        power = readings.at(weather.time + shift)
        both = np.isfinite(power)
        if (
            both.sum() * site.step >= 3 * DAY
            and np.ptp(power[both])
            and np.ptp(weather.power[both])
        ):
            found[index] = np.corrcoef(power[both], weather.power[both])[0, 1]
    # Sunlight repeats each day, so of two like peaks the nearer is meant.
    best = int(np.argmax(found - 0.002 * np.abs(shifts) / HOUR))
    if found[best] <= -1:
        return None
    a, b, c = np.pad(found, 1, "edge")[best : best + 3]
    within = np.clip((a - c) / min(2 * (a - 2 * b + c), -1e-12), -0.5, 0.5)
    return float(shifts[best] + within * site.step), float(b)


def _readings(site: Site, records: SiteData) -> Iterator[SurveyFinding]:
    measured_ghi = records.ledger.weather("ghi")
    every = records.ledger.as_of(2**62, keep_flagged=True)
    flags, times = records.ledger.latest_flags(), every.usable().time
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
        if len(flagged := every.time[flags & flag != 0]):
            share = len(flagged) / len(times)
            text = f"{len(flagged):,} flagged ({share:.2%}); the longest stretch is {_longest(flagged, site.step)}"
            yield SurveyFinding(flag_names(flag)[0], text, share > 0.05)
    highest = float(np.nanmax(every.power))
    if over := int((every.power > site.capacity).sum()):
        yield SurveyFinding(
            "capacity",
            f"{over:,} readings exceed it, up to {highest:g} {site.unit}",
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


def _weather(
    site: Site, source: str, runs: list[WeatherRun], readings: TimeSeries
) -> Iterator[SurveyFinding]:
    issues, steps = (
        np.unique([run.issue_time for run in runs]),
        np.array([len(run.valid) for run in runs]),
    )
    every = int(np.median(np.diff(issues))) if len(issues) > 1 else DAY
    reach = format_duration(int(np.median([run.valid[-1] - run.issue_time for run in runs])))
    span = f"from {iso(int(issues[0]))} to {iso(int(issues[-1]))}"
    yield SurveyFinding(
        source,
        f"{len(issues):,} runs {span}, every {format_duration(every)}, "
        f"out to {reach}: {', '.join(runs[-1].values)}",
    )
    absent, short = (
        int(np.ptp(issues)) // every + 1 - len(issues),
        int((steps < np.median(steps)).sum()),
    )
    if absent > 0 or short:
        yield SurveyFinding(source, f"{max(absent, 0):,} runs are missing, and {short:,} are short")
    found = lag(site, readings, runs)
    if found is None:
        yield SurveyFinding(
            "clocks",
            f"{source} and the readings share too little time to compare or to train on",
            True,
        )
        return
    minutes, correlation = round(found[0] / MINUTE), found[1]
    # A wind forecast's timing is vaguer than the sun's.
    mismatched = abs(minutes) >= (45 if site.kind == "solar" else 100)
    when = f"{abs(minutes)} min {'later' if minutes > 0 else 'earlier'}"
    text = f"power matches {source} best {when} (correlation {correlation:.2f})"
    advice = (
        "; the clocks disagree: check timezone and label"
        if mismatched
        else "; a weak match: check the site's place and column"
        if correlation < 0.4
        else ""
    )
    yield SurveyFinding("clocks", text + advice, bool(advice))


def survey(site: Site, sources: tuple[str, ...], records: SiteData) -> Iterator[SurveyFinding]:
    if np.isfinite(records.ledger.power).any():
        yield from _readings(site, records)
    else:
        yield SurveyFinding("readings", "none", True)
    for source in sources:
        if runs := [run for run in records.runs if run.source == source]:
            yield from _weather(site, source, runs, records.ledger.as_of(2**62).usable())
        else:
            yield SurveyFinding(source, "no runs", True)
