"""Any table as rows of cells, from CSV, Excel, JSON or Parquet."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import orjson

from sunvane.errors import InputError, shown
from sunvane.readers.cells import decimal_mark, is_number
from sunvane.readers.content import decode, is_workbook, too_large
from sunvane.readers.settings import setting

MAX_COLUMNS = 2000
_SEPARATORS = ";\t|,"
_SAMPLE = 120

Cells = list[Any]


@dataclass(frozen=True)
class Sheet:
    rows: list[Cells]
    numbers: list[int]  # of each row's line in the file
    kind: str
    separator: str | None = None
    remarks: str = ""  # what the file says outside the table
    open_ended: bool = False  # the last line has no line break

    def place(self, row: int) -> str:
        word = {"CSV": "line", "JSON": "item"}.get(self.kind, "row")
        return f"{word} {self.numbers[row]}"

    def decimal(self, cells: Iterable[object]) -> str | None:
        """The decimal mark of these cells; None if they leave it open."""
        seen = list(islice(cells, 500_000))
        # Between commas, 1.234 is a decimal, unless a number in quotes has a comma of its own.
        plain = self.separator in (",", None) and not any(
            isinstance(cell, str) and "," in cell and is_number(cell) for cell in seen
        )
        return "." if plain else decimal_mark(seen)

    def text(self, row: int) -> str:
        cells = ("" if cell is None else str(cell) for cell in self.rows[row])
        return (self.separator or ",").join(cells)


def blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def read_sheet(
    data: bytes, limit: int, telling: Callable[[Cells], bool], name: str | None = None
) -> Sheet:
    """`telling` says whether a row was split right, which picks the separator and the worksheet."""
    if data[:4] == b"PAR1":
        return _parquet(data, limit)
    if is_workbook(data):
        return _workbook(data, limit, telling, name)
    text = decode(data)
    return _json(parse_json(text)) if looks_like_json(text) else _delimited(text, telling)


def looks_like_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{|\[\s*[\[{\]"\d])', text))


def parse_json(text: str) -> Any:
    """A document, or the list of those that stand one on each line."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            return [orjson.loads(line) for line in text.splitlines() if line.strip()]
        except orjson.JSONDecodeError:
            raise InputError(f"not valid JSON, or cut short: {error}") from None


def _split(line: str, separator: str) -> Cells:
    # Each line stands alone, so that a stray quote cannot swallow the lines after it.
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    return line.rstrip("\r\n\x1a").split(separator)


def _delimited(text: str, telling: Callable[[Cells], bool]) -> Sheet:
    lines = [
        (number, line.lstrip("\ufeff"))
        for number, line in enumerate(io.StringIO(text, newline=""), 1)
        if line.strip(' ,;|\t\r\n\x1a"')
    ]
    sample = [line[:100_000] for _, line in lines[:_SAMPLE]]

    def merit(separator: str) -> int:
        return sum(len(cells := _split(line, separator)) > 1 and telling(cells) for line in sample)

    separator = max(_SEPARATORS, key=merit)
    for number, line in lines:
        if line.count(separator) >= MAX_COLUMNS:
            raise InputError(f"line {number}: more than the limit of {MAX_COLUMNS} columns")
    rows, numbers = [_split(line, separator) for _, line in lines], [n for n, _ in lines]
    return Sheet(rows, numbers, "CSV", separator, open_ended=not text.endswith(("\n", "\r")))


def _parquet(data: bytes, limit: int) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns * 8 > limit:
            raise too_large(limit)
        table = file.read()
        rows = [list(row) for row in zip(*(c.to_pylist() for c in table.columns), strict=True)]
        return Sheet([table.column_names, *rows], list(range(len(rows) + 1)), "Parquet")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"the Parquet data is damaged or cut short: {error}") from None


def _worksheets(data: bytes, limit: int) -> Iterator[tuple[str, Iterator[Any]]]:
    if data[:2] != b"PK":
        raise InputError("an old or protected Excel file; save it as .xlsx without a password")
    import openpyxl

    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limit:
        raise too_large(limit)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # exporters often state them wrongly
        yield sheet.title, sheet.iter_rows(values_only=True)


def _workbook(data: bytes, limit: int, telling: Callable[[Cells], bool], name: str | None) -> Sheet:
    found, titles = {}, []
    try:
        with warnings.catch_warnings(action="ignore"):
            for title, rows in _worksheets(data, limit):
                titles.append(title)
                if name in (None, title):
                    kept, cells = {}, 0
                    for number, row in enumerate(rows, 1):
                        if (cells := cells + len(row) + 1) * 8 > limit or number > 1 << 20:
                            raise too_large(limit)
                        if not all(map(blank, row)):
                            kept[number] = list(row[:MAX_COLUMNS])
                    found[title] = Sheet(list(kept.values()), list(kept), "Excel")
    except InputError:
        raise
    except Exception as error:  # the library has no error of its own
        raise InputError(f"the Excel data is damaged or cut short: {error}") from None
    merits = {title: sum(map(telling, s.rows[:_SAMPLE])) for title, s in found.items()}
    best = [title for title, merit in merits.items() if merit > max(merits.values()) / 2]
    if len(best) > 1 or not found:
        raise InputError(f"{setting('sheet')} to one of {', '.join(map(shown, best or titles))}")
    return found[(best or list(found))[0]]


def _flat(record: dict[str, Any], depth: int = 3) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict) and depth:
            flat |= {f"{name}.{inner}": v for inner, v in _flat(value, depth - 1).items()}
        else:
            flat[name] = value
    return flat


def _tables(value: Any, depth: int = 8) -> Iterator[list[Cells]]:
    """Each part of a JSON document that could be a table, with its header."""
    if isinstance(value, list) and value and all(isinstance(item, list) for item in value):
        yield value
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        records = [_flat(item) for item in value]
        names = list(dict.fromkeys(name for record in records for name in record))
        if len(names) > MAX_COLUMNS:
            raise InputError(f"more than the limit of {MAX_COLUMNS} columns")
        yield [names, *([record.get(name) for name in names] for record in records)]
        if len(value) == 1 and depth:
            yield from _tables(value[0], depth - 1)
    elif isinstance(value, dict) and depth:
        lists = {name: cells for name, cells in value.items() if isinstance(cells, list)}
        if "columns" in lists and "data" in lists:
            yield from ([lists["columns"], *rows] for rows in _tables(lists["data"], 0))
        elif len(lists) > 1 and len({len(cells) for cells in lists.values()}) == 1:
            yield [list(lists), *map(list, zip(*lists.values(), strict=True))]
        if value and all(name[:4].isdecimal() for name in value):
            yield [["time", "value"], *map(list, value.items())]
        else:
            yield from _tables([value], 0)
        for inner in value.values():
            yield from _tables(inner, depth - 1)


def _remarks(value: Any, depth: int = 3) -> Iterator[str]:
    for name, inner in value.items() if isinstance(value, dict) and depth else ():
        if isinstance(inner, str):
            yield f"{name}: {inner[:100]}"
        yield from _remarks(inner, depth - 1)


def _json(document: Any) -> Sheet:
    rows = max(_tables(document), key=len, default=[])
    return Sheet(rows, list(range(len(rows))), "JSON", remarks="\n".join(_remarks(document)))
