"""Tables in Sunvane's own layouts, as rows with named cells."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sunvane.errors import InputError, shown
from sunvane.readers.content import MAX_UNPACKED_BYTES, decode, is_workbook
from sunvane.readers.settings import TableFormat
from sunvane.readers.sheets import Cells, Sheet, blank, looks_like_json, parse_json, read_sheet
from sunvane.readers.stamps import detect_order, midnight, stamp_of
from sunvane.readers.zones import named_zone
from sunvane.times import NoZoneError, TwiceError, parse_time, zone_of

_HEADER_SEARCH = 50
_TIMES = (
    *("interval_end", "issue_time", "valid_time", "available_at", "start", "end"),
    *("time", "timestamp", "datetime", "date_time", "forecast_time", "init_time", "run_time"),
)

Row = dict[str, Any]


class OtherLayoutError(InputError):
    """The file lacks the columns asked for. It may still be a table of another kind."""


@dataclass(frozen=True)
class Table:
    """`rows` gives each row's place, and the row or why it is none, with the row's own text."""

    columns: Collection[str]
    rows: Iterator[tuple[str, Row | str, object]]
    decimal: str | None = "."  # None where the file gives no sign of it
    whole: bool = True  # its rows share their units and marks, so a doubt about one is about all


def column_name(text: object) -> str:
    return re.sub(r"[\s-]+", "_", str("" if text is None else text).strip().lower())


def read_table(
    data: bytes,
    needed: Collection[tuple[str, ...]],
    limit: int = MAX_UNPACKED_BYTES,
    how: TableFormat = TableFormat(),  # noqa: B008
) -> Table:
    """The rows of unpacked data whose header has one of each group of `needed` names."""
    if data[:4] != b"PAR1" and not is_workbook(data) and looks_like_json(text := decode(data)):
        return _json(parse_json(text))

    def is_header(cells: Cells) -> bool:
        names = set(map(column_name, cells))
        return all(names.intersection(choices) for choices in needed)

    sheet = read_sheet(data, limit, is_header, how.sheet)
    first = next((i for i, row in enumerate(sheet.rows[:_HEADER_SEARCH]) if is_header(row)), None)
    if first is None:
        start = shown(sheet.text(0)) if sheet.rows else "nothing"
        raise OtherLayoutError(
            f"no header with the columns {', '.join(names[0] for names in needed)}; it starts with {start}"
        )
    header = [column_name(cell) for cell in sheet.rows[first]]
    if twice := {name for name in header if name and header.count(name) > 1}:
        raise InputError(f"{sheet.place(first)}: the column {shown(min(twice))} appears twice")
    if sheet.open_ended and any(header[len(sheet.rows[-1]) :]):
        raise InputError(f"{sheet.place(-1)}: the file is cut short")
    cells = (cell for row in sheet.rows[first + 1 :] for cell in row)
    decimal = how.decimal or sheet.decimal(cells)
    return Table(
        header, _rows(sheet, first, header, _spelt_times(sheet, first, header, how)), decimal
    )


def _json(found: Any) -> Table:
    items = found if isinstance(found, list) else [found]
    return Table(
        {name for item in items[:1000] if isinstance(item, dict) for name in item},
        (
            (
                f"item {n}",
                item if isinstance(item, dict) else f"{shown(item)} is not an object",
                item,
            )
            for n, item in enumerate(items, 1)
        ),
        whole=False,
    )


def _spelt_times(
    sheet: Sheet, first: int, header: list[str], how: TableFormat
) -> dict[str, datetime]:
    """The times that are not in ISO 8601. Their order of day and month is one for the whole file."""
    columns = [i for i, name in enumerate(header) if name in _TIMES]
    stamps = {
        cell: stamp
        for cell in dict.fromkeys(
            row[i]
            for row in sheet.rows[first + 1 :]
            for i in columns
            if i < len(row) and isinstance(row[i], str)
        )
        if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?", cell)
        and (stamp := stamp_of(cell))
    }
    order, found = how.date_order or detect_order(list(stamps.values())), {}
    for cell, stamp in stamps.items():
        zone = stamp.zone and named_zone(stamp.zone)
        if (day := midnight(stamp.date, order)) and (zone or not stamp.zone):
            moment = datetime.fromtimestamp(day + (stamp.seconds or 0), UTC)
            found[cell] = moment.replace(tzinfo=zone_of(zone) if zone else None)
    return found


def _rows(
    sheet: Sheet, first: int, header: list[str], times: dict[str, datetime]
) -> Iterator[tuple[str, Row | str, object]]:
    heading = sheet.text(first)
    for number, cells in enumerate(sheet.rows[first + 1 :], first + 1):
        if cells == sheet.rows[first] or str(cells[0]).startswith("#"):
            continue  # files joined end to end repeat their header
        row: Row | str
        short = sheet.separator and any(header[len(cells) :])
        if short or not all(map(blank, cells[len(header) :])):
            row = f"has {len(cells)} cells, but the header has {len(header)}"
        else:
            row = dict(zip(header, cells, strict=False))
            row.pop("", None)
            for name in _TIMES if times else ():
                if isinstance(cell := row.get(name), str):
                    row[name] = times.get(cell, cell)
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
