"""From the rows of exports to mean power over intervals: counters, energy, sums and other steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sunvane.core.arrays import Floats, Ints, Mask, floats, ints
from sunvane.core.errors import InputError, shown
from sunvane.core.times import HOUR, format_duration, iso
from sunvane.messages.flags import PARTS_MISSING
from sunvane.readers.export import Export, ExportRow, SeriesKey
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import BadRow, is_systematic
from sunvane.weather.resample import step_lengths

_COUNTER_WORDS = re.compile(
    r"tot|lifetime|counter|cumul|kumul|z[äa]e?hler|meter ?reading|register", re.I
)
_RESET_SHARE = 0.2  # a counter that falls to this share of its value has been reset
_STRAY_FALLS = 0.02  # other falls that a counter may have, for each rise
_JITTER = 1.5  # times its usual length, up to which an interval is late rather than a hole


@dataclass(frozen=True)
class Intervals:
    """Mean power, and what else was measured, over intervals."""

    end: Ints
    length: Ints  # 0 for a lone reading of unknown length
    watts: Floats
    measured: dict[str, Floats] = field(default_factory=dict)

    def where(self, keep: Mask) -> "Intervals":
        measured = {name: column[keep] for name, column in self.measured.items()}
        return Intervals(self.end[keep], self.length[keep], self.watts[keep], measured)

    def on_step(self, step: int, min_coverage: float) -> "Intervals":
        """Means over each step, weighted by overlap, where enough of the step is covered."""
        if not len(self.end):
            return self
        if (usual := int(np.median(self.length))) > step:
            raise InputError(
                f"its readings cover {format_duration(usual)} each, "
                f"which is too coarse for a step of {format_duration(step)}"
            )
        fine = self.where(self.length <= _JITTER * step)
        start, end = fine.end - np.maximum(fine.length, 1), fine.end
        # A reading lies in at most three steps.
        ends = (start // step + np.arange(1, 4)[:, None]) * step
        overlap = np.maximum(np.minimum(end, ends) - np.maximum(start, ends - step), 0)
        unique, index = np.unique(ends.ravel(), return_inverse=True)

        def mean(values: Floats) -> Floats:
            covered = np.bincount(index, (overlap * np.isfinite(values)).ravel())
            total = np.bincount(index, (overlap * np.nan_to_num(values)).ravel())
            enough = covered >= min_coverage * step - 1e-6
            return np.where(enough, total / np.maximum(covered, 1), np.nan)

        measured = {name: mean(values) for name, values in fine.measured.items()}
        means = Intervals(unique, np.full(len(unique), step), mean(fine.watts), measured)
        return means.where(np.isfinite(means.watts))


class Shortfall(NamedTuple):
    """An interval that too few of a plant's turbines or inverters report."""

    end: int
    watts: float
    reporting: int
    wanted: int
    silent: list[str]  # those that report at other times

    def reason(self) -> str:
        named = f" ({', '.join(self.silent[:5])} is silent)" if self.silent else ""
        return (
            f"only {self.reporting} of {self.wanted} parts report for the interval that ends "
            f"{iso(self.end)}{named}; to scale up from them, {setting('min_parts')}"
        )


def _ordered(rows: list[ExportRow], group_column: str | None, bad: list[BadRow]) -> list[ExportRow]:
    """One row for each time. Rows that contradict each other are both left out."""
    by_time: dict[int, list[ExportRow]] = {}
    for row in rows:
        by_time.setdefault(row.time, []).append(row)
    ordered, repeated = [], sum(len(same) > 1 for same in by_time.values())
    for time, same in sorted(by_time.items()):
        filled = [row for row in same if row.value == row.value] or same[:1]
        if other := next((row for row in filled[1:] if row.value != filled[0].value), None):
            hint = f" to {shown(group_column)}" if group_column else ""
            reason = (
                f"{filled[0].place} and {other.place} give different values for {iso(time)}; to add "
                f"up turbines or inverters, {setting('sum_by')}{hint}, or pick rows with where"
            )
            if is_systematic(repeated, len(by_time)):
                raise InputError(reason)
            bad += [BadRow(row.place, reason, f"{iso(time)},{row.value}") for row in filled]
        ordered.append(filled[0]._replace(value=np.nan) if other else filled[0])
    return ordered


