"""The fields of one row of input."""

from collections.abc import Callable

from sunvane.core.errors import InputError, shown
from sunvane.core.site import Site
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.table import Row
from sunvane.weather.catalogue import describe

MAX_VARIABLES = 40
MAX_RUN_STEPS = 5000
MAX_NAME = 64


class WrongUnitError(InputError):
    """A value that only another unit explains."""


def check_unit(row: Row, site: Site) -> None:
    if row.get("unit") not in (None, "", site.unit):
        raise InputError(f"unit is {shown(row['unit'])}, but the site's unit is {site.unit}")


def steps_in(row: Row) -> list[Row]:
    """A whole run in one object, as rows. A row stays as it is."""
    times = row.get("valid_time")
    if not isinstance(times, list):
        return [row]
    if len(times) > MAX_RUN_STEPS:
        raise InputError(f"valid_time has more than the limit of {MAX_RUN_STEPS} steps")
    beside = {
        name: cells
        for name, cells in row.items()
        if isinstance(cells, list) and name != "valid_time"
    }
    columns = {**beside, **object_in(row, "variables")}
    for name, cells in columns.items():
        if not isinstance(cells, list) or len(cells) != len(times):
            raise InputError(
                f"{shown(name)} needs a list of {len(times)} values, one for each valid_time"
            )
    return [
        {**{name: cells[i] for name, cells in columns.items()}, "valid_time": time}
        for i, time in enumerate(times)
    ]


def variables_in(
    row: Row, decimal: str | None, skip: set[str], check_range: bool
) -> dict[str, float | None]:
    """The numeric cells. Text in a column that Sunvane does not know is passed over."""
    values: dict[str, float | None] = {}
    for name, cell in row.items():
        if name in skip:
            continue
        variable = describe(name)
        try:
            value = number(cell, decimal)
        except InputError as error:
            if variable is None and isinstance(error, NotNumberError):
                continue
            raise type(error)(f"{name[:MAX_NAME]}: {error}") from None
        if (
            len(name) > MAX_NAME
            or not name.isprintable()
            or (value is not None and abs(value) > 1e15)
        ):
            raise InputError(
                f"{shown(name)}: limits are {MAX_NAME} printable characters and values of 1e15"
            )
        if (
            check_range
            and variable
            and value is not None
            and not variable.low <= value <= variable.high
        ):
            raise WrongUnitError(
                f"{name} is {value:g}, outside {variable.low:g} to {variable.high:g}; "
                f"its unit is {variable.unit}, unless `units` says otherwise"
            )
        values[name] = value
    if len(values) > MAX_VARIABLES:
        raise InputError(f"more than the limit of {MAX_VARIABLES} variables")
    return values


def parsed(name: str, cell: object, parse: Callable[[object], float | None]) -> float | None:
    try:
        return parse(cell)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def object_in(row: Row, name: str) -> Row:
    found = row.get(name) or {}
    if not isinstance(found, dict):
        raise InputError(f"{name}: {shown(found)} is not an object")
    return found


def text_in(row: Row, name: str) -> str:
    cell = row.get(name)
    if not isinstance(cell, str | int) or cell == "":
        raise InputError(
            f"{name} is missing" if cell in (None, "") else f"{name}: {shown(cell)} is not text"
        )
    return str(cell).strip()


def revision_in(row: Row, default: int) -> int:
    value = parsed("revision", row.get("revision"), number)
    if value is not None and not (value.is_integer() and 0 <= value <= 2**53):
        raise InputError(f"revision: {value:g} is not a whole number from 0 to 2^53")
    return default if value is None else int(value)
