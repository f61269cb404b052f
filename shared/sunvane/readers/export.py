"""One column of power or energy from a vendor's export, row by row."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from sunvane.errors import InputError, shown
from sunvane.readers.cells import AmbiguousNumberError, is_number, number
from sunvane.readers.layout import Layout, find_layout, is_data
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import blank, read_sheet
from sunvane.readers.timeline import Timeline, read_timeline
from sunvane.readers.units import UNITS, is_energy, unit_in

_WITH_UNIT = re.compile(r"(.*\d) ?([kMG]?Wh?)")


class Entry(NamedTuple):
    time: int
    length: int  # 0 where the file does not say
    value: float  # W or Wh; NaN if missing
    place: str
    measured: dict[str, float]


class BadRow(NamedTuple):
    place: str
    reason: str
    text: str


@dataclass
class Export:
    """`series` has the entries of each turbine, inverter or column that is to be summed."""

    series: dict[Hashable, list[Entry]] = field(default_factory=dict)
    heading: str = ""
    energy: bool = False
    label: str | None = None
    splitter: str | None = None  # a column that might tell rows with the same time apart
    bad: list[BadRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _value_columns(layout: Layout, how: ExportFormat, taken: list[int]) -> list[int]:
    if how.column:
        return list(
            dict.fromkeys(i for name in how.column for i in layout.find(name, "column", True))
        )
    numeric = [
        i
        for i in range(len(layout.names))
        if i not in taken
        and any(is_number(c) or _WITH_UNIT.fullmatch(str(c)) for c in layout.sample(i))
    ]
    for found in (
        numeric,
        [i for i in numeric if layout.names[i].lower() == "power"],
        [i for i in numeric if any(map(unit_in, layout.headings[i]))],
    ):
        if len(found) == 1:
            return found
    choices = layout.listing(numeric or range(len(layout.names)))
    raise InputError(f"which column holds the power? {setting('column')} to one of {choices}")


def _units(
    layout: Layout, column: int, how: ExportFormat, usual: str | None, notes: list[str]
) -> list[str | None]:
    """The unit of each row, for cells that carry none."""
    name, rows = shown(layout.names[column]), len(layout.sheet.rows) - layout.first
    stated = next(filter(None, map(unit_in, layout.headings[column])), None)
    if not stated and (remark := re.search(r"(?im)^\W*(?:units?|einheit)\W+(\w+)", layout.remarks)):
        stated = unit_in(remark[1])
    if not (stated or how.unit):
        for i, other in enumerate(layout.names):
            if other.lower() in ("unit", "units", "einheit", "uom"):
                notes.append(f"{name} is in the units of the column {shown(other)}")
                return [unit_in(str(cell)) for cell in layout.cells(i)]
    if how.unit and stated and stated != how.unit:
        notes.append(f"the file says that {name} is in {stated}, but {how.unit} is used, as asked")
    elif unit := how.unit or stated:
        notes.append(f"{name} is in {unit}")
    elif layout.names[column].lower() == "power" and "interval_end" in layout.names:
        notes.append(f"assumed that {name} is in {usual}")
        return [usual] * rows
    return [how.unit or stated] * rows


def _selected(layout: Layout, how: ExportFormat) -> tuple[list[Hashable], list[int]]:
    """Each row's series, or None for a row that `where` leaves out; and the columns that decided."""
    groups: list[Hashable] = [""] * (len(layout.sheet.rows) - layout.first)
    columns = layout.find(how.sum_by, "sum_by") if how.sum_by else []
    if columns:
        groups = [str(cell).strip() for cell in layout.cells(columns[0])]
    for name, wanted in how.where.items():
        columns += layout.find(name, "where")
        cells = [str(cell).strip() for cell in layout.cells(columns[-1])]
        if wanted not in cells:
            raise InputError(f"no row has {shown(wanted)} in {shown(name)}; {setting('where')}")
        groups = [g if cell == wanted else None for g, cell in zip(groups, cells, strict=True)]
    return groups, columns


