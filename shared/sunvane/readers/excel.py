"""Excel workbooks, through openpyxl."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from sunvane.core.errors import InputError, shown
from sunvane.readers.content import not_read, too_large
from sunvane.readers.delimited import read_delimited
from sunvane.readers.settings import setting
from sunvane.readers.sheets import MAX_COLUMNS, SAMPLE_ROWS, Sheet, SheetRequest, blank

_MAX_ROWS = 1 << 20  # Excel's own limit


def _worksheets(data: bytes, limit: int) -> Iterator[tuple[str, Iterator[Any]]]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        kind = "OpenDocument" if "mimetype" in archive.namelist() else "an .xlsb or another zip"
        raise not_read(kind, "save the table as .xlsx or CSV")
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise too_large(limit)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # exporters often state them wrongly
        yield sheet.title, sheet.iter_rows(values_only=True)


def _worksheet(rows: Iterable[Any], limit: int) -> Sheet:
    kept, cells = {}, 0
    for number, row in enumerate(rows, 1):
        cells += len(row) + 1
        if cells * 8 > limit or number > _MAX_ROWS:
            raise too_large(limit)
        if not all(map(blank, row)):
            kept[number] = list(row[:MAX_COLUMNS])
    return Sheet(list(kept.values()), list(kept), "Excel")


def read_excel(data: bytes, request: SheetRequest) -> Sheet:
    sheets, titles, count = {}, [], SAMPLE_ROWS if request.head else None
    try:
        with warnings.catch_warnings(action="ignore"):
            for title, rows in _worksheets(data, request.limit):
                titles.append(title)
                if request.worksheet in (None, title):
                    sheets[title] = _worksheet(islice(rows, count), request.limit)
    except InputError:
        raise
    except Exception as error:  # the library has no error of its own
        raise InputError(f"the Excel data is damaged or cut short: {error}") from None
    scores = {t: sum(map(request.is_expected, s.rows[:SAMPLE_ROWS])) for t, s in sheets.items()}
    best = [title for title, score in scores.items() if score > max(scores.values()) / 2]
    if len(best) > 1 or not sheets:
        raise InputError(f"{setting('sheet')} to one of {', '.join(map(shown, best or titles))}")
    sheet = sheets[(best or list(sheets))[0]]
    if sheet.rows and all(all(map(blank, row[1:])) for row in sheet.rows):  # a CSV in one column
        return read_delimited("".join(f"{row[0]}\n" for row in sheet.rows).encode(), request)
    return sheet
