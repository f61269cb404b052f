"""Whole columns of a table, parsed at once. A table without a bad row is read this way, for speed.

Each distinct cell goes through the function that checks it in a single row, so the two ways agree.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sunvane.core.arrays import Floats, Ints, floats, ints, nullable
from sunvane.core.errors import InputError
from sunvane.core.times import DAY
from sunvane.ingest.rows import (
    MAX_RUN_STEPS,
    MAX_VALUE,
    MAX_VARIABLES,
    NOT_MEASURED,
    NOT_VARIABLES,
    RunKey,
    check_version,
    object_in,
    revision_in,
    variables_in,
)
from sunvane.messages import RawRun
from sunvane.messages.deliveries import Sample
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.table import Row, TableColumns, time_in
from sunvane.weather.catalogue import describe

if TYPE_CHECKING:
    from sunvane.ingest.validation import Validator

T = TypeVar("T")
_RUN_FIELDS, _PLAIN_NUMBERS = {*RawRun.model_fields}, {float, int, type(None)}


def _parse_distinct(
    columns: TableColumns, names: Collection[str], parse: Callable[[Row], T]
) -> list[T]:
    """`parse` of each row, called once for each distinct combination of the cells in `names`."""
    if not (present := [name for name in names if name in columns.cells]):
        return [parse({})] * len(next(iter(columns.cells.values())))
    keys = list(zip(*(columns.cells[name] for name in present), strict=True))
    parsed = {key: parse(dict(zip(present, key, strict=True))) for key in set(keys)}
    return list(map(parsed.__getitem__, keys))


def _numbers(
    columns: TableColumns, name: str, decimal: str | None, skip_text: bool = False
) -> Floats:
    parsed: dict[object, float | None] = {}
    for cell in set(columns.cells[name]):
        try:
            parsed[cell] = number(cell, decimal)
        except NotNumberError:
            if not skip_text:
                raise
    return floats(list(map(parsed.get, columns.cells[name])))


def _variables(
    columns: TableColumns, decimal: str | None, skip: set[str], check_range: bool
) -> dict[str, Floats]:
    """As `variables_in`, for all rows. Only each column's extremes need its checks."""
    if len(names := [name for name in columns.cells if name not in skip]) > MAX_VARIABLES:
        raise InputError("only its rows show how many of its columns are variables")
    values = {name: _numbers(columns, name, decimal, not describe(name)) for name in names}
    _check_extremes(values, decimal, skip, check_range)
    return values


def _check_extremes(
    values: dict[str, Floats], decimal: str | None, skip: set[str], check_range: bool
) -> None:
    for extreme in (np.fmin, np.fmax):
        row = {name: float(extreme.reduce(column)) for name, column in values.items()}
        variables_in(row, decimal, skip, check_range)


def take_readings(validator: "Validator", columns: TableColumns, decimal: str | None) -> None:
    """Takes all rows, or raises and takes none."""
    sites = _parse_distinct(
        columns, ["site"], lambda row: validator.site_in(row, validator.default_name).id
    )
    zones = {validator.default_zone or validator.config.sites[site].timezone for site in set(sites)}
    zone = zones.pop() if len(zones) == 1 else None
    ends = _parse_distinct(
        columns, ["interval_end"], lambda r: time_in(r, "interval_end", zone, "")
    )
    for site in set(sites):
        validator.check_not_future(validator.config.sites[site], max(ends))
    available = ends
    if "available_at" in columns.cells:
        stated = zip(columns.cells["available_at"], ends, strict=True)
        available = [
            validator.available_at({"available_at": a}, end, end, None, "") for a, end in stated
        ]
    revisions = _parse_distinct(
        columns, ["revision"], lambda row: revision_in(row, validator.default_revision)
    )
    if (
        "power" not in columns.cells
        or (np.abs(power := _numbers(columns, "power", decimal)) > MAX_VALUE).any()
    ):
        raise InputError("power is missing or beyond its limit")
    extra = _variables(columns, decimal, NOT_MEASURED, check_range=False)
    measured: list[dict[str, float]] = [{} for _ in ends]
    for name, column in extra.items():
        for values, value in zip(measured, column.tolist(), strict=True):
            if value == value:
                values[name] = value
    samples = map(Sample, ends, nullable(power), revisions, available, measured)
    for site, sample in zip(sites, samples, strict=True):
        validator.samples.setdefault(site, []).append(sample)
    validator.accepted += len(ends)


