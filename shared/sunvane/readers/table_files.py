"""The formats of tables. To add one, write its reader in a new module and list it in `FORMATS`."""

from collections.abc import Callable
from typing import NamedTuple

from sunvane.readers.content import starts_like
from sunvane.readers.delimited import read_delimited
from sunvane.readers.documents import JSON_START, read_json
from sunvane.readers.excel import read_excel
from sunvane.readers.parquet import read_parquet
from sunvane.readers.sheets import Sheet, SheetRequest


class TableReader(NamedTuple):
    start: bytes  # a pattern for the start of a file
    read: Callable[[bytes, SheetRequest], Sheet]


FORMATS = (  # the first that matches is used
    TableReader(rb"PAR1", read_parquet),
    TableReader(rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_excel),
    TableReader(JSON_START, read_json),
    TableReader(rb"", read_delimited),
)


def read_sheet(data: bytes, request: SheetRequest) -> Sheet:
    """The table in unpacked data of any format."""
    return next(known for known in FORMATS if starts_like(data, known.start)).read(data, request)
