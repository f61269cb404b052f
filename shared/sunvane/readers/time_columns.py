"""Which columns of an export hold its times, and what they say of each row."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, format_duration
from sunvane.readers.cells import is_number
from sunvane.readers.layout import HOUR_NAME, PERIOD_NAME, TIME_WORDS, Layout
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import Cells
from sunvane.readers.stamps import (
    Stamp,
    clock_span,
    clock_zone,
    counted_stamp,
    span_of,
    unix_stamp,
)
from sunvane.readers.zones import zone_in

Span = tuple[Stamp, Stamp | None]
_START = re.compile(r"(?<![a-z])(start|begin|from|von|anfang|d[ée]but|van\b)", re.I)
_END = re.compile(r"(?<![a-z])(end|to\b|until|bis\b|fin\b|tot\b|eind)", re.I)


class Times(NamedTuple):
    spans: list[Span | None]  # by row
    sources: list[int]  # the columns that they came from, with that of the dates first
    columns: list[int]  # all that hold times
    label: str | None  # what the file says that its stamps are
    dates_alone: bool = False


class _Columns:
    """The columns that look like times, by kind."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.names = [re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name) for name in layout.names]
        self.samples = [layout.sample(i)[:40] for i in range(len(self.names))]
        named = set(self.called(TIME_WORDS.search))
        stamped, numeric = self._mostly(span_of), set(self._mostly(is_number))
        self.written = [i for i in stamped if i in named or i not in numeric]
        self.counted = [i for i in self._mostly(counted_stamp) if i in named]
        self.clocks = self._mostly(clock_span)
        self.dated = self.written or self.counted or stamped or self._mostly(unix_stamp)[:1]

    def _mostly(self, test: Callable[[object], object]) -> list[int]:
        return [
            i
            for i, cells in enumerate(self.samples)
            if cells and sum(bool(test(cell)) for cell in cells) >= len(cells) / 2
        ]

    def called(self, match: Callable[[str], object]) -> list[int]:
        return [i for i, name in enumerate(self.names) if match(name)]

    def merit(self, column: int) -> tuple[bool, ...]:
        """Best is one that varies, has a time of day and a zone, and starts the interval."""
        name, cells = self.names[column], self.samples[column]
        span = next(filter(None, map(span_of, cells)), None)
        return (
            len(set(map(str, cells))) > 1 or bool(self.clocks),
            not span or span[0].seconds is not None,
            bool(zone_in(name) or (span and span[0].zone)),
            bool(_START.search(name)),
        )

    def spans(self, column: int) -> list[Span | None]:
        cells = self.layout.cells(column)
        if column in self.written:
            return [span_of(cell) for cell in cells]
        stamps = map(counted_stamp, cells)
        return [(s, None) if s else span_of(c) for s, c in zip(stamps, cells, strict=True)]

    def times_of_day(self, column: int) -> Cells:
        """With AM or PM, if those stand in the next column."""
        cells, beside = self.layout.cells(column), self.samples[column + 1 : column + 2]
        halves = {str(cell).strip().upper() for sample in beside for cell in sample}
        if halves and halves <= {"AM", "PM"}:
            return [f"{a} {b}" for a, b in zip(cells, self.layout.cells(column + 1), strict=True)]
        return cells

    def ending(self, start: int, others: list[int]) -> int | None:
        """The column that ends the intervals: by its name, or since the next row starts there."""
        name, starts = self.names[start], self.layout.cells(start)[1:41]
        may_start = _START.search(name) or (start in self.clocks and not _END.search(name))
        for column in others:
            # Local time can be just one row ahead of UTC.
            if column == start or _clock_named(name) != _clock_named(self.names[column]):
                continue
            if may_start and _END.search(self.names[column]):
                return column
            pairs = list(zip(self.layout.cells(column), starts, strict=False))
            if len(set(map(str, starts))) > 1 and sum(a == b for a, b in pairs) > len(pairs) / 2:
                return column
        return None


def _clock_named(name: str) -> list[str]:
    return re.findall(r"utc|gmt|lo[ck]al", name.lower())


def _at(day: Span | None, start: int, end: int | None, elapsed: bool = False) -> Span | None:
    if day is None:
        return None
    first = day[0]._replace(seconds=start, elapsed=elapsed)
    return first, None if end is None else first._replace(seconds=end)


def _with_clocks(days: list[Span | None], starts: Cells, ends: Cells | None) -> list[Span | None]:
    spans: list[Span | None] = []
    for row, (day, cell) in enumerate(zip(days, starts, strict=True)):
        if day is None or (clock := clock_span(cell)) is None:
            spans.append(None)
            continue
        start, end = clock
        if ends and (until := clock_span(ends[row])):
            end = until[0] if until[0] > start else until[0] + DAY
        zoned = day[0]._replace(zone=clock_zone(cell) or day[0].zone)
        spans.append(_at((zoned, None), start, end))
    return _closed_at_midnight(spans)


