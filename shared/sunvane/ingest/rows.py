"""Reading and checking the cells of one row of input."""

from collections.abc import Collection, Iterable

from sunvane.core.arrays import floats
from sunvane.core.errors import InputError, shown
from sunvane.core.site import Site
from sunvane.messages.tables import READING_COLUMNS, RUN_COLUMNS
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.table import Row
from sunvane.weather.catalogue import Variable, describe, drivers, statistic_of, suggests_other_unit

MAX_VARIABLES = 40
MAX_RUN_STEPS = 5000
MAX_NAME = 64
MAX_VALUE = 1e15
NOT_MEASURED = {*READING_COLUMNS, "version", "measured", "unit"}
NOT_VARIABLES = {*RUN_COLUMNS, "version", "revision", "variables", "lead", "flags"}

RunKey = tuple[str, str, int, int]  # site, source, issue time and revision
Values = dict[str, float | None]  # of one step, by variable


class WrongUnitError(InputError):
    """A value is beyond its variable's limits: it is a bad cell, or its column has another unit."""

    def __init__(self, name: str, value: float, variable: Variable) -> None:
        super().__init__(
            f"{name} is {value:g}, outside {variable.low:g} to {variable.high:g}; "
            f"its unit is {variable.unit}, unless `units` says otherwise"
        )
        self.name, self.value, self.variable = name, value, variable


def unit_error(errors: Iterable[InputError], good: list[Values]) -> WrongUnitError | None:
    """The first error about a variable that is beyond its limits too often, beside the `good` steps."""
    by_name: dict[str, list[WrongUnitError]] = {}
    for error in errors:
        if isinstance(error, WrongUnitError):
            by_name.setdefault(error.name, []).append(error)
    for name, wrong in by_name.items():
        values = floats([error.value for error in wrong] + [step.get(name) for step in good])
        if suggests_other_unit(wrong[0].variable, values):
            return wrong[0]
    return None


def count_variables(names: Collection[str]) -> int:
    """For `MAX_VARIABLES`. The ensemble statistics of a variable that is there do not count."""
    present = {*names, *drivers("wind", names), "ghi"}
    return sum(statistic_of(name) not in present for name in names)


def check_version(row: Row) -> None:
    if row.get("version", 1) not in (1, "1"):
        raise InputError(f"version {shown(row['version'])} is unknown; this Sunvane reads 1")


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
    lists = {
        name: cells
        for name, cells in row.items()
        if isinstance(cells, list) and name != "valid_time"
    }
    columns = {**lists, **object_in(row, "variables")}
    for name, cells in columns.items():
        if not isinstance(cells, list) or len(cells) != len(times):
            raise InputError(
                f"{shown(name)} needs a list of {len(times)} values, one for each valid_time"
            )
    return [
        {**{name: cells[i] for name, cells in columns.items()}, "valid_time": time}
        for i, time in enumerate(times)
    ]


def variables_in(row: Row, decimal: str | None, skip: set[str], check_range: bool) -> Values:
    """The numeric cells. Text in a column that Sunvane does not know is passed over."""
    values: Values = {}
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
        if len(name) > MAX_NAME or not name.isprintable() or abs(value or 0) > MAX_VALUE:
            limits = f"{MAX_NAME} printable characters and values of 1e15"
            raise InputError(f"{shown(name)}: limits are {limits}")
        if (
            check_range
            and variable
            and value is not None
            and not variable.low <= value <= variable.high
        ):
            raise WrongUnitError(name, value, variable)
        values[name] = value
    if len(values) > MAX_VARIABLES and count_variables(values) > MAX_VARIABLES:
        raise InputError(f"more than the limit of {MAX_VARIABLES} variables")
    return values


def number_in(row: Row, name: str, decimal: str | None = ".") -> float | None:
    try:
        return number(row.get(name), decimal)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def object_in(row: Row, name: str) -> Row:
    cell = row.get(name) or {}
    if not isinstance(cell, dict):
        raise InputError(f"{name}: {shown(cell)} is not an object")
    return cell


def text_in(row: Row, name: str) -> str:
    cell = row.get(name)
    if not isinstance(cell, str | int) or cell == "":
        raise InputError(
            f"{name} is missing" if cell in (None, "") else f"{name}: {shown(cell)} is not text"
        )
    return str(cell).strip()


def revision_in(row: Row, default: int) -> int:
    value = number_in(row, "revision")
    if value is not None and not (value.is_integer() and 0 <= value <= 2**53):
        raise InputError(f"revision: {value:g} is not a whole number from 0 to 2^53")
    return default if value is None else int(value)
