"""One column of power or energy from a vendor's export, row by row."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import chain
from typing import NamedTuple

from sunvane.core.errors import InputError, shown
from sunvane.readers.cells import AmbiguousNumberError, is_number, mark_by_style, number
from sunvane.readers.layout import Layout, find_layout, heading, is_data
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import SheetRequest, blank, cell_at
from sunvane.readers.table import column_name, header_names
from sunvane.readers.table_files import read_sheet
from sunvane.readers.timeline import Timeline, read_timeline
from sunvane.readers.units import UNITS, is_energy, unit_in

_WITH_UNIT = re.compile(r"(.*\d) ?([kMG]?Wh?)")
_UNIT_COLUMNS = ("unit", "units", "uom", "unit of measure", "einheit", "eenheid", "unité", "unidad")


class ExportRow(NamedTuple):
    time: int
    length: int  # 0 where the file does not say
    value: float  # W or Wh; NaN if missing
    place: str
    measured: dict[str, float]


class SeriesKey(NamedTuple):
    """A turbine, inverter or column."""

    group: str
    column: int


class BadRow(NamedTuple):
    place: str
    reason: str
    text: str


@dataclass
class Export:
    """`series` has the rows of each turbine, inverter or column that is to be summed."""

    series: dict[SeriesKey, list[ExportRow]] = field(default_factory=dict)
    heading: str = ""
    energy: bool = False
    label: str | None = None
    group_column: str | None = None  # a column that might tell rows with the same time apart
    bad: list[BadRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _has_numbers(layout: Layout, column: int) -> bool:
    cells = layout.sample(column)
    serial = all(re.fullmatch(r"\d{13,}", str(cell)) for cell in cells)  # of a meter
    return not serial and any(is_number(_without_unit(cell)[0]) for cell in cells)


def _value_columns(layout: Layout, settings: ExportFormat, taken: list[int]) -> list[int]:
    if settings.column:
        chosen = (i for name in settings.column for i in layout.find(name, "column", several=True))
        return list(dict.fromkeys(chosen))
    numeric = [i for i in range(len(layout.names)) if i not in taken and _has_numbers(layout, i)]
    for candidates in (
        numeric,
        [i for i in numeric if layout.names[i].lower() == "power"],
        [i for i in numeric if any(map(unit_in, layout.headings[i]))],
    ):
        if len(candidates) == 1:
            return candidates
    choices = layout.listing(numeric or range(len(layout.names)))
    raise InputError(f"which column holds the power? {setting('column')} to one of {choices}")


def _is_sunvane_layout(layout: Layout) -> bool:
    return "interval_end" in header_names(layout.names)


def _units(
    layout: Layout, column: int, settings: ExportFormat, usual: str | None, notes: list[str]
) -> list[str | None]:
    """The unit of each row, for cells that carry none."""
    name, rows = shown(layout.names[column]), len(layout.sheet.rows) - layout.first
    stated = next(filter(None, map(unit_in, layout.headings[column])), None)
    if not stated and (remark := re.search(r"(?im)^\W*(?:units?|einheit)\W+(\w+)", layout.remarks)):
        stated = unit_in(remark[1])
    if not (stated or settings.unit):
        for i, other in enumerate(layout.names):
            if other.lower() in _UNIT_COLUMNS:
                notes.append(f"{name} is in the units of the column {shown(other)}")
                return [unit_in(str(cell)) for cell in layout.cells(i)]
    if settings.unit and stated and stated != settings.unit:
        notes.append(
            f"the file says that {name} is in {stated}, but {settings.unit} is used, as asked"
        )
    elif unit := settings.unit or stated:
        notes.append(f"{name} is in {unit}")
    elif column_name(layout.names[column]) == "power" and _is_sunvane_layout(layout):
        notes.append(f"assumed that {name} is in {usual}")
        return [usual] * rows
    return [settings.unit or stated] * rows


def _selected(layout: Layout, settings: ExportFormat) -> tuple[list[str | None], list[int]]:
    """Each row's series, or None for a row that `where` leaves out; and the columns that decided."""
    groups: list[str | None] = [""] * (len(layout.sheet.rows) - layout.first)
    columns = layout.find(settings.sum_by, "sum_by") if settings.sum_by else []
    if columns:
        groups = [str(cell).strip() for cell in layout.cells(columns[0])]
    for name, wanted in settings.where.items():
        columns += layout.find(name, "where")
        cells = [str(cell).strip() for cell in layout.cells(columns[-1])]
        pattern = wanted.replace("[", "[[]")
        kept = {cell for cell in set(cells) if fnmatchcase(cell, pattern)}
        if not kept:
            raise InputError(f"no row has {shown(wanted)} in {shown(name)}; {setting('where')}")
        groups = [g if cell in kept else None for g, cell in zip(groups, cells, strict=True)]
    return groups, columns


