"""Settings for what a file may not state. Each is also an option of `sunvane read`."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from sunvane.core.site import Settings
from sunvane.core.times import DAY, Duration, Zone, parse_duration
from sunvane.readers.units import check_unit
from sunvane.weather.grids import Interpolation

DateOrder = Literal["dmy", "mdy", "ymd"]
_ORDERS = {"dayfirst": "dmy", "day": "dmy", "monthfirst": "mdy", "month": "mdy", "yearfirst": "ymd"}


def _order(value: object) -> object:
    text = "".join(filter(str.isalpha, str(value).lower()))
    return _ORDERS.get(text, text)


def _restart(value: object) -> int:
    """Seconds after which a running mean starts again."""
    if value == "run":
        return 1000 * DAY
    return parse_duration(f"{value}h" if str(value).isdecimal() else value)


def listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class TableFormat(Settings):
    timezone: Zone | None = None
    date_order: Annotated[DateOrder, BeforeValidator(_order)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    time_column: str | None = None
    label: Literal["start", "end"] | None = None
    where: dict[str, str] = {}
    missing: tuple[str, ...] = ()


class ExportFormat(TableFormat):
    column: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    unit: Annotated[str, AfterValidator(check_unit)] | None = None
    interval: Annotated[Duration, Field(gt=0)] | None = None
    counter: bool | None = None
    sum_by: str | None = None
    parts: int | None = Field(None, ge=1)
    min_parts: int | None = Field(None, ge=1)
    measured: dict[str, str] = {}


class WeatherFormat(TableFormat):
    interpolation: Interpolation = "bilinear"
    radius_km: float = Field(25, gt=0, le=500)
    running_mean: Annotated[int, BeforeValidator(_restart), Field(gt=0)] | None = None
    variables: dict[str, str] = {}
    units: dict[str, str] = {}
    site_column: str | None = None
    issue_column: str | None = None
    variable_column: str | None = None
    value_column: str | None = None


def setting(name: str) -> str:
    """The words with which an error names a setting and its command-line option."""
    return f"set {name} (--{name.replace('_', '-')})"
