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
MAX_MEMBERS = 5000  # of a zip
_HEAD_BYTES = 2000  # that a format is recognised by


_STREAMS: dict[bytes, tuple[str, Callable[[io.BytesIO], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_DOCUMENT = re.compile(
    r"xl/workbook\.\w+|\[Content_Types\]\.xml|mimetype"
)  # zips that are one file
_NOT_DATA = re.compile(r"^__MACOSX|/$|(^|/)(\.|readme|licen[cs]e)[^/]*$", re.I)


def not_read(kind: str, remedy: str) -> InputError:
    return InputError(f"this is {kind}, a format that Sunvane does not read; {remedy}")


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    damage = zlib.error, lzma.LZMAError, zipfile.BadZipFile
    try:
        yield
    except InputError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, *damage) as error:
        raise InputError(f"the {kind} data is damaged or cut short: {error}") from None


def too_large(limit: int) -> InputError:
    return InputError(f"larger than the limit of {limit >> 20} MiB, unpacked")


def _members(data: bytes) -> list[str]:
    """The files of data in a zip. None in a workbook, or in what is no zip."""
    if not data.startswith(b"PK\x03\x04"):
        return []
    with _reporting_damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
    if any(map(_DOCUMENT.fullmatch, names)):
        return []
    if not 0 < len(names := [name for name in names if not _NOT_DATA.search(name)]) <= MAX_MEMBERS:
        raise InputError(f"the zip holds {len(names):,} files of data, not 1 to {MAX_MEMBERS:,}")
    return names


def unpack(data: bytes, limit: int = MAX_UNPACKED_BYTES) -> bytes:
    """A file without its packing. A zip of several files stays as it is, for `unpack_all`."""
    for _ in range(MAX_NESTING + 1):
        if len(data) > limit:
            raise too_large(limit)
        if stream := next((s for start, s in _STREAMS.items() if data.startswith(start)), None):
            with _reporting_damage(stream[0]), stream[1](io.BytesIO(data)) as file:
                data = read_up_to(file, limit)
        elif len(names := _members(data)) == 1:
            with _reporting_damage("zip"), zipfile.ZipFile(io.BytesIO(data)).open(names[0]) as file:
                data = read_up_to(file, limit)
        else:
            return data
    raise InputError(f"packed more than the limit of {MAX_NESTING} times over")


def unpack_all(data: bytes, limit: int = MAX_UNPACKED_BYTES) -> dict[str, bytes]:
    """The files in a zip of several, by name; or one file, named "". `limit` is for all together."""
    if not (names := _members(data := unpack(data, limit))):
        return {"": data}
    files, size = {}, 0
    with _reporting_damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in names:
            with archive.open(name) as file:
                files[name] = unpack(read_up_to(file, limit), limit)
            if (size := size + len(files[name])) > limit:
                raise too_large(limit)
    return files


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


def check_rows(*contents: bytes) -> None:
    if sum(map(rows_in, contents)) > MAX_MESSAGE_ROWS:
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
