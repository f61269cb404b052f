"""Times and durations. Inside Sunvane both are whole seconds, and times count from 1970 in UTC."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainSerializer, WithJsonSchema

from sunvane.core.arrays import Ints
from sunvane.core.errors import InputError, shown

MINUTE, HOUR, DAY = 60, 3600, 86400
HORIZON = 72 * HOUR
LAST_YEAR = 2199

Calendar = Literal["daily", "weekly", "monthly", "quarterly", "never"]

_UNITS = {"ms": 0.001, "s": 1, "sec": 1, "m": MINUTE, "min": MINUTE}
_UNITS |= {"h": HOUR, "hour": HOUR, "d": DAY, "day": DAY}
_NAMED_OFFSET = re.compile(
    r"(?<=\d) ?(?:[A-Z]{3,5} ?([-+]\d\d:?\d\d)|([-+]\d\d:?\d\d) \(?[A-Z]{3,5}\)?)$"
)


class NoZoneError(InputError):
    """A time came without a zone. The caller knows which setting would supply one."""


class TwiceError(InputError):
    """A local time occurs twice, because the clocks went back. `both` has the two times in UTC."""

    def __init__(self, text: str, first: int, second: int) -> None:
        super().__init__(text)
        self.both = first, second


def exact_seconds(value: object) -> float:
    """Seconds in a text such as `500ms`, `90s`, `15min`, `1.5h` or `35 days`."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(ms|[a-z]+?)s?", str(value).strip().lower())
    if not match or match[2] not in _UNITS:
        raise InputError(f'{shown(value)} is not a duration; write it like "15min", "6h" or "7d"')
    return float(match[1]) * _UNITS[match[2]]


def parse_duration(value: object) -> int:
    """A duration as `exact_seconds` takes it, in whole seconds."""
    return round(exact_seconds(value))


def format_duration(seconds: int) -> str:
    if seconds % HOUR == 0:
        return f"{seconds // HOUR}h"
    return f"{seconds // MINUTE}min" if seconds % MINUTE == 0 else f"{seconds}s"


@lru_cache(maxsize=256)
def zone_of(name: str) -> tzinfo:
    """A zone such as `Europe/Berlin`, or a fixed offset such as `UTC+01:00`."""
    fixed = re.fullmatch(r"(?i)z|(?:utc|gmt)? ?(?:([-+])([01]?\d)(?::?([0-5]\d))?)?", name.strip())
    if fixed and name.strip():
        offset = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'{shown(name)} is not a time zone such as "Europe/Berlin"') from None


def check_zone(name: str) -> str:
    zone_of(name)
    return name


def without_zone_name(text: str) -> str:
    """`14:00 CET+0100` as `14:00+0100`. The offset decides, and the name only repeats it."""
    return _NAMED_OFFSET.sub(r"\1\2", text)


@lru_cache(maxsize=1 << 16)
def parse_time(value: str | datetime, zone: str | None = None) -> int:
    """An ISO 8601 time. One without an offset needs `zone`, and must be unambiguous there."""
    if isinstance(value, str):
        try:
            text = without_zone_name(value.strip().upper())
            moment = datetime.fromisoformat(re.sub(r" ?(Z|UTC|GMT)$", "Z", text))
        except ValueError:
            raise InputError(f"{shown(value)} is not a time like 2025-01-31T14:00:00Z") from None
    else:
        moment = value
    if not 1971 <= moment.year <= LAST_YEAR:
        raise InputError(f"{shown(str(value))} is outside the years 1971 to {LAST_YEAR}")
    if moment.tzinfo is None:
        if zone is None:
            raise NoZoneError(f"{shown(str(value))} has no time zone")
        moment = moment.replace(tzinfo=zone_of(zone))
        first, second = (round(moment.replace(fold=fold).timestamp()) for fold in (0, 1))
        if first != second:
            text = f"{shown(str(value))} falls in a clock change of {zone}; add its UTC offset"
            raise TwiceError(text, first, second) if first < second else InputError(text)
    return round(moment.timestamp())


@lru_cache(maxsize=1 << 14)
def iso(time: int) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def ceil_to(time: int, step: int) -> int:
    return -(-time // step) * step


def forecast_steps(issue_time: int, step: int, horizon: int = HORIZON) -> Ints:
    """Interval ends with 0 < lead <= horizon, so the first is the interval now running."""
    return np.arange(ceil_to(issue_time + 1, step), issue_time + horizon + 1, step, dtype=np.int64)


def day_span(day: date, zone: str) -> tuple[int, int]:
    """The start and end of a local day, which has 23 or 25 hours when the clocks change."""
    start, end = (
        int(datetime(d.year, d.month, d.day, tzinfo=zone_of(zone)).timestamp())
        for d in (day, day + timedelta(days=1))
    )
    return start, end


def market_day(day: date, zone: str, step: int) -> Ints:
    """Interval ends of a local day."""
    start, end = day_span(day, zone)
    return np.arange(start + step, end + 1, step, dtype=np.int64)


def next_boundary(after: int, calendar: Calendar) -> int | None:
    """The first UTC midnight, Monday, first of a month or of a quarter later than `after`."""
    if calendar == "never":
        return None
    if calendar == "daily":
        return ceil_to(after + 1, DAY)
    if calendar == "weekly":
        monday = 4 * DAY  # 1970 began on a Thursday
        return ceil_to(after + 1 - monday, 7 * DAY) + monday
    moment = datetime.fromtimestamp(after, UTC)
    month = ceil_to(moment.year * 12 + moment.month, 1 if calendar == "monthly" else 3)
    return int(datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp())


def _seconds(value: object) -> object:
    return parse_time(value) if isinstance(value, (str, datetime)) else value


Time = Annotated[
    int,
    BeforeValidator(_seconds),
    PlainSerializer(iso, return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
Duration = Annotated[int, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
Delay = Annotated[float, BeforeValidator(exact_seconds), PlainSerializer(lambda s: f"{s:f}s")]
"""A time to wait on the wall clock, which may be less than a second."""
Zone = Annotated[str, AfterValidator(check_zone)]
Day = Annotated[int, BeforeValidator(lambda value: parse_time(str(value), "UTC"))]
"""A date or time in the configuration; UTC unless it says otherwise."""
