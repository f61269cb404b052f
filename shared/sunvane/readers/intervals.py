"""From the rows of exports to mean power over intervals: counters, energy, sums and other steps."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sunvane.arrays import Floats, Ints, floats, ints
from sunvane.errors import InputError, shown
from sunvane.readers.export import Entry, Export
from sunvane.readers.settings import ExportFormat, setting
from sunvane.times import HOUR, format_duration, iso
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
        first = (start // step + 1) * step
        ends, weights = np.concatenate([first + k * step for k in range(3)]), []
        for k in range(3):
            weights.append(
                np.maximum(
                    np.minimum(end, first + k * step) - np.maximum(start, first + (k - 1) * step), 0
                )
            )
        unique, index = np.unique(ends, return_inverse=True)

        def mean(values: Floats) -> Floats:
            weight = np.concatenate(weights) * np.isfinite(np.tile(values, 3))
            covered = np.bincount(index, weight)
            total = np.bincount(index, weight * np.nan_to_num(np.tile(values, 3)))
            return np.where(
                covered >= min_coverage * step - 1e-6, total / np.maximum(covered, 1), np.nan
            )

        found = Intervals(
            unique,
            np.full(len(unique), step),
            mean(sound.watts),
            {n: mean(v) for n, v in sound.measured.items()},
        )
        return found.where(np.isfinite(found.watts))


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


def _is_counter(values: Floats, heading: str) -> bool:
    """Energy that only rises, but for a fall to near nothing now and then, is a counter."""
    change = np.diff(values)
    rises, falls = change[change > 0], np.flatnonzero(change < 0)
    resets = values[falls + 1] <= 0.2 * values[falls]
    if not len(rises):
        return bool(_COUNTER_WORDS.search(heading)) and not len(falls)
    level = np.median(values[values != 0]) / np.median(rises)
    if (~resets).sum() > 0.02 * len(rises) or len(falls) > len(rises) / 2:
        return False
    if level >= 20 or len(rises) >= max(24, 4 * len(falls)) or _COUNTER_WORDS.search(heading):
        return True
    if level < 5 and len(rises) < 8:
        return False
    raise InputError(
        f"{shown(heading)} may be a running total or each interval's energy; {setting('counter')} to say which"
    )


def _from_counter(time: Ints, total: Floats, notes: list[str]) -> Intervals:
    # Some loggers write 0 for "no reading", and then carry on where they were.
    nonzero = np.flatnonzero(total)
    for before, after in zip(
        nonzero[:-1][np.diff(nonzero) > 1], nonzero[1:][np.diff(nonzero) > 1], strict=True
    ):
        if total[after] >= total[before]:
            total[before + 1 : after] = np.nan
    if len(nonzero) > 2 and total[nonzero[0]] > 100 * np.abs(np.diff(total[nonzero])).max():
        total[: nonzero[0]] = np.nan
    time, total = time[np.isfinite(total)], total[np.isfinite(total)]
    gaps, rise = np.diff(time), np.diff(total)
    sound = (rise >= 0) & (gaps <= 1.5 * step_lengths(time, 0)[1:])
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
    if export.energy and (
        _is_counter(values[present], export.heading) if how.counter is None else how.counter
    ):
        if present.sum() < 2:
            raise InputError("a counter needs two readings in one file or message")
        notes.append("the energy is a running total, so its steps give the power")
        return _from_counter(time[present], values[present], notes)

    label = export.label if any(e.length for e in entries) else how.label or export.label
    notes.append(
        f"stamps mark the {label} of each interval"
        if label
        else f"assumed that stamps mark the end of each interval; if not, {setting('label')}"
    )
    if label == "start":
        length = step_lengths(-time[::-1], 0)[::-1] if len(time) > 1 else np.zeros(1, np.int64)
        stated, room = ints([e.length for e in entries]), np.diff(time, append=2**62)
        length = np.where((stated > 0) & (stated <= room), stated, length)
    else:
        length = step_lengths(time, 0)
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


def _summed(parts: list[Intervals], wanted: int, notes: list[str]) -> Intervals:
    """Only intervals that every part reports, since a missing turbine would look like less wind."""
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
        f"added up {wanted} series, and left out {(count < wanted).sum()} intervals that lack some"
    )
    return Intervals(ends, length, total, measured).where(count == wanted)


def power_of(exports: Sequence[Export], how: ExportFormat, notes: list[str]) -> Intervals:
    """The power in some exports of one plant. Counters and sums run on from one file to the next."""
    series: dict[Hashable, list[Entry]] = {}
    for export in exports:
        if export.series and export.energy != exports[0].energy:
            raise InputError(f"some files hold power and some energy; {setting('column')}")
        for name, entries in export.series.items():
            series.setdefault(name, []).extend(entries)
    said: list[str] = []
    parts = [
        _series(_ordered(e, exports[0].splitter), exports[0], how, said) for e in series.values()
    ]
    notes += dict.fromkeys(said)
    if not any(len(part.end) for part in parts):
        return Intervals(ints([]), ints([]), floats([]))
    wanted = how.parts or len(parts)
    return parts[0] if wanted == len(parts) == 1 else _summed(parts, wanted, notes)
