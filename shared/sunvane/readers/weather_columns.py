"""Opening a weather table, and what each of its columns means."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain

from sunvane.core.errors import InputError
from sunvane.readers.cells import name_in
from sunvane.readers.fields import Request
from sunvane.readers.layout import Header, Layout, find_layout, heading, is_data
from sunvane.readers.settings import ExportFormat, TableFormat, WeatherFormat
from sunvane.readers.sheets import BadRow, SheetRequest, cell_at
from sunvane.readers.table import (
    OtherLayoutError,
    Row,
    Table,
    column_name,
    header_names,
    non_iso_times,
    read_table,
    without_marked,
)
from sunvane.readers.table_files import read_sheet
from sunvane.readers.timeline import GIVEN_ONCE, read_timeline, timed_rows
from sunvane.readers.units import unit_in
from sunvane.weather.aliases import canonical
from sunvane.weather.catalogue import describe

ROLES = {  # the usual names of the columns that are not variables
    "valid_time": ("valid_time", "forecast_time", "time", "timestamp", "datetime", "date_time"),
    "issue_time": ("issue_time", "init_time", "reference_time", "run_time", "run"),
    "lead": ("lead", "lead_hours", "lead_time", "step"),
    "member": ("member", "number", "realization", "ensemble_member", "ens_member"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
    "site": ("site",),
}
_LONG_FORM = {
    "variable": ("variable", "parameter", "param", "element", "name", "tag"),
    "value": ("value",),
    "unit": ("unit", "units"),
    "height": ("height", "level"),
}
_SETTINGS = {
    "site": "site_column",
    "issue_time": "issue_column",
    "variable": "variable_column",
    "value": "value_column",
}
KEYS = {"source", "available_at", "revision", "version", "flags", "location_id"}
KEYS.update(*ROLES.values())
TIME_COLUMNS = (*ROLES["valid_time"], "lead", "lead_hours", "lead_time")
MEMBER_SUFFIX = re.compile(r"_member_?(\d{1,4})(?!\d)")  # as Open-Meteo names its columns


def meaning(
    column: str, settings: WeatherFormat, stated: str | None = None, height: float | None = None
) -> tuple[str, str | None]:
    """The variable and unit of a column such as `t2m_(k)`. An unknown one keeps its name."""
    column = MEMBER_SUFFIX.sub("", column)
    match = re.fullmatch(r"(.+?)_?[\[(](.+)[\])]", column)
    base, unit = (match[1], re.sub(r"_(?=\d)", "-", match[2])) if match else (column, stated)
    named = {column_name(key): name for key, name in settings.variables.items()}
    name = named.get(column_name(column)) or named.get(column_name(base)) or canonical(base, height)
    units = {column_name(key): text for key, text in settings.units.items()}
    return name or column, units.get(name or column, units.get(column_name(base), unit))


def roles_of(columns: list[str], settings: WeatherFormat) -> dict[str, str]:
    """The column for each of `ROLES` that a table has, and for those of the long form if it is in that."""
    usual = ROLES | _LONG_FORM
    roles = {role: name for role in usual for name in usual[role][::-1] if name in columns}
    if {"time", "step", "valid_time"} <= set(columns):  # as GRIB's keys are named
        roles.setdefault("issue_time", "time")
    header = Header([[name] for name in columns])
    for role, option in _SETTINGS.items():
        if wanted := getattr(settings, option):
            roles[role] = columns[header.find(wanted.replace("-", " "), option)[0]]
    is_wide = not settings.variable_column and any(
        describe(meaning(c, settings)[0]) for c in columns
    )
    is_long = {"variable", "value"} <= roles.keys() and not is_wide
    return {role: name for role, name in roles.items() if is_long or role in ROLES}


def is_plain(table: Table, settings: WeatherFormat) -> bool:
    """Whether a table is in Sunvane's own layout, names and units."""
    columns, roles = set(table.columns), roles_of(list(table.columns), settings)
    named = any(getattr(settings, option) for option in (*_SETTINGS.values(), "time_column"))
    return (
        {"issue_time", "valid_time"} <= columns
        and not (named or table.units or table.label or settings.label == "start")
        and not (settings.running_mean or settings.where or settings.missing)
        and not roles.keys() & {"member", "variable"}
        and ("site" in roles or "latitude" not in roles)
        and all(meaning(column, settings) == (column, None) for column in columns)
    )


