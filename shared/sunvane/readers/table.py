"""Rows from CSV, JSON or Parquet, whichever the bytes turn out to be."""

import codecs
import csv
import io
import re
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import orjson

from sunvane.errors import InputError, shown

MAX_UNPACKED_BYTES = 2 << 30
MAX_COLUMNS = 200
_HEADER_SEARCH = 50
_SEPARATORS = ",;\t|"

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """`rows` gives each row's place, and the row or why it is none, with the row's own text."""

    rows: Iterator[tuple[str, Row | str, object]]
    decimal: str | None = "."  # None where the file gives no sign of it


def column_name(text: object) -> str:
    return re.sub(r"[\s-]+", "_", str(text).strip().lower())


def read_table(data: bytes, needed: Collection[str], limit: int = MAX_UNPACKED_BYTES) -> Table:
    """The rows of a table whose header has the `needed` columns."""
    if data[:2] == b"\x1f\x8b":
        data = gunzip(data, limit)
    if data[:4] == b"PAR1":
        return _parquet(data, limit)
    text = decode(data)
    if text.lstrip()[:1] in ("{", "["):
        return _json(text)
    return _csv(text, needed)


def gunzip(data: bytes, limit: int) -> bytes:
    parts, size = [], 0
    while data.strip(b"\0"):
        stream = zlib.decompressobj(wbits=31)
        try:
            parts.append(stream.decompress(data, limit - size + 1))
        except zlib.error as error:
            raise InputError(f"damaged gzip data: {error}") from None
        size += len(parts[-1])
        if size > limit:
            raise InputError(f"unpacks to more than the limit of {limit >> 20} MiB")
        if not stream.eof:
            raise InputError("the gzip data is cut short")
        data = stream.unused_data
    return b"".join(parts)


def decode(data: bytes) -> str:
    """Text from UTF-8 or UTF-16, or else from the Windows code page that spreadsheets save."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError("not text, CSV, JSON or Parquet")


def _json(text: str) -> Table:
    try:
        found = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            found = [orjson.loads(line) for line in text.splitlines() if line.strip()]
        except orjson.JSONDecodeError:
            raise InputError(f"not valid JSON: {error}") from None
    items = found if isinstance(found, list) else [found]
    return Table(
        (
            f"item {number}",
            item if isinstance(item, dict) else f"{shown(item)} is not an object",
            item,
        )
        for number, item in enumerate(items, 1)
    )


def _parquet(data: bytes, limit: int) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns * 8 > limit:
            raise InputError(f"unpacks to more than the limit of {limit >> 20} MiB")
        table = file.read()
        table = table.rename_columns([column_name(name) for name in table.column_names])
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"damaged Parquet data: {error}") from None
    rows = (row for batch in table.to_batches(10_000) for row in batch.to_pylist())
    return Table((f"row {number}", row, row) for number, row in enumerate(rows, 1))


def _csv(text: str, needed: Collection[str]) -> Table:
    lines = io.StringIO(text, newline="").readlines()
    for number, line in enumerate(lines[:_HEADER_SEARCH], 1):
        for separator in _SEPARATORS:
            try:
                header = [
                    column_name(cell)
                    for cell in next(
                        csv.reader([line], delimiter=separator, skipinitialspace=True), []
                    )
                ]
            except csv.Error:
                continue
            if set(needed) <= set(header):
                named = [name for name in header if name]
                if len(header) > MAX_COLUMNS:
                    raise InputError(f"line {number}: more than the limit of {MAX_COLUMNS} columns")
                if twice := {name for name in named if named.count(name) > 1}:
                    raise InputError(f"line {number}: the column {shown(min(twice))} appears twice")
                rows = _csv_rows(lines, number, header, separator)
                return Table(rows, _decimal_mark(lines[number:], separator))
    start = shown(lines[0].strip()) if lines else "nothing"
    raise InputError(f"no header with the columns {', '.join(needed)}; it starts with {start}")


def _decimal_mark(lines: list[str], separator: str) -> str | None:
    """The decimal mark, as shown by the first number in which it cannot be a thousands mark."""
    if separator == ",":
        return "."
    telling = re.compile(
        r"[-+]?(?:0([.,])\d+|[\d.,]*\d([.,])(?:\d{1,2}|\d{4,})|\d{4,}([.,])\d+|\d+[.,][\d.,]*([.,])\d+)"
    )
    for line in lines:
        for cell in line.split(separator):
            cell = cell.strip('" \r\n')
            if (match := telling.fullmatch(cell)) and cell.count(
                mark := match[match.lastindex or 0]
            ) == 1:
                return mark
    return None


def _csv_rows(
    lines: list[str], after: int, header: list[str], separator: str
) -> Iterator[tuple[str, Row | str, object]]:
    for number, line in enumerate(lines[after:], after + 1):
        if not line.strip(f'{separator} \t\r\n\x1a"') or line.startswith("#"):
            continue
        row: Row | str
        try:
            # Each line stands alone, so that a stray quote cannot swallow the lines after it.
            quoted = '"' in line
            cells = (
                next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if quoted
                else line.rstrip("\r\n").split(separator)
            )
        except csv.Error as error:
            row = f"not valid CSV: {error}"
        else:
            if (
                cells[0].lstrip("\ufeff").strip().lower() == header[0]
                and [column_name(c.lstrip("\ufeff")) for c in cells] == header
            ):
                continue  # files joined end to end repeat their header
            if any(cell.strip() for cell in cells[len(header) :]) or any(header[len(cells) :]):
                row = f"has {len(cells)} cells, but the header has {len(header)}"
            else:
                row = dict(zip(header, cells, strict=False))
                row.pop("", None)
        yield f"line {number}", row, lines[after - 1] + line
