"""From the rows of exports to mean power over intervals: counters, energy, sums and other steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.errors import InputError, shown
from sunvane.core.times import HOUR, format_duration, iso
from sunvane.messages.flags import PARTS_MISSING
from sunvane.readers.export import Entry, Export, Part
from sunvane.readers.settings import ExportFormat, setting
from sunvane.weather.resample import step_lengths

_COUNTER_WORDS = re.compile(
    r"tot|lifetime|counter|cumul|kumul|z[äa]e?hler|meter ?reading|register", re.I
)


@dataclass(frozen=True)
class Intervals:
    end: Ints
    length: Ints  # 0 for a lone reading of unknown length
    watts: Floats
    measured: dict[str, Floats] = field(default_factory=dict)

    def where(self, keep: "np.ndarray") -> "Intervals":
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
        sound = self.where(self.length <= 1.5 * step)
        start, end = sound.end - np.maximum(sound.length, 1), sound.end
        # A reading lies in at most three steps.
        ends = (start // step + np.arange(1, 4)[:, None]) * step
        overlap = np.maximum(np.minimum(end, ends) - np.maximum(start, ends - step), 0)
        unique, index = np.unique(ends.ravel(), return_inverse=True)

        def mean(values: Floats) -> Floats:
            covered = np.bincount(index, (overlap * np.isfinite(values)).ravel())
            total = np.bincount(index, (overlap * np.nan_to_num(values)).ravel())
            enough = covered >= min_coverage * step - 1e-6
            return np.where(enough, total / np.maximum(covered, 1), np.nan)

        found = Intervals(
            unique,
            np.full(len(unique), step),
            mean(sound.watts),
            {n: mean(v) for n, v in sound.measured.items()},
        )
        return found.where(np.isfinite(found.watts))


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


def _ordered(entries: list[Entry], splitter: str | None) -> list[Entry]:
    by_time: dict[int, Entry] = {}
    for entry in entries:
        earlier = by_time.setdefault(entry.time, entry)
        if earlier.value != earlier.value:
            by_time[entry.time] = entry
        elif entry.value == entry.value and entry.value != earlier.value:
            hint = f" to {shown(splitter)}" if splitter else ""
            raise InputError(
                f"{earlier.place} and {entry.place} give different values for {iso(entry.time)}; "
                f"to add up turbines or inverters, {setting('sum_by')}{hint}, or pick rows with where"
            )
    return [by_time[time] for time in sorted(by_time)]


def _lengths(ends: Ints) -> Ints:
    """How long each reading is. Among regular ones, even gaps that follow each other are holes."""
    lengths = step_lengths(ends, 0)
    if len(gaps := np.diff(ends)) < 4:
        return lengths
    around = sliding_window_view(np.pad(gaps, 4, "reflect"), 9)
    usual = np.sort(around)[:, 4]
    regular = (around == usual[:, None]).sum(axis=1) > 4
    mended = np.where(regular, np.minimum(lengths[1:], usual), lengths[1:])
    return np.append(mended[0], mended)


def _is_counter(time: Ints, values: Floats, heading: str, ranged: bool) -> bool:
    """Energy that only rises, but for a fall to near nothing now and then, is a counter.

    Each interval's energy can rise for some hours too. `ranged` rows state their own intervals.
    """
    change, named = np.diff(values), bool(_COUNTER_WORDS.search(heading))
    rises, falls = change[change > 0], np.flatnonzero(change < 0)
    if not len(rises):
        return named and not len(falls) and not ranged
    resets = values[falls + 1] <= 0.2 * values[falls]
    if (~resets).sum() > 0.02 * len(rises) or len(falls) > len(rises) / 2:
        return False
    level = np.median(values[values != 0]) / np.median(rises)  # in rises
    if len(rises) >= max(24, 4 * len(falls)) and (level >= 200 or np.ptp(time) > 12 * HOUR):
        return True
    if not ranged and (named or level >= 1000 or (level >= 20 and len(rises) >= 8)):
        return True
    if (len(rises) < 8 and (ranged or level < 5)) or (ranged and level < 20):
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
    sound = (rise >= 0) & (gaps <= 1.5 * _lengths(time)[1:])
    if not sound.all():
        notes.append(
            f"left out {(~sound).sum()} intervals in which the counter was reset or not read"
        )
    return Intervals(time[1:], gaps, rise * HOUR / gaps).where(sound)


def _series(entries: list[Entry], export: Export, how: ExportFormat, notes: list[str]) -> Intervals:
    time, values = ints([e.time for e in entries]), floats([e.value for e in entries])
    present = np.isfinite(values)
    if how.counter and not export.energy:
        raise InputError(f"a counter needs a unit of energy; {setting('unit')}")
    counter, stated = how.counter, ints([entry.length for entry in entries])
    if export.energy and counter is None:
        ranged = 0 < stated.max() < 23 * HOUR  # a counter may be read once for each date
        counter = _is_counter(time[present], values[present], export.heading, ranged)
    if counter:
        if present.sum() < 2:
            raise InputError("a counter needs two readings in one file or message")
        notes.append("the energy is a running total, so its steps give the power")
        return _from_counter(time[present], values[present], notes)

    label = export.label if stated.any() else how.label or export.label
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
    length = np.full(len(time), how.interval) if how.interval else length
    if not length.all() and (export.energy or label == "start"):
        raise InputError(
            f"one reading does not show how long its interval is; {setting('interval')}"
        )
    if export.energy:
        notes.append("the energy is that of each interval")
    names = {name for entry in entries for name in entry.measured}
    return Intervals(
        time + length if label == "start" else time,
        length,
        values * HOUR / length if export.energy else values,
        {name: floats([e.measured.get(name) for e in entries]) for name in sorted(names)},
    ).where(present)


def _summed(
    named: dict[Part, Intervals],
    wanted: int,
    least: int,
    notes: list[str],
    short: list[Shortfall],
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
    present = (
        {name: set(part.end.tolist()) for name, part in named.items()}
        if (count < least).any()
        else {}
    )
    for end, watts in zip(ends[count < least].tolist(), total[count < least].tolist(), strict=True):
        silent = [
            shown(name.group or f"column {name.column + 1}")
            for name, own in present.items()
            if end not in own
        ]
        short.append(Shortfall(end, watts, len(parts) - len(silent), wanted, silent))
    return Intervals(ends, length, total * np.where(scaled, wanted / count, 1), measured).where(
        count >= least
    )


def _has_values(export: Export) -> bool:
    return any(np.isfinite(entry.value) for own in export.series.values() for entry in own)


def power_of(
    exports: Sequence[Export],
    how: ExportFormat,
    notes: list[str],
    short: list[Shortfall] | None = None,
) -> Intervals:
    """The power in some exports of one plant. Counters and sums run on from one file to the next.

    `short` gets the intervals that are left out for want of a part.
    """
    series: dict[Part, list[Entry]] = {}
    # A file without values shows no unit.
    filled = [export for export in exports if _has_values(export)] or exports
    if len({export.energy for export in filled}) > 1:
        raise InputError(f"some files hold power and some energy; {setting('column')}")
    for export in exports:
        for name, entries in export.series.items():
            series.setdefault(name, []).extend(entries)
    said: list[str] = []
    parts = [
        _series(_ordered(own, filled[0].splitter), filled[0], how, said) for own in series.values()
    ]
    notes += dict.fromkeys(said)
    if not any(len(part.end) for part in parts):
        return Intervals(ints([]), ints([]), floats([]))
    wanted = how.parts or len(parts)
    if wanted == len(parts) == 1:
        return parts[0]
    named, least = dict(zip(series, parts, strict=True)), min(how.min_parts or wanted, wanted)
    return _summed(named, wanted, least, notes, [] if short is None else short)
