"""Sites as the rows of a table, whose columns are the keys of `[[site]]`."""

import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import fsspec

from sunvane.core.errors import InputError, shown
from sunvane.core.locations import Location
from sunvane.core.site import Settings, Site
from sunvane.readers.cells import AmbiguousNumberError, name_in, number
from sunvane.readers.content import read_up_to, unpack
from sunvane.readers.sheets import Cells, Sheet, SheetRequest, blank
from sunvane.readers.table import column_name
from sunvane.readers.table_files import read_sheet

MAX_BYTES = 64 << 20
MAX_SITES = 250_000
MAX_ERRORS = 10
_HEADER_SEARCH = 50
_REQUIRED = ("id", "kind", "capacity")
_ANY_CASE = ("kind", "tracking", "combine")
_ROW_NUMBERS = ("", "unnamed:_0", "__index_level_0__")  # as pandas saves its index
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe):?", re.I)


class SitesFile(Settings):
    """The `[sites_file]` table."""

    path: Location
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    ignore: tuple[str, ...] = ()

    def _with_file(self, action: Callable[[Any, str], Any]) -> Any:
        try:
            return action(*fsspec.core.url_to_fs(self.path, use_listings_cache=False))
        except FileNotFoundError:
            raise InputError(f"{self.path}: no such file, which sites_file.path names") from None
        except Exception as error:  # each remote store has exceptions of its own
            raise InputError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from None

    def read(self) -> bytes:
        def whole(files: Any, path: str) -> bytes:
            with files.open(path) as file:
                return read_up_to(file, MAX_BYTES)

        return bytes(self._with_file(whole))

    def details(self) -> object:
        """What changes when the file does, such as its size and time."""
        return self._with_file(lambda files, path: files.info(path))


class SiteRow(NamedTuple):
    place: str  # the file and the row
    table: dict[str, Any]  # as `[[site]]` would give it


