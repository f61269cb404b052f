"""Where an export's data starts, and what its columns are called."""

import fnmatch
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from sunvane.core.errors import InputError, shown
from sunvane.readers.cells import is_number
from sunvane.readers.reshape import TITLE_ROWS, dated_by_title, filled_dates, joined_dates
from sunvane.readers.settings import setting
from sunvane.readers.sheets import BadRow, Cells, Sheet, blank, cell_at
from sunvane.readers.stamps import clock_span, numeric_stamp, span_of, unix_stamp

TIME_WORDS = re.compile(
    r"time|dat[eau]|zeit|tijd|fecha|epoch|unix|utc|^ts$|^t$|start|_end$|^end|period", re.I
)
HOUR_NAME = re.compile(
    r"(?:\w+ )?(?:hour|hr|stunde|heure|h?ora|uur)(?: ?ending| ?beginning)?|he", re.I
)
PERIOD_NAME = re.compile(r"(?:\w+ ?)?(?:period[eo]?|interval)(?: ?id| number)?|sp|ptu|isp", re.I)
_SEARCHED_COLUMNS = 40  # for one that holds times
_NUMBERED = re.compile(r"(?:h|he|hr|hour|sp|period)?[ _]?(\d{1,3})", re.I)


def _has_stamp(cells: Cells) -> bool:
    return any(span_of(cell) for cell in cells[:_SEARCHED_COLUMNS])


def is_data(cells: Cells) -> bool:
    """Whether a row, split this way, looks like one of readings."""
    numeric = is_number(cells[0]) and any(map(numeric_stamp, cells[:4]))
    return (
        _has_stamp(cells) or numeric or "year" in map(_folded, map(str, cells[:_SEARCHED_COLUMNS]))
    )


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


@dataclass(frozen=True)
class Header:
    headings: list[list[str]]  # each column's, with its name first

    @cached_property
    def names(self) -> list[str]:
        return [texts[0] for texts in self.headings]

    def find(self, wanted: str, option: str, several: bool = False) -> list[int]:
        """Columns by name, by a part of the name, by `#3`, or by a pattern with `*`."""
        text = _folded(wanted)
        if re.fullmatch(r"#\d{1,4}", text) and 0 < int(text[1:]) <= len(self.names):
            return [int(text[1:]) - 1]
        labels = [[*map(_folded, texts), _folded(" ".join(texts))] for texts in self.headings]
        bare = [[re.sub(r" ?[\[(].*", "", label) for label in texts] for texts in labels]
        matches = (
            [i for i, texts in enumerate(labels) if text in texts]
            or [i for i, texts in enumerate(bare) if text in texts]
            or [i for i, texts in enumerate(labels) if text in texts[-1]]
        )
        if not matches and several and "*" in text:
            pattern = text.replace("[", "[[]")
            if matches := [i for i, texts in enumerate(labels) if fnmatch.filter(texts, pattern)]:
                return matches
        if len(matches) != 1:
            raise InputError(
                f"{len(matches) or 'no'} columns match {shown(wanted)}; "
                f"{setting(option)} to one of {self.listing(matches or range(len(self.names)))}"
            )
        return matches

    def listing(self, columns: "list[int] | range") -> str:
        return ", ".join(f"#{i + 1} {shown(self.names[i])}" for i in columns[:40])


