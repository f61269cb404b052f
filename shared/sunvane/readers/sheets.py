"""Any table as rows of cells, from CSV, Excel, JSON or Parquet."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sunvane.core.errors import InputError, shown
from sunvane.readers.cells import decimal_mark, is_number
from sunvane.readers.content import decode, is_workbook, too_large
from sunvane.readers.delimited import MAX_COLUMNS, SAMPLE, split_text
from sunvane.readers.documents import longest_table, looks_like_json, parse_json, remarks_in
from sunvane.readers.settings import setting

Cells = list[Any]
_HEAD = 1 << 18  # characters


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
        """A row as a line that would be split the same way."""
        separator = self.separator or ","
        cells = ("" if cell is None else str(cell) for cell in self.rows[row])
        return separator.join(_quoted(cell) if separator in cell else cell for cell in cells)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def cell_at(row: Cells, column: int) -> Any:
    return row[column] if column < len(row) else None


def read_sheet(
    data: bytes,
    limit: int,
    telling: Callable[[Cells], bool],
    name: str | None = None,
    head: bool = False,
) -> Sheet:
    """`telling` says whether a row was split right, which picks the separator and the worksheet.

    With `head`, the first rows are enough.
    """
    if data[:4] == b"PAR1":
        return _parquet(data, limit, head)
    if is_workbook(data):
        sheet = _workbook(data, limit, telling, name, head)
        if not sheet.rows or not all(all(map(blank, row[1:])) for row in sheet.rows):
            return sheet
        text = "".join(f"{row[0]}\n" for row in sheet.rows)  # a CSV that was opened as one column
    else:
        text = decode(data)
    if looks_like_json(text):
        document = parse_json(text)
        rows, remarks = longest_table(document), "\n".join(remarks_in(document))
        return Sheet(rows, list(range(len(rows))), "JSON", remarks=remarks)
    rows, numbers, separator = split_text(text[:_HEAD] if head else text, telling)
    return Sheet(rows, numbers, "CSV", separator, open_ended=not text.endswith(("\n", "\r")))


def _parquet(data: bytes, limit: int, head: bool) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns * 8 > limit:
            raise too_large(limit)
        table = file.schema_arrow.empty_table() if head else file.read()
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


def _worksheet(rows: Iterable[Any], limit: int) -> Sheet:
    kept, cells = {}, 0
    for number, row in enumerate(rows, 1):
        cells += len(row) + 1
        if cells * 8 > limit or number > 1 << 20:
            raise too_large(limit)
        if not all(map(blank, row)):
            kept[number] = list(row[:MAX_COLUMNS])
    return Sheet(list(kept.values()), list(kept), "Excel")


def _workbook(
    data: bytes, limit: int, telling: Callable[[Cells], bool], name: str | None, head: bool
) -> Sheet:
    found, titles = {}, []
    try:
        with warnings.catch_warnings(action="ignore"):
            for title, rows in _worksheets(data, limit):
                titles.append(title)
                if name in (None, title):
                    found[title] = _worksheet(islice(rows, SAMPLE) if head else rows, limit)
    except InputError:
        raise
    except Exception as error:  # the library has no error of its own
        raise InputError(f"the Excel data is damaged or cut short: {error}") from None
    merits = {title: sum(map(telling, s.rows[:SAMPLE])) for title, s in found.items()}
    best = [title for title, merit in merits.items() if merit > max(merits.values()) / 2]
    if len(best) > 1 or not found:
        raise InputError(f"{setting('sheet')} to one of {', '.join(map(shown, best or titles))}")
    return found[(best or list(found))[0]]