def is_weather(table: Table) -> bool:
    """Whether a table with a column of times holds weather, and nothing that may be power."""
    others = [column for column in table.columns if column and column not in KEYS]
    if any("power" in column or unit_in(column) for column in others):
        return False
    known = sum(bool(describe(meaning(column, WeatherFormat())[0])) for column in others)
    return 0 < known == len(others) or any("utc_offset_seconds" in row for row in table.above)


def open_table(data: bytes, request: Request) -> Table:
    """A table whose times are in a column of a usual name, or else wherever an export may have them."""
    if not request.settings.time_column:
        with suppress(OtherLayoutError):
            table = read_table(data, [TIME_COLUMNS], request.limit, request.settings)
            times = set(TIME_COLUMNS).intersection(table.columns)
            is_split = times == {"time"} and "date" in table.columns
            is_message = not table.whole and {"site", "issue_time"} & set(table.columns)
            if (times and not is_split) or is_message:
                return table
    sheet = read_sheet(data, SheetRequest(request.limit, is_data, request.settings.sheet))
    try:
        layout = find_layout(sheet)
    except InputError as error:
        raise InputError(
            f"not GRIB, NetCDF, MOSMIX, Open-Meteo or MET Norway, and {error}"
        ) from None
    return _with_export_times(layout, request.settings)


def _with_export_times(layout: Layout, settings: WeatherFormat) -> Table:
    """The table with one `valid_time` column, in place of those that an export's times are found in."""
    names, notes, bad = header_names(layout.names), list[str](), list[BadRow]()
    roles = roles_of(names, settings)
    keys = [
        names.index(roles[role]) for role in roles if role not in ("valid_time", "lead", "value")
    ]
    rows = layout.sheet.rows[layout.first :]
    # Each series has its own two passes through a repeated hour.
    groups = [tuple(name_in(cell_at(cells, i)) for i in keys) for cells in rows]
    run_times = [
        i for i, name in enumerate(names) if name in (roles.get("issue_time"), "available_at")
    ]
    # Issue times are hidden from the search for valid times.
    blanked = [
        [None if i in run_times else cell for i, cell in enumerate(row)]
        for row in layout.sheet.rows
    ]
    searched = replace(layout, sheet=replace(layout.sheet, rows=blanked))
    as_export = ExportFormat.model_construct(
        **{k: getattr(settings, k) for k in TableFormat.model_fields}
    )
    timeline = read_timeline(searched, as_export, None, groups, notes)
    kept = {
        i: name
        for i, name in enumerate(names)
        if i not in timeline.columns and name != "valid_time"
    }
    if len(set(kept.values())) < len(kept):
        raise InputError("two of its columns have the same name")
    stamps = non_iso_times(layout.names, rows, settings, [names[i] for i in run_times])
    label = timeline.label if timeline.length else settings.label or timeline.label

    def row_at(index: int) -> Row | str:
        if index in timeline.ambiguous or index in timeline.skipped:
            return GIVEN_ONCE if index in timeline.ambiguous else "the clocks skipped this time"
        row = {name: cell_at(rows[index], i) for i, name in kept.items()}
        row = {name: stamps.get((name, str(cell)), cell) for name, cell in row.items()}
        return row | {"valid_time": datetime.fromtimestamp(timeline.time[index], UTC)}

    timed = timed_rows(layout, timeline, groups, bad, notes)
    good = ((layout.place(i), row_at(i), layout.sheet.text(layout.first + i)) for i in timed)
    stated = dict(re.findall(r"(?m)^(\w+): (.*)", layout.sheet.remarks))  # a JSON object of units
    units = {name: stated[layout.names[i]] for i, name in kept.items() if layout.names[i] in stated}
    units |= {
        kept[i]: layout.headings[i][-1].strip("[]()-") for i in kept if _has_unit_row(layout, i)
    }
    units = {name: unit for name, unit in units.items() if unit}
    columns = ["valid_time", *kept.values()]
    all_rows = chain(without_marked(columns, good), (row[:3] for row in bad))
    decimal = settings.decimal or layout.sheet.decimal(cell_at(r, i) for r in rows for i in kept)
    return Table(columns, all_rows, decimal, units=units, label=label or "end", notes=notes)


def _has_unit_row(layout: Layout, column: int) -> bool:
    """Whether the cell above a column's data is not its name. A row of groups lies above the names."""
    above = cell_at(layout.sheet.rows[layout.first - 1], column)
    return len(layout.headings[column]) > 1 and heading(above) == layout.headings[column][-1]
