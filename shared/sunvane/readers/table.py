"""Tables in Sunvane's own layouts, as rows with named cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

from sunvane.core.errors import InputError, shown
from sunvane.core.times import NoZoneError, TwiceError, iso, parse_time, zone_of
from sunvane.readers.cells import is_marked_bad, is_number, quality_of
from sunvane.readers.content import MAX_UNPACKED_BYTES, decode, starts_like
from sunvane.readers.documents import JSON_START, parse_json
from sunvane.readers.settings import TableFormat
from sunvane.readers.sheets import Cells, Sheet, SheetRequest, blank, cell_at
from sunvane.readers.stamps import detect_order, midnight, numeric_stamp, stamp_of
from sunvane.readers.table_files import read_sheet
from sunvane.readers.units import unit_in
from sunvane.readers.zones import named_zone, zone_in

_HEADER_SEARCH = 50
_SMALL_FILE = 1 << 18  # bytes
_TIMES = (
    *("interval_end", "issue_time", "valid_time", "available_at", "start", "end"),
    *("time", "timestamp", "datetime", "date_time", "forecast_time", "init_time", "run_time"),
    *("reference_time", "interval_start", "delivery_start", "delivery_end"),
)
_POWERS = ("power", "available_capacity", "set_point")
_IN_UTC = re.compile(rf"(?:(?:utc|gmt)_?)?({'|'.join(_TIMES)})(?:_?[\[(]?(?:utc|gmt)[\])]?)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?")
_TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|totaal|totale)\b", re.I)

T = TypeVar("T")
_TimeCell = str | datetime | int | float
Row = dict[str, Any]
PlacedRows = Iterator[tuple[str, Row | str, object]]


class OtherLayoutError(InputError):
    """The file lacks the columns asked for. It may still be a table of another kind."""


class TableColumns(NamedTuple):
    """A table's cells by column, and the place and original text of a row by its index."""

    cells: dict[str, Sequence[Any]]
    place: Callable[[int], str]
    text: Callable[[int], str]


@dataclass(frozen=True)
class Table:
    """`rows` yields each row's place, its cells or the reason why it is bad, and its original text."""

    columns: Collection[str]
    rows: PlacedRows
    decimal: str | None = "."  # None where the file gives no sign of it
    whole: bool = True  # a wrong unit or decimal mark in one row spoils all; false for JSON
    units: dict[str, str] = field(default_factory=dict)  # by column, from a row under the header
    above: list[Row] = field(default_factory=list)  # a table of places before the header
    label: str | None = None  # "start" or "end", if its times were found as those of an export are
    notes: list[str] = field(default_factory=list)
    by_column: Callable[[], TableColumns | None] = lambda: (
        None
    )  # None unless all rows are plain data


def column_name(text: object) -> str:
    plain = unicodedata.normalize("NFKC", str("" if text is None else text))
    return re.sub(r"[\s-]+", "_", plain.strip().lower())


def header_names(cells: Cells) -> list[str]:
    """Column names, without the UTC that may be joined to that of a time."""
    return [m[1] if (m := _IN_UTC.fullmatch(name)) else name for name in map(column_name, cells)]


