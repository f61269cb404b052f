"""Weather tables under any of the catalogue's names and units."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

from sunvane.core.arrays import Floats, floats, ints
from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, parse_duration
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.fields import Extract, Field, Request, converted, windows
from sunvane.readers.points import nearest_positions
from sunvane.readers.settings import WeatherFormat, setting
from sunvane.readers.table import OtherLayoutError, Row, Table, read_table, time_in
from sunvane.readers.units import unit_in
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe

_ROLES = {
    "valid_time": ("valid_time", "forecast_time", "time", "timestamp", "datetime", "date_time"),
    "issue_time": ("issue_time", "init_time", "reference_time", "run_time", "run"),
    "lead": ("lead", "lead_hours", "lead_time", "step"),
    "member": ("member", "number", "realization", "ensemble_member", "ens_member"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
}
_KEYS = {"site", "source", "available_at", "revision", "version", "flags", "location_id"}
_KEYS |= {name for names in _ROLES.values() for name in names}
_MEMBER_SUFFIX = re.compile(r"_member_?(\d{1,4})(?!\d)")  # as Open-Meteo names its columns
_LONGEST_LEAD = 400 * DAY
TIME_COLUMNS = (*_ROLES["valid_time"], "lead", "lead_hours", "lead_time")


class _RunKey(NamedTuple):
    site: str
    position: tuple[float, float] | None  # of rows that name no site
    source: str
    issue: int
    member: int


_Steps = dict[int, tuple[str, Row]]  # each row and its place in the file, by valid time


def meaning(
    column: str, settings: WeatherFormat, stated: str | None = None
) -> tuple[str, str | None]:
    """The variable and unit of a column such as `t2m_(k)`. An unknown one keeps its name."""
    match = re.fullmatch(r"(.+?)_?[\[(](.+)[\])]", column)
    base, unit = (match[1], re.sub(r"_(?=\d)", "-", match[2])) if match else (column, stated)
    base = _MEMBER_SUFFIX.sub("", base)
    named = {key.lower().replace(" ", "_"): name for key, name in settings.variables.items()}
    name = named.get(column) or named.get(base) or canonical(base) or _MEMBER_SUFFIX.sub("", column)
    return name, settings.units.get(name, settings.units.get(base, unit))


def is_plain(table: Table, settings: WeatherFormat) -> bool:
    """Whether a table is in Sunvane's own layout, names and units."""
    columns = set(table.columns)
    return (
        {"issue_time", "valid_time"} <= columns
        and not (settings.running_mean or table.units)
        and not columns.intersection(_ROLES["member"])
        and ("site" in columns or not columns.intersection(_ROLES["latitude"]))
        and all(meaning(column, settings) == (column, None) for column in columns)
    )


def is_weather(table: Table) -> bool:
    """Whether a table with a column of times holds weather, and nothing that may be power."""
    others = [column for column in table.columns if column and column not in _KEYS]
    if any("power" in column or unit_in(column) for column in others):
        return False
    known = sum(bool(describe(meaning(column, WeatherFormat())[0])) for column in others)
    return 0 < known == len(others) or any("utc_offset_seconds" in row for row in table.above)


def open_table(data: bytes, request: Request) -> Table:
    with suppress(OtherLayoutError):
        return read_table(data, [TIME_COLUMNS], request.limit, request.settings)
    raise InputError("not GRIB, NetCDF, MOSMIX or Open-Meteo, nor a table with a valid_time column")


def _roles(table: Table) -> dict[str, str]:
    columns = {*table.columns, *(name for row in table.above for name in row)}
    roles = {
        role: next((name for name in names if name in columns), "")
        for role, names in _ROLES.items()
    }
    if {"time", "step", "valid_time"} <= columns:  # as GRIB's keys are named
        roles["issue_time"] = roles["issue_time"] or "time"
    return roles


def _lead(cell: object, decimal: str | None) -> int:
    """Seconds, from a number of hours or a duration such as `6h` or `1 days 06:00:00`."""
    text = str(cell).strip()
    if isinstance(cell, timedelta):
        seconds = cell.total_seconds()
    elif match := re.fullmatch(r"(?:(\d{1,4}) days?,? ?)?(?:(\d{1,4}):(\d\d)(?::00)?)?", text):
        days, hours, minutes = (int(part or 0) for part in match.groups())
        seconds = days * DAY + hours * HOUR + minutes * 60 if text else -1
    elif re.fullmatch(r"[\d.]+ ?[a-z]+", text):
        seconds = parse_duration(text)
    else:
        count = number(cell, decimal)
        seconds = -1 if count is None else count * HOUR
    if not 0 <= seconds <= _LONGEST_LEAD:
        raise InputError(f"{shown(cell)} is not a lead in hours")
    return round(seconds)


