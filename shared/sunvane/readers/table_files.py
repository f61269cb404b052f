"""The formats of tables. To add one, write its reader in a new module and list it in `FORMATS`."""

from collections.abc import Callable
from typing import NamedTuple

from sunvane.readers.content import not_read, starts_like
from sunvane.readers.delimited import read_delimited
from sunvane.readers.documents import JSON_START, read_json
from sunvane.readers.entsoe import read_entsoe
from sunvane.readers.excel import read_excel
from sunvane.readers.market_documents import DOCUMENT_START
from sunvane.readers.parquet import read_parquet
from sunvane.readers.sheets import Sheet, SheetRequest


class TableReader(NamedTuple):
    start: bytes  # a pattern for the start of a file
    read: Callable[[bytes, SheetRequest], Sheet]


FORMATS = (  # what matches none of these is read as CSV
    TableReader(rb"PAR1", read_parquet),
    TableReader(rb"PK\x03\x04", read_excel),
    TableReader(JSON_START, read_json),
    TableReader(DOCUMENT_START, read_entsoe),
)

_AS_CSV, _UNPACK = (
    "export or convert it to CSV",
    "unpack it, or pack it with zip, gzip, bzip2 or xz",
)
_NOT_READ = (  # the start of a file, its format, and what to do
    (rb"\xd0\xcf\x11\xe0", "an old or protected Excel file", "save it as .xlsx without a password"),
    (
        rb"\W*100\W+NEM1[23]\b",
        "AEMO's NEM12 or NEM13",
        "convert one channel to a row for each time",
    ),
    (rb"(UNA.{6}\s*)?UNB\+UNO", "EDIFACT, such as MSCONS", _AS_CSV),
    (rb"LOCATION,[^\n]*\nDESIGN CONDITIONS", "a typical year in EPW", "use a forecast run"),
    (rb".{0,200}?BUFR...[\x02-\x04]", "BUFR", "use GRIB or NetCDF"),
    (rb"(?i)\W*<(!doctype html|html|table)", "an HTML page", f"if it is no error page, {_AS_CSV}"),
    (
        rb"(\xef\xbb\xbf)?\s*<(\?xml|[\w:]+\s+xmlns)",
        "XML of another kind than ENTSO-E's or MOSMIX",
        _AS_CSV,
    ),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "a PDF or an image", "get the data as CSV"),
    (rb"SQLite format 3|ARROW1|Obj\x01", "SQLite, Feather or Avro", "export it to CSV or Parquet"),
    (
        rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar",
        "a 7z, RAR, Zstandard or tar archive",
        _UNPACK,
    ),
)


def read_sheet(data: bytes, request: SheetRequest) -> Sheet:
    """The table in unpacked data of any format."""
    for reader in FORMATS:
        if starts_like(data, reader.start):
            return reader.read(data, request)
    for start, kind, remedy in _NOT_READ:
        if starts_like(data, start):
            raise not_read(kind, remedy)
    return read_delimited(data, request)