def read_table(
    data: bytes,
    needed: Collection[tuple[str, ...]],
    limit: int = MAX_UNPACKED_BYTES,
    settings: TableFormat = TableFormat(),  # noqa: B008
    head: bool = False,
) -> Table:
    """The rows of unpacked data whose header has one of each group of `needed` names.

    With `head`, only the columns are wanted.
    """
    if starts_like(data, JSON_START):
        return _json(parse_json(decode(data)))

    def is_header(cells: Cells) -> bool:
        names = set(header_names(cells))
        return all(names.intersection(choices) for choices in needed)

    def opened(head: bool) -> tuple[Sheet, int]:
        sheet = read_sheet(data, SheetRequest(limit, is_header, settings.sheet, head))
        for number, row in enumerate(sheet.rows[:_HEADER_SEARCH]):
            if is_header(row):
                return sheet, number
        start = shown(sheet.text(0)) if sheet.rows else "nothing"
        wanted = ", ".join(names[0] for names in needed)
        raise OtherLayoutError(f"no header with the columns {wanted}; it starts with {start}")

    sheet, first = opened(head or len(data) > _SMALL_FILE)  # another layout shows in the first rows
    header, above = header_names(sheet.rows[first]), _places_above(sheet.rows[:first])
    if head:
        return Table(header, iter(()), above=above)
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"{sheet.place(first)}: the column {shown(twice[0])} appears twice")
    if len(data) > _SMALL_FILE:
        sheet, first = opened(head=False)
    if sheet.open_ended and any(header[len(sheet.rows[-1]) :]):
        raise InputError(f"{sheet.place(-1)}: the file is cut short")
    decimal = settings.decimal or sheet.decimal(
        cell for row in sheet.rows[first + 1 :] for cell in row
    )
    timed = (*_TIMES, column_name(getattr(settings, "issue_column", "")) or "issue_time")
    units = _units_row(header, cell_at(sheet.rows, first + 1) or [])
    times = non_iso_times(sheet.rows[first], sheet.rows[first + 1 :], settings, timed)
    rows = without_marked(header, _rows(sheet, first, units, times))
    table = Table(header, rows, decimal, units=units or {}, above=above)
    return (
        replace(table, by_column=partial(_columns, sheet, first, times)) if units is None else table
    )


def _columns(
    sheet: Sheet, first: int, times: dict[tuple[str, str], datetime]
) -> TableColumns | None:
    header, rows = header_names(sheet.rows[first]), sheet.rows[first + 1 :]
    if set(map(len, rows)) != {len(header)} or any(quality_of(name) is not None for name in header):
        return None
    cells: dict[str, Sequence[Any]] = {
        name: list(map(itemgetter(i), rows)) for i, name in enumerate(header) if name
    }
    if any(str(row[0]).startswith("#") for row in rows):
        return None
    for name in {name for name, _ in times}:
        cells[name] = [times.get((name, str(cell)), cell) for cell in cells[name]]
    return TableColumns(
        cells,
        lambda row: sheet.place(first + 1 + row),
        lambda row: f"{sheet.text(first)}\n{sheet.text(first + 1 + row)}\n",
    )


def without_marked(columns: Collection[str], rows: PlacedRows) -> PlacedRows:
    """A row that a historian has marked as bad becomes a bad row."""
    qualities = [name for name in columns if quality_of(name) in ("", "power")]

    def checked(row: Row | str) -> Row | str:
        for name in qualities:
            if isinstance(row, dict) and is_marked_bad(row.get(name)):
                return f"its {name} is {shown(row[name])}"
        return row

    return ((place, checked(row), text) for place, row, text in rows) if qualities else rows


def _places_above(rows: list[Cells]) -> list[Row]:
    names = header_names(rows[0]) if rows else []
    if not {"latitude", "longitude"} <= set(names):
        return []
    return [dict(zip(names, row, strict=True)) for row in rows[1:] if len(row) == len(names)]


def _units_row(header: list[str], cells: Cells) -> dict[str, str] | None:
    """The units that a row gives; None if it is a row of data."""
    named = dict(zip(header, cells, strict=False))
    if len(cells) < len(header) or any(is_number(cell) or stamp_of(cell) for cell in cells):
        return None
    if any(re.search(r"\d", str(named.get(name) or "")) for name in _TIMES):
        return None
    texts = {name: str(cell or "").strip(" []()-") for name, cell in named.items()}
    units = {name: text for name, text in texts.items() if text}
    if "site" in units or not all(unit_in(units[name]) for name in _POWERS if name in units):
        return None
    return units if units or "-" in cells else None


def _json(document: Any) -> Table:
    items = document if isinstance(document, list) else [document]
    columns = dict.fromkeys(
        name for item in items[:1000] if isinstance(item, dict) for name in item
    )
    rows = (
        (f"item {n}", item if isinstance(item, dict) else f"{shown(item)} is not an object", item)
        for n, item in enumerate(items, 1)
    )
    return Table(columns, without_marked(columns, rows), whole=False)