def read_export(
    data: bytes,
    how: ExportFormat,
    limit: int,
    usual_zone: str | None = None,
    usual_unit: str = "MW",
) -> Export:
    sheet = read_sheet(data, limit, is_data, how.sheet)
    layout, found = find_layout(sheet), Export()
    split = f" separated by {sheet.separator!r}" if sheet.separator else ""
    found.notes.append(f"{sheet.kind}{split}, with data from {layout.place(0)}")
    groups, deciding = _selected(layout, how)
    line = read_timeline(layout, how, usual_zone, groups, found.notes)
    extras = {name: layout.find(column, "measured")[0] for name, column in how.measured.items()}
    columns = _value_columns(layout, how, [*line.columns, *deciding, *extras.values()])
    _check_end(layout, line)
    found.heading, found.label = " ".join(layout.headings[columns[0]]), line.label
    found.splitter = next(
        (
            name
            for i, name in enumerate(layout.names)
            if i not in (*line.columns, *columns)
            and 1 < len(set(map(str, layout.sample(i)))) <= len(layout.sample(i)) / 2
            and not is_number(layout.sample(i)[0])
        ),
        None,
    )
    numbers = (
        cell for i in range(len(layout.names)) if i not in line.columns for cell in layout.cells(i)
    )
    decimal = how.decimal or sheet.decimal(chain(layout.cells(columns[0]), numbers))
    if decimal == ",":
        found.notes.append("numbers have a decimal comma")
    rows, kinds = _sound_rows(layout, line, groups, found), set()
    beside = {name: layout.cells(column) for name, column in extras.items()}
    for column in columns:
        cells, units = layout.cells(column), _units(layout, column, how, usual_unit, found.notes)
        for row in rows:
            cell, unit = cells[row], units[row]
            if isinstance(cell, str) and (marked := _WITH_UNIT.fullmatch(cell.strip())):
                cell, unit = marked[1], marked[2]
            try:
                value = None if str(cell).strip() in how.missing else number(cell, decimal)
                measured = {name: number(own[row], decimal) for name, own in beside.items()}
            except AmbiguousNumberError as error:
                raise InputError(f"{layout.place(row)}: {error}") from None
            except InputError as error:
                _refuse(layout, found, row, f"{error}; if it means no value, {setting('missing')}")
                continue
            if value is not None and unit is None:
                raise InputError(
                    f"the unit of {shown(layout.names[column])} is not stated; {setting('unit')}"
                )
            if _in_clock_change(layout, line, row, value, how, found):
                continue
            watts = math.nan if value is None or unit is None else value * UNITS[unit]
            kinds |= {is_energy(unit)} if unit else set()
            present = {name: v for name, v in measured.items() if v is not None}
            entry = Entry(
                line.time[row], line.length.get(row, 0), watts, layout.place(row), present
            )
            found.series.setdefault(
                (groups[row], layout.names[column] if len(columns) == 1 else column), []
            ).append(entry)
    if len(kinds) > 1:
        raise InputError(f"power and energy are mixed; {setting('column')} or where")
    if line.doubtful:
        found.notes.append(
            f"left out {len(line.doubtful)} rows from {layout.place(min(line.doubtful))}: "
            "that hour came twice when the clocks went back, but is given only once"
        )
    found.energy = True in kinds
    return found


def _check_end(layout: Layout, line: Timeline) -> None:
    rows, last = layout.sheet.rows, len(layout.sheet.rows) - layout.first - 1
    begun = str(rows[-1][0])[:1].isdecimal() or last in line.time
    if layout.sheet.open_ended and last and begun and len(rows[-1]) < len(rows[-2]):
        raise InputError(f"{layout.place(last)}: the file is cut short")


def _refuse(layout: Layout, found: Export, row: int, reason: str) -> None:
    found.bad.append(BadRow(layout.place(row), reason, layout.sheet.text(layout.first + row)))


def _sound_rows(layout: Layout, line: Timeline, groups: list[Hashable], found: Export) -> list[int]:
    rows, sound, asides = layout.sheet.rows[layout.first :], [], []
    for row, cells in enumerate(rows):
        stamp = cells[line.columns[0]] if line.columns[0] < len(cells) else cells[0]
        if groups[row] is None:
            continue
        if row in line.time and not all(map(blank, cells[len(layout.names) :])):
            _refuse(
                layout,
                found,
                row,
                f"has {len(cells)} cells, but the header has {len(layout.names)}",
            )
        elif row in line.time:
            sound.append(row)
        elif re.match(r"\s*\d", str(stamp)) or (blank(stamp) and row < max(line.time, default=0)):
            _refuse(layout, found, row, f"{shown(stamp)} is not a time")
        else:
            asides.append(row)
    if asides:
        text = shown(layout.sheet.text(layout.first + asides[0]))
        found.notes.append(f"passed over {len(asides)} rows without a time, such as {text}")
    return sound


def _in_clock_change(
    layout: Layout, line: Timeline, row: int, value: float | None, how: ExportFormat, found: Export
) -> bool:
    if row not in line.skipped:
        return row in line.doubtful
    # The hour that ends as the clocks go forward may be stamped 02:00, with no row for 03:00.
    if (line.label or how.label) != "start" and list(line.time.values()).count(line.time[row]) == 1:
        return False
    if value:
        raise InputError(
            f"{layout.place(row)}: this time was skipped when the clocks went forward; if the logger "
            f"ignores summer time, {setting('timezone')} to an offset such as UTC+01:00"
        )
    if value == 0:
        found.notes.append(
            f"left out {layout.place(row)}, in the hour that the clocks skipped; "
            "does the logger ignore summer time?"
        )
    return True