def _group_column(layout: Layout, taken: list[int]) -> str | None:
    """A column of names that repeat, such as those of turbines."""
    for column, name in enumerate(layout.names):
        cells = [] if column in taken else layout.sample(column)
        if 1 < len(set(map(str, cells))) <= len(cells) / 2 and not is_number(cells[0]):
            return name
    return None


def _without_unit(cell: object) -> tuple[object, str | None]:
    marked = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (marked[1], marked[2]) if marked else (cell, None)


def _decimal(layout: Layout, column: int, timeline: Timeline) -> str | None:
    values = [_without_unit(cell)[0] for cell in layout.cells(column)]
    others = (layout.cells(i) for i in range(len(layout.names)) if i not in timeline.columns)
    return layout.sheet.decimal(chain(values, chain.from_iterable(others))) or mark_by_style(values)


def _value(cell: object, decimal: str | None, missing: tuple[str, ...]) -> float | None:
    if str(cell).strip() in missing:
        return None
    value = number(cell, decimal)
    # -9999 also stands for -9999.0.
    return None if missing and value is not None and f"{value:.15g}" in missing else value


def read_export(
    data: bytes,
    settings: ExportFormat,
    limit: int,
    usual_zone: str | None = None,
    usual_unit: str = "MW",
) -> Export:
    """`usual_zone` and `usual_unit` are the site's, for files and settings that give none."""
    sheet = read_sheet(data, SheetRequest(limit, is_data, settings.sheet))
    layout, export = find_layout(sheet), Export()
    split = f" separated by {sheet.separator!r}" if sheet.separator else ""
    export.notes.append(f"{sheet.kind}{split}, with data from {layout.place(0)}")
    groups, group_columns = _selected(layout, settings)
    timeline = read_timeline(layout, settings, usual_zone, groups, export.notes)
    measured_columns = {
        name: layout.find(column, "measured")[0] for name, column in settings.measured.items()
    }
    columns = _value_columns(
        layout, settings, [*timeline.columns, *group_columns, *measured_columns.values()]
    )
    _check_end(layout, timeline)
    _check_later_headers(layout, timeline, columns)
    export.heading, export.label = " ".join(layout.headings[columns[0]]), timeline.label
    export.group_column = _group_column(layout, [*timeline.columns, *columns])
    decimal = settings.decimal or _decimal(layout, columns[0], timeline)
    if decimal == ",":
        export.notes.append("numbers have a decimal comma")
    rows, kinds = _valid_rows(layout, timeline, groups, export), set()
    skipped = _skipped_rows(timeline, rows, groups, settings)
    measured_cells = {name: layout.cells(column) for name, column in measured_columns.items()}
    for column in columns:
        cells, units = (
            layout.cells(column),
            _units(layout, column, settings, usual_unit, export.notes),
        )
        # Files of one plant may spell or place their one column differently.
        part = column if len(columns) > 1 else 0
        for row in rows:
            cell, unit = _without_unit(cells[row])
            unit, place = unit or units[row], layout.place(row)
            try:
                value = _value(cell, decimal, settings.missing)
                measured = {
                    n: _value(column_cells[row], decimal, settings.missing)
                    for n, column_cells in measured_cells.items()
                }
            except AmbiguousNumberError as error:
                raise InputError(f"{place}: {error}") from None
            except InputError as error:
                _refuse(layout, export, row, f"{error}; if it means no value, {setting('missing')}")
                continue
            if value is not None and unit is None:
                raise InputError(
                    f"the unit of {shown(layout.names[column])} is not stated; {setting('unit')}"
                )
            if row in skipped:
                _check_skipped(place, value, export)
            if row in skipped or row in timeline.ambiguous:
                continue
            if unit:
                kinds.add(is_energy(unit))
            watts = math.nan if value is None or unit is None else value * UNITS[unit]
            present = {name: v for name, v in measured.items() if v is not None}
            reading = ExportRow(
                timeline.time[row], timeline.length.get(row, 0), watts, place, present
            )
            export.series.setdefault(SeriesKey(groups[row] or "", part), []).append(reading)
    if len(kinds) > 1:
        raise InputError(f"power and energy are mixed; {setting('column')} or where")
    if ambiguous := timeline.ambiguous.intersection(rows):
        export.notes.append(
            f"left out {len(ambiguous)} rows from {layout.place(min(ambiguous))}: "
            "that hour came twice when the clocks went back, but is given only once"
        )
    export.energy = True in kinds
    return export