def _member(cell: object) -> int:
    """The number in `7`, `p07` or `member 7`. The control run is 0."""
    text = str(cell or 0).strip().lower()
    if match := re.fullmatch(r"[a-z _-]*(\d{1,9})(?:[.,]0+)?|control|ctr?l|cf|", text):
        return int(match[1] or 0)
    raise InputError(f"{shown(cell)} is not the number of an ensemble member")


def _zone(row: Row, settings: WeatherFormat) -> str | None:
    if (offset := number(row.get("utc_offset_seconds"))) is None:
        return settings.timezone
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def _key(row: Row, roles: dict[str, str], table: Table, request: Request) -> tuple[_RunKey, int]:
    """A row's run and valid time."""
    zone, hint = _zone(row, request.settings), "timezone (--timezone)"
    issue = time_in(row, roles["issue_time"], zone, hint) if roles["issue_time"] else None
    issue = issue or request.issue_time
    if issue is None:
        raise InputError(f"no column says when the run was issued; {setting('issue_time')}")
    if roles["lead"] and not roles["valid_time"]:
        valid = issue + _lead(row.get(roles["lead"]), table.decimal)
    else:
        valid = time_in(row, roles["valid_time"] or "valid_time", zone, hint)
    site, source = (str(row.get(name) or "").strip() for name in ("site", "source"))
    position = None
    if not site:
        lat, lon = (number(row.get(roles[n]), table.decimal) for n in ("latitude", "longitude"))
        position = None if lat is None or lon is None else (lat, lon)
    return _RunKey(site, position, source, issue, _member(row.get(roles["member"]))), valid


def _runs(table: Table, request: Request) -> dict[_RunKey, _Steps]:
    roles = _roles(table)
    locations = {str(row.get("location_id")): row for row in table.above}
    runs: defaultdict[_RunKey, _Steps] = defaultdict(dict)
    for place, row, _ in table.rows:
        try:
            if isinstance(row, str):
                raise InputError(row)
            location = locations.get(str(row.get("location_id")), {})
            run, valid = _key(location | row, roles, table, request)
            if runs[run].setdefault(valid, (place, row))[1] != row:
                raise InputError(
                    "its time appears twice in one run, with different values; "
                    "a table needs a row for each time and a column for each variable"
                )
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return runs


def _column(steps: list[tuple[str, Row]], column: str, known: bool, decimal: str | None) -> Floats:
    """Text in a column that Sunvane does not know is passed over."""
    cells: list[float | None] = []
    for place, row in steps:
        try:
            cells.append(number(row.get(column), decimal))
        except InputError as error:
            if known or not isinstance(error, NotNumberError):
                raise InputError(f"{place}: {column}: {error}") from None
            cells.append(None)
    return floats(cells)[:, None]


def _for_sites(runs: list[_RunKey], request: Request) -> Iterator[tuple[_RunKey, str]]:
    """Rows are for the site that they name, or that is nearest, or for the only one."""
    positions = list(dict.fromkeys(run.position for run in runs if run.position))
    nearest = nearest_positions(request.places, positions) if positions else {}
    for run in runs:
        if run.position:
            yield from ((run, place.name) for place in nearest if nearest[place] == run.position)
        elif run.site or len(request.places) == 1:
            yield run, run.site or request.places[0].name
        else:
            raise InputError("it needs a site column, since several sites use this source")


def read_weather_table(data: bytes, request: Request) -> Extract:
    table, settings, extract = open_table(data, request), request.settings, Extract()
    meanings = {
        column: meaning(column, settings, table.units.get(column))
        for column in table.columns
        if column and column not in _KEYS
    }
    members = {c: int(match[1]) for c in meanings if (match := _MEMBER_SUFFIX.search(c))}
    counts = Counter((name, members.get(column, 0)) for column, (name, _) in meanings.items())
    for column, (name, unit) in meanings.items():
        if counts[name, members.get(column, 0)] > 1:
            raise InputError(f"two columns both mean {name}; rename one with variables")
        conversion(name, unit)
        if describe(name) and column not in members and (column != name or unit):
            extract.notes.append(f"{shown(column)} is {name}" + (f", in {unit}" if unit else ""))
    if not (runs := _runs(table, request)):
        raise InputError("it has no rows of data")
    for run, site in _for_sites(list(runs), request):
        end = ints(sorted(runs[run]))
        steps = [runs[run][time] for time in end.tolist()]
        marked = (row for _, row in steps if row.get("available_at"))
        known = [time_in(row, "available_at", settings.timezone, "timezone") for row in marked]
        for column, (name, unit) in meanings.items():
            values = _column(steps, column, bool(describe(name)), table.decimal)
            start = windows(name, unit, run.issue, end, values, settings, extract.notes)
            keep = (start < end) | (not conversion(name, unit).amount)
            extract.fields.append(
                Field(
                    name,
                    run.issue,
                    (site,),
                    start[keep],
                    end[keep],
                    converted(name, unit, values, end - start)[keep],
                    member=members.get(column, run.member),
                    source=run.source or None,
                    available_at=max(known, default=None),
                )
            )
    return extract
