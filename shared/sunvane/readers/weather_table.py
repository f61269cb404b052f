"""Weather tables under any of the catalogue's names and units."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sunvane.arrays import floats, ints
from sunvane.errors import InputError, shown
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.settings import WeatherFormat, setting
from sunvane.readers.table import OtherLayoutError, Row, Table, read_table, time_in
from sunvane.times import HOUR
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe
from sunvane.weather.fields import Extract, Field, Request, converted, windows

_ROLES = {
    "valid_time": ("valid_time", "forecast_time", "time", "timestamp", "datetime", "date_time"),
    "issue_time": ("issue_time", "init_time", "reference_time", "run_time", "run"),
    "lead": ("lead", "lead_hours", "step"),
    "member": ("member", "number", "realization"),
}
_KEYS = {
    "site",
    "source",
    "available_at",
    "revision",
    "version",
    "flags",
    "latitude",
    "longitude",
    "lat",
    "lon",
}
_KEYS |= {name for names in _ROLES.values() for name in names}


def meaning(column: str, how: WeatherFormat) -> tuple[str, str | None]:
    """The variable and unit of a column such as `t2m_(k)`. An unknown one keeps its name."""
    match = re.fullmatch(r"(.+?)_?[\[(](.+)[\])]", column)
    base, unit = (match[1], match[2].replace("_", "-")) if match else (column, None)
    named = {key.lower().replace(" ", "_"): name for key, name in how.variables.items()}
    name = named.get(column) or named.get(base) or canonical(base) or column
    return name, how.units.get(name, how.units.get(base, unit))


def is_plain(table: Table, how: WeatherFormat) -> bool:
    """Whether a table is in Sunvane's own layout, names and units."""
    return (
        {"issue_time", "valid_time"} <= set(table.columns)
        and not how.running_mean
        and not set(_ROLES["member"]) & set(table.columns)
        and all(meaning(column, how) == (column, None) for column in table.columns)
    )


def open_table(data: bytes, request: Request) -> Table:
    with suppress(OtherLayoutError):
        return read_table(
            data, [(*_ROLES["valid_time"], "lead", "lead_hours")], request.limit, request.how
        )
    raise InputError("not GRIB, NetCDF, MOSMIX or Open-Meteo, nor a table with a valid_time column")


def _runs(table: Table, request: Request) -> dict[tuple[str, str, int, int], dict[int, Row]]:
    role = {
        name: next((c for c in columns if c in table.columns), "")
        for name, columns in _ROLES.items()
    }
    if not role["issue_time"] and request.issue_time is None:
        raise InputError(f"no column says when the run was issued; {setting('issue_time')}")
    runs: defaultdict[tuple[str, str, int, int], dict[int, Row]] = defaultdict(dict)
    zone, hint = request.how.timezone, "timezone (--timezone)"
    for place, row, _ in table.rows:
        try:
            if isinstance(row, str):
                raise InputError(row)
            issue = (
                time_in(row, role["issue_time"], zone, hint)
                if role["issue_time"]
                else request.issue_time
            )
            assert issue
            if role["valid_time"] or not role["lead"]:
                valid = time_in(row, role["valid_time"] or "valid_time", zone, hint)
            else:
                valid = issue + round(
                    HOUR * min(abs(number(row.get(role["lead"]), table.decimal) or 0), 9999)
                )
            member = int(min(abs(number(row.get(role["member"])) or 0), 1e6))
            steps = runs[
                str(row.get("site") or "").strip(),
                str(row.get("source") or "").strip(),
                issue,
                member,
            ]
            if steps.setdefault(valid, {**row, "": place}) | {"": ""} != row | {"": ""}:
                raise InputError("its time appears twice in one run, with different values")
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return runs


def read_weather_table(data: bytes, request: Request) -> Extract:
    table, how, found = open_table(data, request), request.how, Extract()
    meanings = {c: meaning(c, how) for c in table.columns if c and c not in _KEYS}
    names = [name for name, _ in meanings.values()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two columns both mean {twice[0]}; rename one with variables")
    for column, (name, unit) in meanings.items():
        conversion(name, unit)
        if describe(name) and (column != name or unit):
            found.notes.append(f"{shown(column)} is {name}" + (f", in {unit}" if unit else ""))
    for (site, source, issue, member), steps in _runs(table, request).items():
        if not site and len(request.places) != 1:
            raise InputError("it needs a site column, since several sites use this source")
        end = ints(sorted(steps))
        rows = [steps[time] for time in end.tolist()]
        known = [
            time_in(r, "available_at", how.timezone, "timezone")
            for r in rows
            if r.get("available_at")
        ]
        blank = Field(
            "",
            issue,
            (site or request.places[0].name,),
            end,
            end,
            np.empty(0),
            member,
            None,
            source or None,
            max(known, default=None),
        )
        for column, (name, unit) in meanings.items():
            cells: list[float | None] = []
            for row in rows:
                try:
                    cells.append(number(row.get(column), table.decimal))
                except InputError as error:
                    if describe(name) or not isinstance(error, NotNumberError):
                        raise InputError(f"{row['']}: {column}: {error}") from None
                    cells.append(None)
            values = floats(cells)[:, None]
            start = windows(name, unit, issue, end, values, how, found.notes)
            keep = (start < end) | (not conversion(name, unit).amount)
            values = converted(name, unit, values, end - start)
            found.fields.append(
                replace(blank, name=name, start=start[keep], end=end[keep], values=values[keep])
            )
    return found
