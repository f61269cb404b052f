"""A file's bytes: unpacked within a limit, and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from sunvane.core.errors import InputError
from sunvane.core.text import to_text

MAX_UNPACKED_BYTES = 2 << 30
MAX_LINES = 5_000_000  # each takes a kilobyte or two while it is read
MAX_MESSAGE_ROWS = 700_000  # 16 MiB cannot hold this many valid rows
MAX_NESTING = 3
_HEAD_BYTES = 2000  # that a format is recognised by


def _is_workbook(data: bytes) -> bool:
    with _reporting_damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _only_member(file: io.BytesIO) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(f"the zip holds {len(names)} files, not one; unpack it and name the files")
    return archive.open(names[0])


_PACKINGS: dict[bytes, tuple[str, Callable[[io.BytesIO], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
    b"PK\x03\x04": ("zip", _only_member),
}


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(EOFError, OSError, RuntimeError, ValueError),
        *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
    ) as error:
        raise InputError(f"the {kind} data is damaged or cut short: {error}") from None


def too_large(limit: int) -> InputError:
    return InputError(f"larger than the limit of {limit >> 20} MiB, unpacked")


def unpack(data: bytes, limit: int = MAX_UNPACKED_BYTES) -> bytes:
    for _ in range(MAX_NESTING + 1):
        if len(data) > limit:
            raise too_large(limit)
        packing = next(
            (packing for mark, packing in _PACKINGS.items() if data.startswith(mark)), None
        )
        if packing is None or (packing[0] == "zip" and _is_workbook(data)):
            return data
        with _reporting_damage(packing[0]), packing[1](io.BytesIO(data)) as file:
            data = read_up_to(file, limit)
    raise InputError(f"packed more than the limit of {MAX_NESTING} times over")


def read_up_to(file: IO[bytes], limit: int = MAX_UNPACKED_BYTES) -> bytes:
    whole = io.BytesIO()
    while part := file.read(1 << 20):
        if whole.write(part) and whole.tell() > limit:
            raise too_large(limit)
    return whole.getvalue()


def rows_in(data: bytes) -> int:
    """About how many rows unpacked data has, without the time and memory that parsing them takes."""
    if data[:4] == b"PAR1":
        import pyarrow as pa
        import pyarrow.parquet as pq

        with suppress(pa.ArrowException, OSError):  # its reader says what is wrong with it
            return int(pq.ParquetFile(pa.BufferReader(data)).metadata.num_rows)
    if data[:100].lstrip(codecs.BOM_UTF8 + b" \r\n\t")[:1] in (b"[", b"{"):
        return data.count(b"{")  # JSON may have a line for each value, or one for all
    return max(data.count(b"\n"), data.count(b"\r"))


def check_rows(data: bytes) -> None:
    if rows_in(data) > MAX_MESSAGE_ROWS:
        raise InputError(f"more than the limit of {MAX_MESSAGE_ROWS:,} rows; send it in parts")


def decode(data: bytes) -> str:
    """Code pages other than Windows-1252 garble some names, but leave times and numbers whole."""
    try:
        text = to_text(data, "windows-1252")
    except UnicodeError as error:
        raise InputError(f"the text is damaged or cut short: {error}") from None
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise InputError(f"more than the limit of {MAX_LINES:,} lines; split the file")
    return text


def starts_like(data: bytes, pattern: bytes) -> bool:
    """Whether data starts with a pattern, as it is or as text in another encoding."""
    heads = data[:_HEAD_BYTES], to_text(data[: 2 * _HEAD_BYTES], "ignore").encode()
    return any(re.match(pattern, head, re.S) for head in heads)
