"""One column of power or energy from a vendor's export, row by row."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

from sunvane.core.errors import InputError, shown
from sunvane.readers.cells import (
    AmbiguousNumberError,
    is_marked_bad,
    is_number,
    mark_by_style,
    matches,
    name_in,
    number_unless,
    quality_of,
)
from sunvane.readers.layout import Layout, find_layout, heading, is_data
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import BadRow, Cells, SheetRequest, cell_at
from sunvane.readers.table import column_name, header_names
from sunvane.readers.table_files import read_sheet
from sunvane.readers.timeline import GIVEN_ONCE, Timeline, read_timeline, timed_rows
from sunvane.readers.units import UNITS, is_energy, unit_in
from sunvane.weather.aliases import canonical

_WITH_UNIT = re.compile(r"(.*\d) ?([kMG]?Wh?)")
_OPC_GOOD, _OPC_BAD = "192", set(map(str, range(64)))  # OPC DA's quality codes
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
    if serial or quality_of(layout.names[column]) is not None:
        return False
    return any(is_number(_without_unit(cell)[0]) for cell in cells)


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
    is_weather = sum(bool(canonical(name.partition("(")[0])) for name in layout.names) > 1
    hint = f"; or if this is a weather run, {setting('issue_time')}" if is_weather else ""
    raise InputError(f"which column holds the power? {setting('column')} to one of {choices}{hint}")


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
        groups = list(map(name_in, layout.cells(columns[0])))
    for name, wanted in settings.where.items():
        columns += layout.find(name, "where")
        cells = list(map(name_in, layout.cells(columns[-1])))
        kept = {cell for cell in set(cells) if matches(cell, wanted)}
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


def _good_cells(layout: Layout, column: int, rows: list[int], notes: list[str]) -> Cells:
    """A column's cells, without those that a historian has marked as bad."""
    cells = layout.cells(column)
    if (quality := _quality_column(layout, column)) is None:
        return cells
    marks = layout.cells(quality)
    codes = [str(mark).strip().removesuffix(".0") for mark in marks]
    bad_codes = _OPC_BAD if _OPC_GOOD in codes else set()
    bad = [row for row in rows if is_marked_bad(marks[row]) or codes[row] in bad_codes]
    for row in bad:
        cells[row] = None
    if bad:
        notes.append(
            f"left out {len(bad)} rows whose {shown(layout.names[quality])} is "
            f"{shown(marks[bad[0]])} or the like, from {layout.place(bad[0])}"
        )
    return cells


def _quality_column(layout: Layout, column: int) -> int | None:
    """The column of quality marks for a column of values: its own, the next, or the only one."""
    marked = {
        i: name for i, text in enumerate(layout.names) if (name := quality_of(text)) is not None
    }
    words = re.compile(r"[^\W_]+")
    heading = set(words.findall(layout.names[column].lower()))
    fitting = [
        i for i, name in marked.items() if i != column and set(words.findall(name)) <= heading
    ]
    return min(
        fitting,
        key=lambda i: (
            not marked[i],
            "status" in layout.names[i].lower(),
            i < column,
            abs(i - column),
        ),
        default=None,
    )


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
    extras = {name: layout.find(text, "measured")[0] for name, text in settings.measured.items()}
    columns = _value_columns(
        layout, settings, [*timeline.columns, *group_columns, *extras.values()]
    )
    _check_end(layout, timeline)
    _check_later_headers(layout, timeline, columns)
    export.heading, export.label = " ".join(layout.headings[columns[0]]), timeline.label
    export.group_column = _group_column(layout, [*timeline.columns, *columns])
    decimal = settings.decimal or _decimal(layout, columns[0], timeline)
    if decimal == ",":
        export.notes.append("numbers have a decimal comma")
    rows, kinds = timed_rows(layout, timeline, groups, export.bad, export.notes), set()
    skipped = _skipped_rows(timeline, rows, groups, settings)
    extra_cells = {name: layout.cells(column) for name, column in extras.items()}
    read = partial(number_unless, decimal=decimal, missing=settings.missing)
    for column in columns:
        cells = _good_cells(layout, column, rows, export.notes)
        units = _units(layout, column, settings, usual_unit, export.notes)
        # Files of one plant may spell or place their one column differently.
        part = column if len(columns) > 1 else 0
        for row in rows:
            cell, unit = _without_unit(cells[row])
            unit, place = unit or units[row], layout.place(row)
            try:
                value = read(cell)
                measured = {name: read(extra[row]) for name, extra in extra_cells.items()}
            except AmbiguousNumberError as error:
                raise InputError(f"{place}: {error}") from None
            except InputError as error:
                reason = f"{error}; if it means no value, {setting('missing')}"
                export.bad.append(layout.bad_row(row, reason))
                continue
            if value is not None and unit is None:
                name = shown(layout.names[column])
                raise InputError(f"the unit of {name} is not stated; {setting('unit')}")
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
            f"left out {len(ambiguous)} rows from {layout.place(min(ambiguous))}: {GIVEN_ONCE}"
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
