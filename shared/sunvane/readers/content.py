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

MAX_UNPACKED_BYTES = 2 << 30
MAX_LINES = 5_000_000  # each takes a kilobyte or two while it is read
MAX_MESSAGE_ROWS = 700_000  # more than 16 MiB hold of sound ones
MAX_NESTING = 3


def is_workbook(data: bytes) -> bool:
    if data[:2] == b"PK":
        with _damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return data[:4] == b"\xd0\xcf\x11\xe0"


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
def _damage(kind: str) -> Iterator[None]:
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
        packing = next((found for mark, found in _PACKINGS.items() if data.startswith(mark)), None)
        if packing is None or is_workbook(data):
            return data
        with _damage(packing[0]), packing[1](io.BytesIO(data)) as file:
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
    """Text from UTF-8 or UTF-16, or else from the Windows code page that spreadsheets save."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    elif re.search(rb"[\x00-\x08]", data[:1000]):
        encodings = ["utf-8-sig", "cp1252"]
    else:  # any other code page garbles some names, but leaves times and numbers whole
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if max(text.count("\n"), text.count("\r")) > MAX_LINES:
            raise InputError(f"more than the limit of {MAX_LINES:,} lines; split the file")
        return text
    raise InputError("not text, Excel or Parquet")