@dataclass(frozen=True)
class Layout(Header):
    sheet: Sheet
    first: int  # the first row of data
    remarks: str  # the text outside the table

    def cells(self, column: int) -> Cells:
        return [cell_at(row, column) for row in self.sheet.rows[self.first :]]

    def sample(self, column: int) -> Cells:
        rows = self.sheet.rows[self.first :]
        cells = (row[column] for row in rows[:: len(rows) // 500 + 1] if column < len(row))
        return [cell for cell in cells if not blank(cell)]

    def place(self, row: int) -> str:
        return self.sheet.place(self.first + row)

    def bad_row(self, row: int, reason: str) -> BadRow:
        return BadRow(self.place(row), reason, self.sheet.text(self.first + row))


def _may_be_time(rows: list[Cells], start: int, column: int) -> bool:
    """Whether a number is a time: by the name above it, or as Unix time in a table without names."""
    if not start:
        return not column and bool(unix_stamp(rows[0][0]))
    above = [cell_at(row, column) for row in rows[max(start - 2, 0) : start]]
    return any(TIME_WORDS.search(str(name)) for name in above if not is_number(name))


def _starts_data(rows: list[Cells], start: int, column: int) -> bool:
    """Whether times start at this cell. A title may hold a date too, but the rows below it do not."""
    row = rows[start]
    parse = (
        span_of if span_of(row[column]) or not _may_be_time(rows, start, column) else numeric_stamp
    )
    if not parse(row[column]):
        return False
    alike = [bool(parse(cell_at(later, column))) for later in rows[start : start + 6]]
    if all(alike):
        return True
    headed = start > 0 and len(rows[start - 1]) >= len(row) - 1 and any(map(is_number, row))
    return headed and sum(alike) >= len(alike) / 2 and (alike[1] or len(alike) == 2)


def _resembles(row: Cells, data: Cells, column: int) -> bool:
    """Whether a row is one of data, even if its time is mistyped."""
    if len(row) != len(data) or not str(row[column]).strip()[:1].isdecimal():
        return False
    return any(is_number(a) and is_number(b) for a, b in zip(row, data, strict=True))


def _first_row(rows: list[Cells]) -> int | None:
    for start, row in enumerate(rows[:TITLE_ROWS]):
        for column in range(min(len(row), _SEARCHED_COLUMNS)):
            if _starts_data(rows, start, column):
                first = start
                while first and _resembles(rows[first - 1], row, column):
                    first -= 1
                return first
    return None


def _parts_of_day(layout: Layout) -> tuple[str, dict[int, str]]:
    """The columns that stand for times, hours or periods of a day, and which of these they are."""
    clocks = {i: name for i, name in enumerate(layout.names) if clock_span(name)}
    if len(clocks) >= 23:
        return "time of day", clocks
    numbers = {i: m[1] for i, name in enumerate(layout.names) if (m := _NUMBERED.fullmatch(name))}
    in_order = list(map(int, numbers.values())) == list(range(1, len(numbers) + 1))
    if not in_order or len(numbers) not in (24, 25, 48, 50, 96, 100):
        return "", {}
    rows = layout.sheet.rows[layout.first : layout.first + 5]
    cells = (cell for row in rows for i, cell in enumerate(row) if i not in numbers)
    if any(clock_span(cell) or ((span := span_of(cell)) and span[0].seconds) for cell in cells):
        return "", {}  # the rows have their own times, so these are numbered turbines
    return "hour" if len(numbers) < 48 else "period", numbers


def _stacked(layout: Layout) -> Layout:
    """A table with a row for each day and a column for each part of it, as a row for each part."""
    name, parts = _parts_of_day(layout)
    if not parts:
        return layout
    others, sheet = [i for i in range(len(layout.names)) if i not in parts], layout.sheet
    rows, numbers = [], []
    for row, number in zip(sheet.rows[layout.first :], sheet.numbers[layout.first :], strict=True):
        shared = [cell_at(row, i) for i in others]
        for i, part in parts.items():
            if name == "time of day" or not blank(cell_at(row, i)):
                rows.append([*shared, part, cell_at(row, i)])
                numbers.append(number)
    if not rows:
        return layout
    headings = [*(layout.headings[i] for i in others), [name], ["power"]]
    return Layout(headings, Sheet(rows, numbers, sheet.kind, sheet.separator), 0, layout.remarks)


def _top_row(rows: list[Cells], first: int, width: int) -> int:
    """Where the header starts. Above its last row, it has only rows that are mostly filled."""
    top = first
    while top and len(row := rows[top - 1]) >= min(len(rows[first]) - 1, width):
        filled = sum(not blank(cell) for cell in row)
        if top < first and (filled < max(2, len(row) / 2) or _has_stamp(row)):
            break
        top -= 1
    return top


def heading(cell: object) -> str:
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return " ".join(text.split()).lstrip("# ")


def _likeness_to_names(row: list[str]) -> tuple[int, bool]:
    """The row of names has the most distinct words, and unlike a row of groups it names the time."""
    words = {cell for cell in row if len(cell) > 1 and cell[0] not in "[("}
    return len(words), any(map(TIME_WORDS.search, words))


def find_layout(sheet: Sheet) -> Layout:
    sheet = filled_dates(joined_dates(sheet))
    if (first := _first_row(sheet.rows)) is None:
        sheet = dated_by_title(sheet)
        first = _first_row(sheet.rows)
    if first is None:
        start = " and ".join(shown(sheet.text(row)) for row in range(min(len(sheet.rows), 2)))
        raise InputError(
            f"no table with rows of dates was found; it starts with {start or 'nothing'}"
        )
    width = max(map(len, sheet.rows[max(first - 1, 0) : first + 5]))
    top = _top_row(sheet.rows, first, width)
    named = max(map(len, sheet.rows[top:first]), default=0)
    if sheet.separator and named > 1:  # a cell beyond the header may be half of 1,5
        width = named
    block = [[heading(cell_at(row, i)) for i in range(width)] for row in sheet.rows[top:first]]
    block.sort(key=_likeness_to_names, reverse=True)  # names first, and units after them
    headings = [[row[i] for row in block if row[i]] or [f"#{i + 1}"] for i in range(width)]
    # Notes as wide as the table cannot be told from its header, so all but the last row count.
    titles = (sheet.text(row)[:300] for row in range(max(top, first - 1)))
    remarks = "\n".join([sheet.remarks, *titles])
    return _stacked(Layout(headings, sheet, first, remarks))