def non_iso_times(
    header: Cells, rows: list[Cells], settings: TableFormat, columns: Collection[str]
) -> dict[tuple[str, str], datetime]:
    """The times that are not plain ISO 8601, by column and cell. They share one order of day and month."""
    stamps = {}
    for column, name in enumerate(header_names(header)):
        if name not in columns:
            continue
        zone = zone_in(str(header[column]))
        cells = [row[column] for row in rows if column < len(row)]
        for cell in dict.fromkeys([cell for cell in cells if isinstance(cell, _TimeCell)]):
            is_iso = not zone and (isinstance(cell, datetime) or _ISO.fullmatch(str(cell)))
            if not is_iso and (stamp := stamp_of(cell) or numeric_stamp(cell)):
                stamps[name, str(cell)] = stamp._replace(zone=stamp.zone or zone)
    order = settings.date_order or detect_order(list(stamps.values()))
    times: dict[tuple[str, str], datetime] = {}
    for key, stamp in stamps.items():
        zone = stamp.zone and named_zone(stamp.zone)
        if (day := midnight(stamp.date, order)) and (zone or not stamp.zone):
            moment = datetime.fromtimestamp(day + (stamp.seconds or 0), UTC)
            times[key] = moment.replace(tzinfo=zone_of(zone) if zone else None)
    return times


def _is_not_data(cells: Cells, header: Cells) -> bool:
    """A comment, a row of totals, or the header of a file that was joined on."""
    if cells == header or str(cells[0]).startswith("#"):
        return True
    return bool(_TOTAL.match(str(cells[0]))) and not any(map(stamp_of, cells))


def _rows(
    sheet: Sheet,
    first: int,
    units: dict[str, str] | None,
    times: dict[tuple[str, str], datetime],
) -> PlacedRows:
    header, heading = header_names(sheet.rows[first]), sheet.text(first)
    timed = {name for name, _ in times}
    stated = next((unit for name, unit in (units or {}).items() if name in _POWERS), None)
    shared = {"unit": unit_in(stated)} if stated else {}
    for number in range(first + 1 + (units is not None), len(sheet.rows)):
        if _is_not_data(cells := sheet.rows[number], sheet.rows[first]):
            continue
        row: Row | str
        short = sheet.separator and any(header[len(cells) :])
        if short or not all(map(blank, cells[len(header) :])):
            row = f"has {len(cells)} cells, but the header has {len(header)}"
        else:
            row = shared | dict(zip(header, cells, strict=False))
            row.pop("", None)
            for name in timed:
                if name in row:
                    row[name] = times.get((name, str(row[name])), row[name])
        yield sheet.place(number), row, f"{heading}\n{sheet.text(number)}\n"


def time_in(row: Row, name: str, zone: str | None, setting: str) -> int:
    """A row's time. `setting` is what would give it a zone."""
    cell = row.get(name)
    if cell in (None, ""):
        raise InputError(f"{name} is missing")
    if not isinstance(cell, datetime) and not (isinstance(cell, str) and len(cell) < 64):
        raise InputError(f"{name}: {shown(cell)} is not a time like 2025-01-31T14:00:00Z")
    try:
        return parse_time(cell, zone)
    except TwiceError:
        raise
    except NoZoneError as error:
        raise NoZoneError(f"{name}: {error}; add Z or an offset, or set {setting}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class RepeatedHour(Generic[T]):
    """Holds back rows in the hour that occurs twice in autumn, until the table shows both passes."""

    def __init__(self) -> None:
        self._held: dict[tuple[Hashable, tuple[int, int]], list[T]] = {}

    def hold(self, series: Hashable, error: TwiceError, item: T) -> None:
        self._held.setdefault((series, error.both), []).append(item)

    def release(self, rising: bool) -> Iterator[tuple[T, str | None]]:
        """Each item, and its time as text; or None, unless its series has that time exactly twice."""
        for (_, both), items in self._held.items():
            times = map(iso, sorted(both, reverse=not rising)) if len(items) == 2 else repeat(None)
            yield from zip(items, times, strict=False)
