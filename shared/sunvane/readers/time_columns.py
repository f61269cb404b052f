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
from sunvane.readers.stamps import Stamp, clock_span, clock_zone, numeric_stamp, span_of, unix_stamp
from sunvane.readers.zones import zone_in

Span = tuple[Stamp, Stamp | None]
_START = re.compile(r"(?<![a-z])(start|begin|from|von|anfang|d[ée]but|van\b)", re.I)
_END = re.compile(r"(?<![a-z])(end|to\b|until|bis\b|fin\b|tot\b|eind)", re.I)


class TimeColumns(NamedTuple):
    spans: list[Span | None]  # by row
    sources: list[int]  # the columns that they came from, with that of the dates first
    columns: list[int]  # all that hold times
    label: str | None  # "start" or "end", if the file says which its stamps mark
    dates_alone: bool = False


class _Candidates:
    """The columns that look like times, by kind."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.names = [re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name) for name in layout.names]
        self.samples = [layout.sample(i)[:40] for i in range(len(self.names))]
        named = set(self.named_like(TIME_WORDS.search))
        stamped, numeric = self._mostly(span_of), set(self._mostly(is_number))
        self.written = [i for i in stamped if i in named or i not in numeric]
        self.numeric = [i for i in self._mostly(numeric_stamp) if i in named]
        self.clocks = self._mostly(clock_span)
        self.dated = self.written or self.numeric or stamped or self._mostly(unix_stamp)[:1]

    def _mostly(self, test: Callable[[object], object]) -> list[int]:
        return [
            i
            for i, cells in enumerate(self.samples)
            if cells and sum(bool(test(cell)) for cell in cells) >= len(cells) / 2
        ]

    def named_like(self, match: Callable[[str], object]) -> list[int]:
        return [i for i, name in enumerate(self.names) if match(name)]

    def preference(self, column: int) -> tuple[bool, ...]:
        """The best column varies, has a time of day and a zone, and starts the interval."""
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
        stamps = map(numeric_stamp, cells)
        return [(s, None) if s else span_of(c) for s, c in zip(stamps, cells, strict=True)]

    def times_of_day(self, column: int) -> Cells:
        """With AM or PM, if those stand in the next column."""
        cells, beside = self.layout.cells(column), self.samples[column + 1 : column + 2]
        halves = {str(cell).strip().upper() for sample in beside for cell in sample}
        if halves and halves <= {"AM", "PM"}:
            return [f"{a} {b}" for a, b in zip(cells, self.layout.cells(column + 1), strict=True)]
        return cells

    def end_column(self, start: int, others: list[int]) -> int | None:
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
    closed = {
        date
        for date, seconds in clocks.items()
        if not seconds[-1] and 0 < seconds[0] < max(seconds)
    }
    return [
        _at(s, DAY, None) if s and s[0].date in closed and not (s[0].seconds or s[1]) else s
        for s in spans
    ]


def _ordinals(cells: Cells) -> list[int | None]:
    texts = (str(cell).strip().removesuffix(".0") for cell in cells)
    return [int(text) if text.isdecimal() and len(text) < 4 else None for text in texts]


def _with_hours(days: list[Span | None], cells: Cells) -> list[Span | None]:
    """Hours 0 to 23 are clock times. Hours 1 to 24 are hours ending, or elapsed on a day of 23 or 25."""
    hours = [None if hour is None or hour > 25 else hour for hour in _ordinals(cells)]
    pairs = list(zip(days, hours, strict=True))
    if 0 in hours or 24 not in hours:
        return [None if h is None or h > 24 else _at(day, h * HOUR, None) for day, h in pairs]
    seen = defaultdict(set)
    for day, hour in pairs:
        if day and hour:
            seen[day[0].date].add(hour)
    elapsed = {
        date for date, numbers in seen.items() if 25 in numbers or numbers == set(range(1, 24))
    }
    return [
        _at(day, (hour - 1) * HOUR, hour * HOUR, day[0].date in elapsed) if day and hour else None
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


def _are_days(spans: list[Span | None], name: str, settings: ExportFormat) -> bool:
    """Whether dates stand for whole days. Rows that share one midnight are no sign of that."""
    if settings.label == "end" or settings.interval or _END.search(name):
        return False
    stamps = {span[0] for span in spans if span}
    return len(stamps) > 1 or any(stamp.seconds is None for stamp in stamps)


def find_times(layout: Layout, settings: ExportFormat, notes: list[str]) -> TimeColumns:
    candidates = _Candidates(layout)
    if settings.time_column:
        [main] = layout.find(settings.time_column, "time_column")
    elif candidates.dated:
        main = max(candidates.dated, key=candidates.preference)
    else:
        raise InputError(f"no column holds times; {setting('time_column')}")
    spans, clock_column, dates_alone = candidates.spans(main), main, False
    hours = candidates.named_like(HOUR_NAME.fullmatch)
    periods = [
        i
        for i in candidates.named_like(PERIOD_NAME.fullmatch)
        if any(_ordinals(candidates.samples[i]))
    ]
    if any(span[0].seconds or span[1] for span in spans if span):
        if (end := candidates.end_column(main, candidates.dated)) is not None:
            pairs = zip(spans, candidates.spans(end), strict=True)
            spans = [(a[0], b[0] if b else None) if a else None for a, b in pairs]
    elif candidates.clocks:
        clock_column = max(
            candidates.clocks, key=lambda i: bool(_START.search(candidates.names[i]))
        )
        end = candidates.end_column(clock_column, candidates.clocks)
        ends = None if end is None else candidates.times_of_day(end)
        spans = _with_clocks(spans, candidates.times_of_day(clock_column), ends)
    elif hours:
        clock_column = hours[0]
        spans = _with_hours(spans, layout.cells(clock_column))
    elif periods:
        clock_column = periods[0]
        name = layout.names[clock_column]
        spans = _with_periods(spans, layout.cells(clock_column), name, settings.interval, notes)
    elif dates_alone := _are_days(spans, candidates.names[main], settings):
        spans = [_at(span, 0, DAY) for span in spans]
    label = "end" if _END.search(candidates.names[clock_column]) else None
    if any(span[1] for span in spans if span) or _START.search(candidates.names[clock_column]):
        label = "start"
    sources = [main] if clock_column == main else [main, clock_column]
    columns = [*sources, *candidates.dated, *candidates.numeric, *candidates.clocks]
    return TimeColumns(spans, sources, list(dict.fromkeys(columns)), label, dates_alone)
