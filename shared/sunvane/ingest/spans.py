"""The intervals that rows of prices and trades are for, in UTC or in a market's local time."""

from collections.abc import Hashable, Iterator
from datetime import datetime, timedelta
from typing import Generic, NamedTuple, TypeVar

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, TwiceError, iso
from sunvane.readers.table import RepeatedHour, Row, time_in

START, END = "interval_start", "interval_end"
ZONE_SETTING = "timezone on the market"
TIME_COLUMNS = (END, START, "end", "start")

T = TypeVar("T")


class Span(NamedTuple):
    """It has at least one of the two."""

    start: int | None
    end: int | None


def _column(row: Row, name: str) -> str | None:
    """The column that gives a time, by its full or its short name."""
    for column in (name, name.removeprefix("interval_")):
        if row.get(column) not in (None, ""):
            return column
    return None


def _candidates(row: Row, column: str, zone: str) -> tuple[int, ...]:
    try:
        return (time_in(row, column, zone, ZONE_SETTING),)
    except TwiceError as error:
        return error.both


def _by_old_clock(row: Row, column: str, zone: str) -> tuple[int, ...]:
    """An interval that ends as the clocks change may give its end by the clock that it began on."""
    try:
        cell = row[column]
        moment = cell if isinstance(cell, datetime) else datetime.fromisoformat(str(cell).strip())
        before = {column: moment - timedelta(seconds=1)}
        return tuple(time + 1 for time in _candidates(before, column, zone))
    except (ValueError, OverflowError, InputError):
        return ()


def _end_after(start: int, row: Row, column: str, zone: str, repeated: bool) -> int:
    """`repeated` says that the start is in the hour that occurs twice."""
    try:
        end = time_in(row, column, zone, ZONE_SETTING)
    except InputError as error:
        both = error.both if isinstance(error, TwiceError) else ()
        ends = sorted({t for t in (*both, *_by_old_clock(row, column, zone)) if t > start})
        if not ends or (len(ends) > 1 and ends[0] - start > HOUR):
            raise
        return ends[0]
    early = [time for time in _by_old_clock(row, column, zone) if time > start] if repeated else []
    return min([end, *early])


def span_in(row: Row, zone: str, first_time: int | None = None) -> Span:
    """`first_time` settles the start, or else the end, if it is in the hour that occurs twice."""
    start_column, end_column = _column(row, START), _column(row, END)
    time = first_time or time_in(row, start_column or end_column or END, zone, ZONE_SETTING)
    if not start_column:
        return Span(None, time)
    if not end_column:
        return Span(time, None)
    end = _end_after(time, row, end_column, zone, first_time is not None)
    if end <= time:
        raise InputError(f"{end_column} {iso(end)} does not follow {start_column} {iso(time)}")
    return Span(time, end)


class Spans(Generic[T]):
    """Reads the spans of one table. Rows in the repeated hour wait until the table shows both passes."""

    def __init__(self) -> None:
        self._held = RepeatedHour[T]()
        self._last: dict[Hashable, int] = {}
        self._trend = 0

    def read(self, row: Row, zone: str, series: Hashable, item: T) -> Span | None:
        """None if the row has to wait; `release` then gives its `item`."""
        try:
            span = span_in(row, zone)
        except TwiceError as error:
            self._held.hold(series, error, item)
            return None
        time = span.end or span.start or 0
        last, self._last[series] = self._last.get(series, time), time
        self._trend += (time > last) - (time < last)
        return span

    def release(self) -> Iterator[tuple[T, int | None]]:
        """Each item with the `first_time` for `span_in`, if the table settles it."""
        for item, text in self._held.release(rising=self._trend >= 0):
            yield item, time_in({END: text}, END, None, "") if text else None