def take_weather(
    validator: "Validator", columns: TableColumns, decimal: str | None, origin: str
) -> None:
    """Takes all rows, or raises and takes none."""
    names = "site", "source", "issue_time", "revision", "available_at"
    heads = _parse_distinct(
        columns, names, lambda row: validator.run_of(validator.site_in(row, None), row)
    )
    rows_of: dict[RunKey, list[int]] = {}
    for row, (key, _) in enumerate(heads):
        rows_of.setdefault(key, []).append(row)
    zones = {validator.config.nwp[source].timezone for _, source, _, _ in rows_of}
    zone = zones.pop() if len(zones) == 1 else None
    valid = ints(
        _parse_distinct(columns, ["valid_time"], lambda r: time_in(r, "valid_time", zone, ""))
    )
    values = _variables(columns, decimal, NOT_VARIABLES, check_range=True)
    ordered = {key: ints(rows)[np.argsort(valid[rows])] for key, rows in rows_of.items()}
    for (_, _, issue, _), order in ordered.items():
        if valid[order[0]] < issue - DAY or not np.diff(valid[order]).all():
            raise InputError("a valid_time is too early, or repeated")
    for key, rows in rows_of.items():
        available = max(heads[row][1] for row in rows)
        steps = {name: column[ordered[key]] for name, column in values.items()}
        place, texts = f"{origin}, {columns.place(rows[0])}", map(columns.text, rows)
        validator.finish_run(key, available, valid[ordered[key]], steps, place, texts, len(rows))


def take_whole_runs(
    validator: "Validator", rows: Sequence[tuple[str, Row | str, object]], origin: str
) -> None:
    """Objects in the form of `RawRun`, each with a run of its own. Takes all, or raises and takes none."""

    @cache  # the sites of one run have the same times
    def times_in(cells: tuple[object, ...], zone: str | None) -> Ints:
        valid = ints([time_in({"valid_time": cell}, "valid_time", zone, "") for cell in cells])
        if not 0 < len(valid) <= MAX_RUN_STEPS or (np.diff(valid) <= 0).any():
            raise InputError("its times are too few, too many or out of order")
        return valid

    runs = {}
    for place, row, original in rows:
        if not (isinstance(row, dict) and row.keys() <= _RUN_FIELDS):
            raise InputError("it has further fields")
        check_version(row)
        key, available = validator.run_of(validator.site_in(row, None), row)
        cells, variables = row.get("valid_time"), object_in(row, "variables")
        if key in runs or sum(isinstance(cell, list) for cell in row.values()) > 1:
            raise InputError("it is a part of a run, or has a list for another field")
        if not isinstance(cells, list) or variables.keys() & NOT_VARIABLES:
            raise InputError("it is not a whole run")
        valid = times_in(tuple(cells), validator.config.nwp[key[1]].timezone)
        if valid[0] < key[2] - DAY or len(variables) > MAX_VARIABLES:
            raise InputError("it starts too early, or has many variables")
        for column in variables.values():
            if not (isinstance(column, list) and len(column) == len(valid)):
                raise InputError("a variable needs a value for each time")
            if not set(map(type, column)) <= _PLAIN_NUMBERS:
                raise InputError("only its steps show what its cells are")
        steps = {name: floats(column) for name, column in variables.items()}
        _check_extremes(steps, ".", NOT_VARIABLES, check_range=True)
        runs[key] = available, valid, steps, f"{origin}, {place}", iter([original])
    for key, run in runs.items():
        validator.finish_run(key, *run, 1)
