"""The interval that each value of radiation or precipitation covers, where a file does not say."""

import re
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, format_duration
from sunvane.readers.fields import converted
from sunvane.readers.settings import setting
from sunvane.weather.aliases import conversion
from sunvane.weather.catalogue import SUNLIGHT, describe
from sunvane.weather.resample import step_lengths

_RUNNING = SUNLIGHT | {"longwave_down", "cloud_cover"}
_BRIGHTEST = 1400  # W/m², about the irradiance above the atmosphere
_ICON_MEAN = re.compile(r"aswdi(r|fd)_s", re.I)  # DWD defines these as means since the run began
_GFS_MEAN = re.compile(r"(avg_)?s?dswrf", re.I)


class RawSeries(NamedTuple):
    """One variable of one run, as its file has it."""

    name: str  # the catalogue's
    column: str  # the file's
    unit: str | None
    issue: int
    end: Ints
    values: Floats  # time × place
    accumulated: bool = False  # the file says that the values are sums, but not since when


def window_starts(series: RawSeries, running_mean: int | None, notes: list[str]) -> Ints:
    """Where each value's interval starts. Raises InputError if only the user can tell."""
    name, end = series.name, series.end
    variable, steps = describe(name), step_lengths(end, HOUR)
    if running_mean and name in _RUNNING:
        notes.append(f"{name} is a running mean")
        if running_mean < steps.min():  # every third hour of hourly data, for instance
            return end - running_mean
        return np.asarray(end - np.maximum((end - series.issue - 1) % running_mean + 1, steps))
    if not variable or not variable.over_interval:
        return end
    amount = conversion(name, series.unit).amount
    if _is_total(series, steps) if amount else _is_mean_since_issue(series):
        notes.append(
            f"{name} is taken as {'accumulated' if amount else 'a mean'} since the issue time"
        )
        return np.full(len(end), series.issue)
    if amount and name in SUNLIGHT and steps.min() > HOUR:
        _check_step_sums(series, int(steps.min()), notes)
    if _GFS_MEAN.match(series.column):
        notes.append(f"if {name} restarts every 6 h, as in GFS, {setting('running_mean')} to 6h")
    return end - steps


def _is_total(series: RawSeries, steps: Ints) -> bool:
    """Sunlight in each step falls again by evening, so a series that never does is a total."""
    name, _, unit, issue, end, values, _ = series
    change, size = np.nan_to_num(np.diff(values, axis=0)), np.nanmax(values, initial=0)
    rises = (change > 0).any(axis=1).sum()
    if not unit or (change <= -1e-3 * size).any() or rises < (3 if name == "precipitation" else 1):
        return False
    # A few hours of a morning rise either way, unless they show how the total began.
    late, short = end[0] - steps[0] > issue, end[-1] - end[0] < 12 * HOUR
    brightest = np.nanmax(converted(name, unit, values, steps))
    if name in SUNLIGHT and late and short and brightest < _BRIGHTEST:
        raise InputError(
            f"{name} may be accumulated since the issue time, or over each step; "
            f"{setting('running_mean')} to run or to the step"
        )
    return True


def _is_mean_since_issue(series: RawSeries) -> bool:
    """Such a mean times its lead never falls, and stays level at night while the mean itself sinks."""
    lead = (series.end - series.issue)[:, None]
    if series.name not in SUNLIGHT or len(lead) < 2 or not np.nanmax(series.values, initial=0):
        return False
    change = np.diff(series.values * lead, axis=0)
    rounding = 1e-2 * np.nanmax(series.values) * lead[1:]
    if (change < -rounding).any():
        return False
    at_night = (np.abs(change) <= rounding) & (np.diff(series.values, axis=0) < 0)
    whole_day = np.ptp(lead) >= DAY - HOUR
    if whole_day and at_night.any(axis=1).sum() > 1 and np.nanmin(series.values[-2:]) > 0:
        return True
    if _ICON_MEAN.match(series.column):
        raise InputError(
            f"{series.column} may be a mean since the issue time, as ICON publishes it, or over each "
            f"step; {setting('running_mean')} to run (--running-mean run) or to the step"
        )
    return False


def _check_step_sums(series: RawSeries, step: int, notes: list[str]) -> None:
    """Sums that are hours apart may cover those hours, or one hour each, as those of ERA5 do."""
    hourly = converted(series.name, series.unit, series.values, np.full(len(series.end), HOUR))
    if not 0 < np.nanmax(hourly, initial=0) < _BRIGHTEST:
        return
    span, remedy = format_duration(step), setting("running_mean")
    if series.accumulated:
        raise InputError(
            f"{series.column} may be summed over the {span} between its times, or over one hour as "
            f"in ERA5; {remedy} to {span} or to 1h"
        )
    notes.append(
        f"assumed that {series.name} is summed over {span}; if over one hour, {remedy} to 1h"
    )