def _lengths(ends: Ints) -> Ints:
    """How long each reading is. Amid regular readings, even consecutive long gaps are holes."""
    lengths = step_lengths(ends, 0)
    if len(gaps := np.diff(ends)) < 4:
        return lengths
    around = sliding_window_view(np.pad(gaps, 4, "reflect"), 9)
    usual = np.sort(around)[:, 4]
    regular = (around == usual[:, None]).sum(axis=1) > 4
    capped = np.where(regular, np.minimum(lengths[1:], usual), lengths[1:])
    return np.append(capped[0], capped)


def _is_counter(time: Ints, values: Floats, heading: str, has_intervals: bool) -> bool:
    """Whether energy is a running total: it only rises, apart from an occasional reset.

    The energy of each interval can rise for some hours too, so a short series needs more evidence:
    its heading, or a level far above its rises. The thresholds are rules of thumb, not fitted.
    `has_intervals` says that the rows state their own intervals, which a counter's seldom do.
    """
    change, named = np.diff(values), bool(_COUNTER_WORDS.search(heading))
    rises, falls = change[change > 0], np.flatnonzero(change < 0)
    if not len(rises):
        return named and not len(falls) and not has_intervals
    resets = values[falls + 1] <= _RESET_SHARE * values[falls]
    if (~resets).sum() > _STRAY_FALLS * len(rises) or len(falls) > len(rises) / 2:
        return False
    level = np.median(values[values != 0]) / np.median(rises)  # in typical rises
    if len(rises) >= max(24, 4 * len(falls)) and (level >= 200 or np.ptp(time) > 12 * HOUR):
        return True
    if not has_intervals and (named or level >= 1000 or (level >= 20 and len(rises) >= 8)):
        return True
    if (len(rises) < 8 and (has_intervals or level < 5)) or (has_intervals and level < 20):
        return False
    raise InputError(
        f"{shown(heading)} may be a running total or each interval's energy; "
        f"{setting('counter')} to say which"
    )


def _from_counter(time: Ints, total: Floats, notes: list[str]) -> Intervals:
    # Some loggers write 0 for "no reading", and then carry on where they were.
    nonzero = np.flatnonzero(total)
    for gap in np.flatnonzero(np.diff(nonzero) > 1):
        before, after = nonzero[gap : gap + 2]
        if total[after] >= total[before]:
            total[before + 1 : after] = np.nan
    if len(nonzero) > 2 and total[nonzero[0]] > 100 * np.abs(np.diff(total[nonzero])).max():
        total[: nonzero[0]] = np.nan
    time, total = time[np.isfinite(total)], total[np.isfinite(total)]
    gaps, rise = np.diff(time), np.diff(total)
    valid = (rise >= 0) & (gaps <= _JITTER * _lengths(time)[1:])
    if not valid.all():
        notes.append(
            f"left out {(~valid).sum()} intervals in which the counter was reset or not read"
        )
    return Intervals(time[1:], gaps, rise * HOUR / gaps).where(valid)


def _series(
    rows: list[ExportRow], export: Export, settings: ExportFormat, notes: list[str]
) -> Intervals:
    time, values = ints([e.time for e in rows]), floats([e.value for e in rows])
    present = np.isfinite(values)
    if settings.counter and not export.energy:
        raise InputError(f"a counter needs a unit of energy; {setting('unit')}")
    counter, stated = settings.counter, ints([row.length for row in rows])
    if export.energy and counter is None:
        has_intervals = 0 < stated.max() < 23 * HOUR  # a counter may be read once for each date
        counter = _is_counter(time[present], values[present], export.heading, has_intervals)
    if counter:
        if present.sum() < 2:
            raise InputError("a counter needs two readings in one file or message")
        notes.append("the energy is a running total, so its steps give the power")
        return _from_counter(time[present], values[present], notes)

    label = export.label if stated.any() else settings.label or export.label
    notes.append(
        f"stamps mark the {label} of each interval"
        if label
        else f"assumed that stamps mark the end of each interval; if not, {setting('label')}"
    )
    if label == "start":
        length = _lengths(-time[::-1])[::-1]
        room = np.diff(time, append=2**62)
        length = np.where((stated > 0) & (stated <= room), stated, length)
    else:
        length = _lengths(time)
    length = np.full(len(time), settings.interval) if settings.interval else length
    if not length.all() and (export.energy or label == "start"):
        raise InputError(
            f"one reading does not show how long its interval is; {setting('interval')}"
        )
    if export.energy:
        notes.append("the energy is that of each interval")
    names = {name for row in rows for name in row.measured}
    return Intervals(
        time + length if label == "start" else time,
        length,
        values * HOUR / length if export.energy else values,
        {name: floats([e.measured.get(name) for e in rows]) for name in sorted(names)},
    ).where(present)


