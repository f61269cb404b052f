"""Reads rows of prices or trades with their intervals, which may be in a market's local time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Generic, NamedTuple, TypeVar

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, TwiceError, iso, parse_time
from sunvane.readers.cells import AmbiguousNumberError
from sunvane.readers.table import RepeatedHour, Row, Table, time_in

START, END = "interval_start", "interval_end"

T = TypeVar("T")


class Span(NamedTuple):
    """It has at least one of the two."""

    start: int | None
    end: int | None

    def whole(self, length: int) -> tuple[int, int]:
        """Its start and end. `length` stands in for the one that is missing."""
        end = self.end or (self.start or 0) + length
        return self.start or end - length, end


class Series(NamedTuple):
    """The rows that have each interval once, and the zone of their local times."""

    zone: str
    key: Hashable


class BadItem(NamedTuple):
    place: str
    reason: str
    original: object
    site: object = None  # as the row names it


@dataclass
class Checked(Generic[T]):
    """What a table held. Each good item comes with its place and its original text."""

    good: list[tuple[T, str, object]] = field(default_factory=list)
    bad: list[BadItem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _column(row: Row, name: str) -> str | None:
    """The column that gives a time, by any of its names."""
    for column in (name, name.removeprefix("interval_"), name.replace("interval", "delivery")):
        if row.get(column) not in (None, ""):
            return column
    return None


def _time(row: Row, column: str, zone: str) -> int:
    return time_in(row, column, zone or None, "timezone on the market")


def _candidates(row: Row, column: str, zone: str) -> tuple[int, ...]:
    try:
        return (_time(row, column, zone),)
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
        end = _time(row, column, zone)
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
    time = first_time or _time(row, start_column or end_column or END, zone)
    if not start_column:
        return Span(None, time)
    if not end_column:
        return Span(time, None)
    end = _end_after(time, row, end_column, zone, first_time is not None)
    if end <= time:
        raise InputError(f"{end_column} {iso(end)} does not follow {start_column} {iso(time)}")
    return Span(time, end)


def known_at(row: Row, zone: str) -> int | None:
    stated = row.get("available_at") not in (None, "")
    return _time(row, "available_at", zone) if stated else None


def check_rows(
    table: Table, series_of: Callable[[Row], Series], read: Callable[[Row, Span], T]
) -> Checked[T]:
    """Read each row with its span. Those in the repeated hour wait until both passes have shown."""
    checked, held = Checked[T](notes=list(table.notes)), RepeatedHour[tuple[str, Row, object]]()
    last: dict[Hashable, int] = {}
    trend = 0

    def refuse(place: str, row: Row | str, original: object, error: InputError) -> None:
        if isinstance(error, AmbiguousNumberError) and table.whole:
            raise InputError(f"{place}: {error}") from None
        site = row.get("site") if isinstance(row, dict) else None
        checked.bad.append(BadItem(place, str(error), original, site))

    for place, row, original in table.rows:
        try:
            if isinstance(row, str):
                raise InputError(row)
            zone, series = series_of(row)
            try:
                span = span_in(row, zone)
            except TwiceError as twice:
                held.hold(series, twice, (place, row, original))
                continue
            time = span.start or span.end or 0
            trend += (time > last.get(series, time)) - (time < last.get(series, time))
            last[series] = time
            checked.good.append((read(row, span), place, original))
        except InputError as error:
            refuse(place, row, original, error)
    for (place, row, original), text in held.release(rising=trend >= 0):
        try:
            span = span_in(row, series_of(row).zone, parse_time(text) if text else None)
            checked.good.append((read(row, span), place, original))
        except InputError as error:
            refuse(place, row, original, error)
    if not checked.good and not checked.bad:
        checked.notes.append("it has no rows")
    return checked
