"""Weather tables, wide or long, under any of the catalogue's names and units."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import floats, ints
from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, TwiceError, iso, parse_duration
from sunvane.readers.cells import (
    AmbiguousNumberError,
    NotNumberError,
    is_number,
    matches,
    name_in,
    number,
    number_unless,
)
from sunvane.readers.fields import Extract, Field, Request, converted
from sunvane.readers.layout import Header
from sunvane.readers.points import Position, nearest_positions
from sunvane.readers.settings import setting
from sunvane.readers.sheets import BadRow, is_systematic
from sunvane.readers.stamps import duration_of
from sunvane.readers.table import RepeatedHour, Row, Table, column_name, time_in
from sunvane.readers.weather_columns import KEYS, MEMBER_SUFFIX, meaning, open_table, roles_of
from sunvane.readers.windows import RawSeries, window_starts
from sunvane.weather.aliases import conversion
from sunvane.weather.catalogue import describe
from sunvane.weather.resample import step_lengths

_LONGEST_LEAD = 400 * DAY
_HECTOPASCALS = 300, 1150  # no pressure at the ground has such a number in another unit
_TWICE = "its time appears twice in one run, with different values"

_Held = RepeatedHour[tuple[str, Row, str]]  # each row with its place and text


class _RunKey(NamedTuple):
    site: str
    position: Position | None  # of rows that name no site
    source: str
    issue: int
    member: int


class _Variable(NamedTuple):
    column: str  # its name in the file
    name: str  # the catalogue's
    unit: str | None
    member: int | None  # if the column is that of one ensemble member


def _lead(cell: object, decimal: str | None) -> int:
    """Seconds, from a number of hours or a duration such as `6h` or `1 days 06:00:00`."""
    seconds: float | None
    if is_number(cell):
        seconds = (number(cell, decimal) or 0) * HOUR
    elif re.fullmatch(r"[\d.]+ ?[a-z]+", str(cell).strip()):
        seconds = parse_duration(cell)
    else:
        seconds = duration_of(cell)
    if seconds is None or not 0 <= seconds <= _LONGEST_LEAD:
        raise InputError(f"{shown(cell)} is not a lead in hours")
    return round(seconds)


def _member(cell: object) -> int:
    """The number in `7`, `p07` or `member 7`. The control run is 0."""
    text = str(cell or 0).strip().lower()
    if match := re.fullmatch(r"[a-z _-]*(\d{1,9})(?:[.,]0+)?|control|ctr?l|cf|", text):
        return int(match[1] or 0)
    if is_number(text) and (value := number(text, None)) is not None:
        return round(abs(value))
    raise InputError(f"{shown(cell)} is not the number of an ensemble member")


class _Collector:
    """Sorts the cells of a table by run, variable and valid time."""

    def __init__(self, table: Table, request: Request) -> None:
        self._table, self._request, self._settings = table, request, request.settings
        columns = list(
            dict.fromkeys([*table.columns, *(name for row in table.above for name in row)])
        )
        self._roles, header = roles_of(columns, self._settings), Header([[c] for c in columns])
        self._where = {
            columns[header.find(name, "where")[0]]: text
            for name, text in self._settings.where.items()
        }
        self._locations = {str(row.get("location_id")): row for row in table.above}
        keys = {*KEYS, *self._roles.values(), *self._where, ""}
        wide = [] if "variable" in self._roles else [c for c in table.columns if c not in keys]
        self._wide = [self._variable(column, table.units.get(column)) for column in wide]
        for (name, _), count in Counter((v.name, v.member or 0) for v in self._wide).items():
            if count > 1:
                raise InputError(f"two columns both mean {name}; rename one with variables")
        for variable in self._wide:
            conversion(variable.name, variable.unit)
        self._long: dict[tuple[str, ...], _Variable] = {}
        self._repeated, self._conflicts, self._times = 0, list[BadRow](), list[int]()
        self.series: dict[tuple[_RunKey, _Variable], dict[int, float | None]] = defaultdict(dict)
        self.available: dict[_RunKey, int] = {}
        self.bad: list[BadRow] = []

    def _variable(self, column: str, unit: str | None, height: float | None = None) -> _Variable:
        member = MEMBER_SUFFIX.search(column)
        name, unit = meaning(column, self._settings, unit, height)
        return _Variable(column, name, unit, int(member[1]) if member else None)

    def _cell(self, row: Row, role: str) -> object:
        return row.get(self._roles[role]) if role in self._roles else None

    def _cells(self, row: Row) -> list[tuple[_Variable, object]]:
        if "variable" not in self._roles:
            return [(variable, row.get(variable.column)) for variable in self._wide]
        key = tuple(name_in(self._cell(row, role)) for role in ("variable", "unit", "height"))
        if key not in self._long:
            if not key[0]:
                raise InputError(f"{self._roles['variable']} is missing")
            height = number(key[2], self._table.decimal) if is_number(key[2]) else None
            variable = self._variable(column_name(key[0]), key[1] or None, height)
            conversion(variable.name, variable.unit)
            self._long[key] = variable
        return [(self._long[key], self._cell(row, "value"))]

    def _time(self, row: Row, column: str) -> int:
        zone = self._settings.timezone
        if (offset := number(row.get("utc_offset_seconds"))) is not None:
            hours, minutes = divmod(round(abs(offset) / 60), 60)
            zone = f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
        return time_in(row, column, zone, "timezone (--timezone)")

    def _run(self, row: Row) -> _RunKey:
        roles, issue, position = self._roles, self._request.issue_time, None
        if (
            issue := self._time(row, roles["issue_time"]) if "issue_time" in roles else issue
        ) is None:
            raise InputError(
                f"no column says when the run was issued; {setting('issue_time')} or issue_column"
            )
        if not (site := name_in(self._cell(row, "site"))):
            cells = self._cell(row, "latitude"), self._cell(row, "longitude")
            lat, lon = (number(cell, self._table.decimal) for cell in cells)
            position = None if lat is None or lon is None else (lat, lon)
        return _RunKey(
            site, position, name_in(row.get("source")), issue, _member(self._cell(row, "member"))
        )

    def _add(self, place: str, row: Row, text: str) -> None:
        run = self._run(row)
        if "lead" in self._roles and "valid_time" not in self._roles:
            valid = run.issue + _lead(self._cell(row, "lead"), self._table.decimal)
        else:
            valid = self._time(row, self._roles.get("valid_time", "valid_time"))
        if row.get("available_at"):
            self.available[run] = max(self.available.get(run, 0), self._time(row, "available_at"))
        repeated = differs = False
        for variable, cell in self._cells(row):
            try:
                value = number_unless(cell, self._table.decimal, self._settings.missing)
            except AmbiguousNumberError:
                raise
            except (
                InputError
            ) as error:  # text in a column that Sunvane does not know is passed over
                if describe(variable.name) or not isinstance(error, NotNumberError):
                    self.bad.append(BadRow(place, f"{variable.column}: {error}", text, run.site))
                value = None
            values = self.series[run, variable]
            repeated |= valid in values
            if (earlier := values.get(valid)) is None:
                values[valid] = value
            elif value is not None and value != earlier:
                values[valid], differs = np.nan, True
        self._times.append(valid)
        self._repeated += repeated
        if differs:
            self._conflicts.append(BadRow(place, _TWICE, text, run.site))

    def _try(self, place: str, row: Row | str, text: str, held: _Held | None = None) -> None:
        try:
            if isinstance(row, str):
                raise InputError(row)
            self._add(place, row, text)
        except AmbiguousNumberError as error:
            raise InputError(f"{place}: {error}") from None
        except InputError as error:
            if held and isinstance(error, TwiceError) and isinstance(row, dict):
                roles = self._roles.keys() - {"valid_time", "lead", "value"}
                series = [str(self._cell(row, role)) for role in sorted(roles)]
                held.hold((*series, str(row.get("source"))), error, (place, row, text))
            else:
                site = name_in(self._cell(row, "site")) if isinstance(row, dict) else None
                self.bad.append(BadRow(place, str(error), text, site))

    def collect(self) -> None:
        held = _Held()
        for place, row, original in self._table.rows:
            if isinstance(row, dict):
                row = self._locations.get(str(row.get("location_id")), {}) | row
                if not all(matches(row.get(name), text) for name, text in self._where.items()):
                    continue
            self._try(place, row, str(original), held)
        rising = np.sign(np.diff(self._times)).sum() >= 0
        for (place, row, text), time in held.release(rising):
            self._try(place, row | {self._roles.get("valid_time", ""): time} if time else row, text)
        if self._conflicts and is_systematic(self._repeated, len(self._times) - self._repeated):
            raise InputError(
                f"{self._conflicts[0].place}: {_TWICE}; if a column tells such rows apart, "
                f"{setting('site_column')}, issue_column, variable_column or where"
            )
        self.bad += self._conflicts
        if not self.series:
            empty = (
                f"no row matches; {setting('where')}" if self._where else "it has no rows of data"
            )
            raise InputError(f"{self.bad[0].place}: {self.bad[0].reason}" if self.bad else empty)


def _sites(runs: list[_RunKey], request: Request, bad: list[BadRow]) -> dict[_RunKey, list[str]]:
    """Rows are for the site that they name, or that is nearest, or for the only one."""
    positions = list(dict.fromkeys(run.position for run in runs if run.position))
    nearest = nearest_positions(request.places, positions) if positions else {}
    sites = {}
    for run in runs:
        if run.position:
            sites[run] = [place.name for place in nearest if nearest[place] == run.position]
        elif run.site or len(request.places) == 1:
            sites[run] = [run.site or request.places[0].name]
        elif any(other.site or other.position for other in runs):
            bad.append(BadRow(f"the {iso(run.issue)} run", "some of its rows name no site"))
        else:
            raise InputError(
                f"it needs a site column, since several sites use this source; {setting('site_column')}"
            )
    return sites


def _field(
    run: _RunKey,
    variable: _Variable,
    cells: dict[int, float | None],
    starts: bool,
    request: Request,
    notes: list[str],
) -> Field:
    """`starts` says that the stamps of means and sums mark the starts of their intervals."""
    column, name, unit, member = variable
    end, known = ints(sorted(cells)), describe(name)
    values = floats([cells[time] for time in end.tolist()])[:, None]
    is_low = (values >= _HECTOPASCALS[0]) & (values <= _HECTOPASCALS[1])
    if known and known.unit == "Pa" and not unit and is_low.mean() > 0.5:
        notes.append(f"assumed that {shown(column)} is in hPa, from its values")
        unit = "hPa"
    elif known and member is None and (column != name or unit):
        notes.append(f"{shown(column)} is {name}" + (f", in {unit}" if unit else ""))
    if starts and known and known.over_interval:
        end = end + step_lengths(-end[::-1], HOUR)[::-1]
    series = RawSeries(name, column, unit, run.issue, end, values)
    start = window_starts(series, request.settings.running_mean, notes)
    keep = (start < end) | (not conversion(name, unit).amount)
    values = converted(name, unit, values, end - start)
    member = run.member if member is None else member
    return Field(
        name, run.issue, (), start[keep], end[keep], values[keep], member, source=run.source or None
    )


def read_weather_table(data: bytes, request: Request) -> Extract:
    table = open_table(data, request)
    collector, extract = _Collector(table, request), Extract(notes=table.notes)
    collector.collect()
    sites = _sites(list(dict.fromkeys(run for run, _ in collector.series)), request, collector.bad)
    starts = (table.label or request.settings.label) == "start"
    for (run, variable), cells in collector.series.items():
        for site in sites.get(run, ()):
            field = _field(run, variable, cells, starts, request, extract.notes)
            extract.fields.append(
                replace(field, places=(site,), available_at=collector.available.get(run))
            )
    extract.fields[:1] = [
        replace(field, bad_rows=tuple(collector.bad)) for field in extract.fields[:1]
    ]
    return extract