def _check_end(layout: Layout, timeline: Timeline) -> None:
    rows, last = layout.sheet.rows, len(layout.sheet.rows) - layout.first - 1
    begun = str(cell_at(rows[-1], 0))[:1].isdecimal() or last in timeline.time
    if layout.sheet.open_ended and last and begun and len(rows[-1]) < len(rows[-2]):
        raise InputError(f"{layout.place(last)}: the file is cut short")


def _check_later_headers(layout: Layout, timeline: Timeline, columns: list[int]) -> None:
    """Files joined end to end repeat their header, which must then mean the same."""
    for row, cells in enumerate(layout.sheet.rows[layout.first :][: max(timeline.time, default=0)]):
        if row in timeline.time or any(map(is_number, cells)):
            continue
        texts = [heading(cell) for cell in cells]
        for column in columns:
            name, headings = cell_at(texts, column), layout.headings[column]
            if name and name not in headings and (unit_in(name) or headings[0] in texts):
                raise InputError(
                    f"{layout.place(row)}: another table starts here, with {shown(name)} in place "
                    f"of {shown(headings[0])}; give each table a file of its own"
                )


def _refuse(layout: Layout, export: Export, row: int, reason: str) -> None:
    export.bad.append(BadRow(layout.place(row), reason, layout.sheet.text(layout.first + row)))


def _valid_rows(
    layout: Layout, timeline: Timeline, groups: list[str | None], export: Export
) -> list[int]:
    valid, untimed = [], []
    width, last = len(layout.names), max(timeline.time, default=0)
    rows = layout.sheet.rows[layout.first :]
    # Where nearly all lines are whole, a short one has lost a cell, and its others may have moved.
    whole = layout.sheet.separator and sum(len(cells) >= width for cells in rows) >= 0.9 * len(rows)
    for row, cells in enumerate(rows):
        if groups[row] is None:
            continue
        short = whole and len(cells) < width and not all(map(blank, cells[1:]))
        stamp = cell_at(cells, timeline.columns[0] if timeline.columns[0] < len(cells) else 0)
        if row in timeline.time and (short or not all(map(blank, cells[width:]))):
            _refuse(layout, export, row, f"has {len(cells)} cells, but the header has {width}")
        elif row in timeline.time:
            valid.append(row)
        elif _meant_as_time(stamp) or (blank(stamp) and row < last):
            text = " ".join(str(cell_at(cells, i) or "") for i in timeline.sources)
            _refuse(layout, export, row, f"{shown(text)} is not a time")
        else:
            untimed.append(row)
    if untimed:
        text = shown(layout.sheet.text(layout.first + untimed[0]))
        export.notes.append(f"passed over {len(untimed)} rows without a time, such as {text}")
    return valid


def _meant_as_time(cell: object) -> bool:
    return bool(re.match(r"\s*(?:\d|[^\W\d_]{3,9}\.? \d.*\d:\d)", str(cell)))


def _skipped_rows(
    timeline: Timeline, rows: list[int], groups: list[str | None], settings: ExportFormat
) -> set[int]:
    """Rows in the hour that the clocks skipped."""
    if not timeline.skipped or (timeline.label or settings.label) == "start":
        return timeline.skipped
    # The hour that ends as the clocks go forward may be stamped 02:00, with no row for 03:00.
    counts = Counter((groups[row], timeline.time[row]) for row in rows)
    return {row for row in timeline.skipped if counts[groups[row], timeline.time[row]] > 1}


def _check_skipped(place: str, value: float | None, export: Export) -> None:
    if value:
        raise InputError(
            f"{place}: this time was skipped when the clocks went forward; if the logger "
            f"ignores summer time, {setting('timezone')} to an offset such as UTC+01:00"
        )
    if value == 0:
        export.notes.append(
            f"left out {place}, in the hour that the clocks skipped; "
            "does the logger ignore summer time?"
        )