@cache
def _types() -> dict[str, str]:
    """The JSON type of each key of a site."""
    keys = Site.model_json_schema()["properties"]
    return {name: key.get("anyOf", [key])[0].get("type", "") for name, key in keys.items()}


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return f"{cell.total_seconds():g}s"
    # A spreadsheet or pandas may have taken the id 101 for a number.
    return name_in(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


@lru_cache(maxsize=1000)  # many sites share a power curve
def _list(text: str) -> list[Any]:
    if not text.startswith("["):
        return [name for part in re.split("[,;|]", text) if (name := part.strip())]
    try:
        return list(tomllib.loads(f"list = {text}")["list"])
    except (tomllib.TOMLDecodeError, RecursionError):
        example = '["a", "b"] or [[3, 0], [12, 2000]]'
        raise InputError(f"{shown(text)} is not a list such as {example}") from None


def _value(column: str, cell: object, decimal: str | None) -> object:
    """None for an empty cell, which leaves the default."""
    if blank(cell) or cell != cell:
        return None
    if (kind := _types()[column]) == "number":
        try:
            return number(cell, decimal)
        except AmbiguousNumberError:
            doubt = "may have a decimal or a thousands mark; set sites_file.decimal"
            raise InputError(f"{shown(cell)} {doubt}") from None
    if kind == "array" and isinstance(cell, list):
        return [item if isinstance(item, list | dict) else _text(item) for item in cell]
    if kind == "array":
        return _list(_text(cell))
    return _text(cell).lower() if column in _ANY_CASE else _text(cell)


def _is_header(cells: Cells) -> bool:
    return len({*map(column_name, cells)} & {*_REQUIRED}) > 1


def _columns(header: Cells, ignore: tuple[str, ...]) -> dict[str, int]:
    """Where each key stands in a row."""
    names, ignored = list(map(column_name, header)), {"", *map(column_name, ignore)}
    used = [name for name in names if name not in ignored and name not in _ROW_NUMBERS]
    for name, count in Counter(used).items():
        if count > 1:
            raise InputError(f"the column {shown(name)} appears twice")
        if name not in _types():
            close = difflib.get_close_matches(name[:100], _types(), n=1)
            remedy = f"call it {shown(close[0])}" if close else "see docs/configuration.md"
            written = shown(header[names.index(name)])
            raise InputError(f"unknown column {written}; {remedy}, or list it in sites_file.ignore")
    if missing := [name for name in _REQUIRED if name not in used]:
        raise InputError(f"the column {shown(missing[0])} is required")
    return {name: names.index(name) for name in used}


def _is_site(cells: Cells, header: Cells, kind: int) -> bool:
    """False for a comment, a row of totals, or the header of a file that was joined on."""
    first = _text(cells[0])
    if kind < len(cells) and _text(cells[kind]).lower() in ("wind", "solar"):
        if first.startswith("#"):
            remedy = "delete the row, or put another column first"
            raise InputError(f"{shown(first)} may be a site or a comment; {remedy}")
        return True
    is_remark = first.startswith("#") or _TOTAL.fullmatch(first)
    return not (is_remark or cells == header or all(map(blank, cells)))


def _check_width(cells: Cells, header: Cells, sheet: Sheet) -> None:
    short = sheet.separator and not all(map(blank, header[len(cells) :]))
    if short or not all(map(blank, cells[len(header) :])):
        raise InputError(f"it has {len(cells)} cells, but the header has {len(header)}")
    for index, (name, cell) in enumerate(zip(header, cells, strict=False)):
        if index and not name and not blank(cell):
            raise InputError(f"{shown(cell)} is in column {index + 1}, which has no name")


def _sheet(data: bytes, settings: SitesFile) -> tuple[Sheet, int]:
    """The table, and which of its rows is the header."""
    data = unpack(data, MAX_BYTES)
    sheet = read_sheet(data, SheetRequest(MAX_BYTES, _is_header, settings.sheet))
    first = next((n for n, row in enumerate(sheet.rows[:_HEADER_SEARCH]) if _is_header(row)), None)
    if first is None:
        start = shown(sheet.text(0)) if sheet.rows else "nothing"
        raise InputError(
            f"no header with the columns id, kind and capacity; it starts with {start}"
        )
    if len(sheet.rows) - first - 1 > MAX_SITES:
        raise InputError(f"more than the limit of {MAX_SITES:,} sites")
    return sheet, first


def site_rows(data: bytes, settings: SitesFile) -> list[SiteRow]:
    """The rows of a sites file. Their values are checked later, with the rest of the configuration."""
    place = settings.path
    try:
        sheet, first = _sheet(data, settings)
        place, header = f"{place}, {sheet.place(first)}", sheet.rows[first]
        columns = _columns(header, settings.ignore)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    body = sheet.rows[first + 1 :]
    numeric = [index for name, index in columns.items() if _types()[name] == "number"]
    decimal = settings.decimal or sheet.decimal(
        cells[index] for cells in body for index in numeric if index < len(cells)
    )
    rows: list[SiteRow] = []
    errors: list[str] = []
    places: dict[str, str] = {}
    for position, cells in enumerate(body, first + 1):
        place, column, table = f"{settings.path}, {sheet.place(position)}", "", {}
        try:
            if not _is_site(cells, header, columns["kind"]):
                continue
            _check_width(cells, header, sheet)
            for column, index in columns.items():
                value = _value(column, cells[index], decimal) if index < len(cells) else None
                if value is not None:
                    table[column] = value
            column, name = "id", str(table.get("id", ""))
            if name and (earlier := places.setdefault(name, place)) != place:
                raise InputError(f"{shown(name)} is also in {earlier.rpartition(', ')[2]}")
            rows.append(SiteRow(place, table))
        except InputError as error:
            errors.append(f"{place}{column and f', column {column}'}: {error}")
            if len(errors) == MAX_ERRORS:
                break
    if errors or not rows:
        raise InputError("\n".join(errors) or f"{settings.path}: it lists no site")
    return rows