def _closed_at_midnight(spans: list[Span | None]) -> list[Span | None]:
    """Where a date's times rise and then finish with 00:00, that is the end of the day."""
    clocks = defaultdict(list)
    for span in filter(None, spans):
        clocks[span[0].date].append(span[0].seconds or 0)
    closed = {date for date, own in clocks.items() if not own[-1] and 0 < own[0] < max(own)}
    return [
        _at(s, DAY, None) if s and s[0].date in closed and not (s[0].seconds or s[1]) else s
        for s in spans
    ]


def _ordinals(cells: Cells) -> list[int | None]:
    texts = (str(cell).strip().removesuffix(".0") for cell in cells)
    return [int(text) if text.isdecimal() and len(text) < 4 else None for text in texts]


def _with_hours(days: list[Span | None], cells: Cells) -> list[Span | None]:
    """Hours 0 to 23 are times. Hours from 1 name their end, or count through a day of 23 or 25."""
    hours = [None if hour is None or hour > 25 else hour for hour in _ordinals(cells)]
    pairs = list(zip(days, hours, strict=True))
    if 0 in hours or 24 not in hours:
        return [None if h is None or h > 24 else _at(day, h * HOUR, None) for day, h in pairs]
    seen = defaultdict(set)
    for day, hour in pairs:
        if day and hour:
            seen[day[0].date].add(hour)
    counted = {date for date, own in seen.items() if 25 in own or own == set(range(1, 24))}
    return [
        _at(day, (hour - 1) * HOUR, hour * HOUR, day[0].date in counted) if day and hour else None
        for day, hour in pairs
    ]


def _period_length(name: str, most: int, dates: int) -> int:
    """From the highest number of a day, which has an hour more or less when the clocks change."""
    for length in (HOUR, 1800, 900, 600, 300):
        # The first 24 periods of one day could be of any length.
        if most * length in (DAY - HOUR, DAY, DAY + HOUR) and (length < HOUR or dates > 1):
            return length
    raise InputError(f"how long is each {shown(name)}? {setting('interval')}")


def _with_periods(
    days: list[Span | None], cells: Cells, name: str, length: int | None, notes: list[str]
) -> list[Span | None]:
    """Periods of a day, counted from 1 at midnight."""
    periods = _ordinals(cells)
    if 0 in periods:
        raise InputError(f"{shown(name)} has a 0, but the periods of a day are counted from 1")
    dates = {day[0].date for day in days if day}
    length = length or _period_length(name, max(filter(None, periods), default=0), len(dates))
    notes.append(f"{shown(name)} counts periods of {format_duration(length)} from midnight")
    return [
        _at(day, (period - 1) * length, period * length, elapsed=True) if period else None
        for day, period in zip(days, periods, strict=True)
    ]


def _are_days(spans: list[Span | None], name: str, how: ExportFormat) -> bool:
    """Whether dates stand for whole days. Rows that share one midnight are no sign of that."""
    if how.label == "end" or how.interval or _END.search(name):
        return False
    stamps = {span[0] for span in spans if span}
    return len(stamps) > 1 or any(stamp.seconds is None for stamp in stamps)


def find_times(layout: Layout, how: ExportFormat, notes: list[str]) -> Times:
    found = _Columns(layout)
    if how.time_column:
        [main] = layout.find(how.time_column, "time_column")
    elif found.dated:
        main = max(found.dated, key=found.merit)
    else:
        raise InputError(f"no column holds times; {setting('time_column')}")
    spans, second, dates_alone = found.spans(main), main, False
    hours = found.called(HOUR_NAME.fullmatch)
    periods = [i for i in found.called(PERIOD_NAME.fullmatch) if any(_ordinals(found.samples[i]))]
    if any(span[0].seconds or span[1] for span in spans if span):
        if (last := found.ending(main, found.dated)) is not None:
            pairs = zip(spans, found.spans(last), strict=True)
            spans = [(a[0], b[0] if b else None) if a else None for a, b in pairs]
    elif found.clocks:
        second = max(found.clocks, key=lambda i: bool(_START.search(found.names[i])))
        last = found.ending(second, found.clocks)
        ends = None if last is None else found.times_of_day(last)
        spans = _with_clocks(spans, found.times_of_day(second), ends)
    elif hours:
        second = hours[0]
        spans = _with_hours(spans, layout.cells(second))
    elif periods:
        second = periods[0]
        name = layout.names[second]
        spans = _with_periods(spans, layout.cells(second), name, how.interval, notes)
    elif dates_alone := _are_days(spans, found.names[main], how):
        spans = [_at(span, 0, DAY) for span in spans]
    label = "end" if _END.search(found.names[second]) else None
    if any(span[1] for span in spans if span) or _START.search(found.names[second]):
        label = "start"
    sources = [main] if second == main else [main, second]
    columns = [*sources, *found.dated, *found.counted, *found.clocks]
    return Times(spans, sources, list(dict.fromkeys(columns)), label, dates_alone)
