"""Whole columns of a table, parsed at once. A table without a bad row is read this way, for speed.

Each distinct cell goes through the function that checks it in a single row, so the two ways agree.
"""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sunvane.core.arrays import Floats, floats, ints, nullable
from sunvane.core.errors import InputError
from sunvane.core.times import DAY
from sunvane.ingest.rows import (
    MAX_VALUE,
    MAX_VARIABLES,
    NOT_MEASURED,
    NOT_VARIABLES,
    RunKey,
    revision_in,
    variables_in,
)
from sunvane.messages.deliveries import Sample
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.table import Row, TableColumns, time_in
from sunvane.weather.catalogue import describe

if TYPE_CHECKING:
    from sunvane.ingest.validation import Validator

T = TypeVar("T")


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
    for extreme in (np.fmin, np.fmax):
        row = {name: float(extreme.reduce(column)) for name, column in values.items()}
        variables_in(row, decimal, skip, check_range)
    return values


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