def _summed(
    named: dict[SeriesKey, Intervals],
    wanted: int,
    least: int,
    notes: list[str],
    shortfalls: list[Shortfall],
) -> Intervals:
    """A missing turbine would look like less wind, so an interval that lacks one is scaled up or left out."""
    parts = list(named.values())
    if len(parts) > wanted:
        raise InputError(f"it has {len(parts)} series to add up, but parts is {wanted}")
    ends, first, index, count = np.unique(
        np.concatenate([part.end for part in parts]),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    length = np.concatenate([part.length for part in parts])[first]
    total = np.bincount(index, np.concatenate([part.watts for part in parts])).astype(float)
    measured = {}
    for name in {name for part in parts for name in part.measured}:
        values = np.concatenate([p.measured.get(name, np.full(len(p.end), np.nan)) for p in parts])
        known = np.bincount(index, np.isfinite(values))
        measured[name] = np.bincount(index, np.nan_to_num(values)) / np.where(known, known, np.nan)
    notes.append(
        f"added up {wanted} series, and left out {(count < least).sum()} intervals that lack some"
    )
    if (scaled := (count >= least) & (count < wanted)).any():
        notes.append(f"scaled up {scaled.sum()} intervals from the series that they have")
        measured[PARTS_MISSING] = np.where(scaled, wanted - count, np.nan)
    present = {
        key: set(np.intersect1d(part.end, ends[count < least])) for key, part in named.items()
    }
    for end, watts in zip(ends[count < least].tolist(), total[count < least].tolist(), strict=True):
        silent = [
            shown(name.group or f"column {name.column + 1}")
            for name, times in present.items()
            if end not in times
        ]
        shortfalls.append(Shortfall(end, watts, len(parts) - len(silent), wanted, silent))
    total *= np.where(scaled, wanted / count, 1)
    return Intervals(ends, length, total, measured).where(count >= least)


def _has_values(export: Export) -> bool:
    return any(np.isfinite(row.value) for rows in export.series.values() for row in rows)


def power_of(
    exports: Sequence[Export],
    settings: ExportFormat,
    notes: list[str],
    shortfalls: list[Shortfall] | None = None,
    bad: list[BadRow] | None = None,
) -> Intervals:
    """The power in some exports of one plant. Counters and sums run on from one file to the next.

    `short` gets the intervals that are left out for want of a part, and `bad` the rows
    that contradict each other.
    """
    series: dict[SeriesKey, list[ExportRow]] = {}
    # A file without values shows no unit.
    filled = [export for export in exports if _has_values(export)] or exports
    if len({export.energy for export in filled}) > 1:
        raise InputError(f"some files hold power and some energy; {setting('column')}")
    for export in exports:
        for name, rows in export.series.items():
            series.setdefault(name, []).extend(rows)
    series_notes: list[str] = []
    bad = [] if bad is None else bad
    parts = [
        _series(_ordered(rows, filled[0].group_column, bad), filled[0], settings, series_notes)
        for rows in series.values()
    ]
    notes += dict.fromkeys(series_notes)
    if not any(len(part.end) for part in parts):
        return Intervals(ints([]), ints([]), floats([]))
    wanted = settings.parts or len(parts)
    if wanted == len(parts) == 1:
        return parts[0]
    named, least = dict(zip(series, parts, strict=True)), min(settings.min_parts or wanted, wanted)
    return _summed(named, wanted, least, notes, [] if shortfalls is None else shortfalls)
