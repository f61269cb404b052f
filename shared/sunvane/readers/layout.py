"""Where an export's data starts, and what its columns are called."""

import fnmatch
import re
from dataclasses import dataclass
from functools import cached_property

from sunvane.errors import InputError, shown
from sunvane.readers.cells import is_number
from sunvane.readers.settings import setting
from sunvane.readers.sheets import Cells, Sheet, blank
from sunvane.readers.stamps import clock_span, counted_stamp, span_of

_SEARCH = 200
TIME_WORDS = re.compile(
    r"time|dat[eau]|zeit|tijd|fecha|epoch|unix|^ts$|^t$|start|_end$|^end|period", re.I
)
_PARTS = ("year", "month", "day", "hour", "minute")


def _has_stamp(cells: Cells) -> bool:
    return any(span_of(cell) for cell in cells[:40])


def is_data(cells: Cells) -> bool:
    """Whether a row, split this way, looks like one of readings."""
    counted = is_number(cells[0]) and any(map(counted_stamp, cells[:4]))
    return _has_stamp(cells) or counted or "year" in map(_plain, map(str, cells[:40]))


def _plain(text: str) -> str:
    return " ".join(text.lower().split())


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    first: int  # the first row of data
    headings: list[list[str]]  # each column's, with its name first
    remarks: str

    @cached_property
    def names(self) -> list[str]:
        return [own[0] for own in self.headings]

    def cells(self, column: int) -> Cells:
        return [row[column] if column < len(row) else None for row in self.sheet.rows[self.first :]]

    def sample(self, column: int) -> Cells:
        rows = self.sheet.rows[self.first :]
        found = (row[column] for row in rows[:: len(rows) // 500 + 1] if column < len(row))
        return [cell for cell in found if not blank(cell)]

    def place(self, row: int) -> str:
        return self.sheet.place(self.first + row)

    def find(self, wanted: str, option: str, several: bool = False) -> list[int]:
        """Columns by name, by a part of the name, by `#3`, or by a pattern with `*`."""
        text = _plain(wanted)
        if re.fullmatch(r"#\d{1,4}", text) and 0 < int(text[1:]) <= len(self.names):
            return [int(text[1:]) - 1]
        labels = [[*map(_plain, own), _plain(" ".join(own))] for own in self.headings]
        bare = [[re.sub(r" ?[\[(].*", "", label) for label in own] for own in labels]
        found = (
            [i for i, own in enumerate(labels) if text in own]
            or [i for i, own in enumerate(bare) if text in own]
            or [i for i, own in enumerate(labels) if text in own[-1]]
        )
        if not found and several and "*" in text:
            pattern = text.replace("[", "[[]")
            if found := [i for i, own in enumerate(labels) if fnmatch.filter(own, pattern)]:
                return found
        if len(found) != 1:
            raise InputError(
                f"{len(found) or 'no'} columns match {shown(wanted)}; "
                f"{setting(option)} to one of {self.listing(found or range(len(self.names)))}"
            )
        return found

    def listing(self, columns: "list[int] | range") -> str:
        return ", ".join(f"#{i + 1} {shown(self.names[i])}" for i in columns[:40])


def _first_row(rows: list[Cells]) -> int | None:
    for start, row in enumerate(rows[:_SEARCH]):
        # A title can hold a date too, but the rows after it do not go on in the same way.
        after = rows[start : start + 6]
        for column, cell in enumerate(row[:40]):
            above = [r[column] for r in rows[max(start - 2, 0) : start] if column < len(r)]
            counted = any(TIME_WORDS.search(str(name)) for name in above if not is_number(name))
            parse = span_of if span_of(cell) or not counted else counted_stamp
            alike = [column < len(r) and bool(parse(r[column])) for r in after]
            headed = start > 0 and len(rows[start - 1]) >= len(row) - 1 and any(map(is_number, row))
            if alike[0] and (
                all(alike)
                or (
                    headed
                    and sum(alike) > len(alike) / 2 - 0.5
                    and all(alike[:2] or alike) | (len(after) == 2)
                )
            ):
                return start
    return None


def _joined_dates(sheet: Sheet) -> Sheet:
    """A table with Year, Month, Day and Hour columns, with one column in their place."""
    for start, row in enumerate(sheet.rows[:_SEARCH]):
        names = [str(cell).strip().lower() for cell in row]
        if set(_PARTS[:4]) <= set(names):
            parts = [names.index(name) for name in _PARTS if name in names]
            rows = sheet.rows[:start]
            for cells in sheet.rows[start:]:
                text = [str(cells[i]).strip() if i < len(cells) else "" for i in parts]
                stamp = "{}-{}-{} {}:{:0>2}".format(*text, "0") if len(rows) > start else "time"
                rows.append([stamp, *(cell for i, cell in enumerate(cells) if i not in parts)])
            return Sheet(rows, sheet.numbers, sheet.kind, sheet.separator, sheet.remarks)
    return sheet


def _stacked(layout: Layout) -> Layout:
    """A table with a row for each day and a column for each time of day, as a row for each time."""
    clocks = [i for i, name in enumerate(layout.names) if clock_span(name)]
    if len(clocks) < 23:
        return layout
    others, sheet = [i for i in range(len(layout.names)) if i not in clocks], layout.sheet
    rows, numbers = [], []
    for row, number in zip(sheet.rows[layout.first :], sheet.numbers[layout.first :], strict=True):
        cells = [*row, *[None] * len(layout.names)]
        rows += [[*(cells[o] for o in others), layout.names[i], cells[i]] for i in clocks]
        numbers += [number] * len(clocks)
    headings = [*(layout.headings[i] for i in others), ["time of day"], ["power"]]
    return Layout(Sheet(rows, numbers, sheet.kind, sheet.separator), 0, headings, layout.remarks)


def find_layout(sheet: Sheet) -> Layout:
    sheet = _joined_dates(sheet)
    first = _first_row(sheet.rows)
    if first is None:
        start = shown(sheet.text(0)) if sheet.rows else "nothing"
        raise InputError(f"no table with a column of times was found; it starts with {start}")
    width = max(map(len, sheet.rows[max(first - 1, 0) : first + 5]))
    top = first
    while (
        top
        and len(sheet.rows[top - 1]) >= min(len(sheet.rows[first]) - 1, width)
        and _heads(sheet.rows[top - 1], top == first)
    ):
        top -= 1
    block = [
        [*("" if c is None else str(c).strip().lstrip("#").strip() for c in row), *[""] * width][
            :width
        ]
        for row in sheet.rows[top:first]
    ]
    # Names are in the row that tells most columns apart, and not among the units.
    block.sort(
        key=lambda row: -len({cell for cell in row if len(cell) > 1 and cell[0] not in "[("})
    )
    headings = [[row[i] for row in block if row[i]] or [f"#{i + 1}"] for i in range(width)]
    remarks = "\n".join([sheet.remarks, *(sheet.text(row)[:300] for row in range(top))])
    return _stacked(Layout(sheet, first, headings, remarks))


def _heads(row: Cells, nearest: bool) -> bool:
    filled = sum(not blank(cell) for cell in row)
    return nearest or (filled >= max(2, len(row) / 2) and not _has_stamp(row))
