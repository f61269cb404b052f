"""A table as rows of cells, whatever file it came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from sunvane.readers.cells import decimal_mark, is_number

Cells = list[Any]

MAX_COLUMNS = 2000
SAMPLE_ROWS = 120  # that the choice of a separator or a worksheet looks at


class SheetRequest(NamedTuple):
    """What the reader of a table format is asked for."""

    limit: int  # bytes, unpacked
    is_expected: Callable[
        [Cells], bool
    ]  # true of rows that are split right, on the right worksheet
    worksheet: str | None = None
    head: bool = False  # the first rows are enough


class BadRow(NamedTuple):
    """A row or cell that is left out, while the rest of its file goes on."""

    place: str
    reason: str
    text: str = ""  # as the file has it
    site: str | None = None


def is_systematic(repeated: int, times: int) -> bool:
    """Whether so many times are repeated that the table has several series, and not a stray row."""
    return repeated > max(1, times / 5)


@dataclass(frozen=True)
class Sheet:
    rows: list[Cells]
    numbers: list[int]  # of each row's line in the file
    kind: str  # the format's name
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
