"""Dates and times as people write them."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from pydantic import TypeAdapter

from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, LAST_YEAR, without_zone_name
from sunvane.readers.settings import DateOrder, setting

_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz maa mrt|apr avr abr|may mai mei mag|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
}
_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = (
    rf"(?:{_NAME},? )??(?P<date>\d{{1,4}}[-./]\d{{1,2}}[-./]\d{{1,4}}|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d\d?\.?[- /]?{_NAME}[- /,]{{0,2}}\d\d(?:\d\d)?|{_NAME}[- ]\d\d?(?:,? |-)\d{{4}}"
    r"|\d\d? \d\d? (?:19|20)\d\d)"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?P<part>[.,]\d{1,9})?)?"
    r"|(?= ?[ap]\.?m)|(?<=T\d\d))\s?(?:(?P<half>[ap])\.?m\.?)?(?: uhr)?"
)
_ZONE = (
    r"(?:\s?\(?(?P<zone>(?:UTC|GMT)?\s?[-+]\d\d?(?::?\d\d)?|[A-Z]{1,5}(?:/[A-Z]{3,4})?"
    r"|[A-Z]{2,10}/[A-Z_/]{3,30})\)?)?"
)
_STAMP = re.compile(rf"{_DATE}(?:(?:T|,? {{0,2}}|_| - |:){_CLOCK})?{_ZONE}", re.I)
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.I)
_RANGE = re.compile(r" (?:-|–|to|bis) |(?<=[\dZ])/(?=\d{4}-)|(?<=:\d\d)[-–](?=\d\d?:\d\d$)")
_HMS = r"\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?"
# Rarer spellings, and how to make a usual one of each.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (rf"^({_HMS}),? (.{{6,}})", r"\2 \1"),  # the time first
        (r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?", r"\1-\2-\3 "),
        (r"^(\d{1,4})\. ?(\d\d?)\. ?(\d{1,4})\.?(?= |$)", r"\1.\2.\3"),  # 13. 6. 2024
        (r"(?<=\d)(?:st|nd|rd|th)\b", ""),
        (r"(?<=\d)(?:\[[\w/]+\]| \([\w ]{6,}\))$", ""),  # a zone's name after its offset
        (rf"^(.*\d) ({_HMS})( [A-Z]{{3,4}})? (\d{{4}})$", r"\1 \4 \2\3"),  # the year last
        (r"(?<=\d) (?:at|um|à) (?=\d)", " "),
    )
]
_DURATION = TypeAdapter(timedelta)
_EXCEL_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001


class Stamp(NamedTuple):
    """A time as a cell gives it, before the order of day and month and the zone are applied."""

    date: str
    seconds: int | None  # since midnight; None for a date alone
    zone: str | None = None
    elapsed: bool = (
        False  # the seconds are time elapsed, which differs from the clock when it changes
    )


def _seconds(match: re.Match[str]) -> int | None:
    if match["hour"] is None:
        return None
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p") if hour <= 12 else 99
    total = hour * HOUR + minute * 60 + second + round(float("0." + (match["part"] or ".0")[1:]))
    if minute > 59 or second > 60 or total > DAY:
        raise ValueError
    return total


def _clean(text: str) -> str:
    # 2A:00, 2B:00 and DST tell the passes of a repeated hour apart, as the order of rows does.
    return re.sub(r"(?<=\d)[AB](?=:\d\d)| DST$", "", " ".join(text.split()).strip("='\""))


@lru_cache(maxsize=1 << 12)
def _written_stamp(cell: str) -> Stamp | None:
    text = _clean(cell)
    if not (match := _STAMP.fullmatch(text)) and len(text) > 7:
        text = without_zone_name(text)
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        match = _STAMP.fullmatch(text.strip())
    try:
        return Stamp(match["date"], _seconds(match), match["zone"]) if match else None
    except ValueError:
        return None


def stamp_of(cell: object) -> Stamp | None:
    if isinstance(cell, datetime):
        moment = cell.astimezone(UTC) if cell.tzinfo else cell
        seconds = moment.hour * HOUR + moment.minute * 60 + moment.second
        zone = "UTC" if cell.tzinfo else None
        return Stamp(moment.date().isoformat(), seconds + round(moment.microsecond / 1e6), zone)
    if isinstance(cell, date):
        return Stamp(cell.isoformat(), None)
    return _written_stamp(cell) if isinstance(cell, str) and len(cell) < 100 else None


def _as_number(cell: object) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return 0.0


def unix_stamp(cell: object) -> Stamp | None:
    """Seconds since 1970, or thousandths, millionths or billionths of them."""
    value = _as_number(cell)
    for unit in (1, 1e3, 1e6, 1e9):
        if 3e8 < value / unit < 4e9:  # 1979 to 2096
            return stamp_of(datetime.fromtimestamp(round(value / unit), UTC))
    return None


def numeric_stamp(cell: object) -> Stamp | None:
    """A time written as a number: a spreadsheet's days, digits such as 2025013114, or Unix time."""
    value = _as_number(cell)
    if 30_000 < value < 80_000:  # 1982 to 2119
        return stamp_of(_EXCEL_EPOCH + timedelta(seconds=round(value * DAY)))
    if value.is_integer() and 1e7 < value < 1e14:
        digits = str(int(value))
        stamp = stamp_of(f"{digits}00" if len(digits) == 10 else digits)
        if stamp and midnight(stamp.date, None):
            return stamp
    return unix_stamp(cell)


def duration_of(cell: object) -> int | None:
    """The seconds in a cell such as `PT15M`, `06:00` or `1 days 06:00:00`; None in any other."""
    try:
        text = re.sub(r"\b(?=\d:)", "0", cell.strip(), count=1) if isinstance(cell, str) else cell
        return round(_DURATION.validate_python(text).total_seconds())
    except ValueError:
        return None


def dates_in(text: str) -> list[str]:
    """The dates that a title mentions."""
    dates = (match["date"] for match in re.finditer(rf"(?<![\w.]){_DATE}(?!\d)", text))
    return [day for day in dates if midnight(day, "dmy") or midnight(day, "mdy")]


def clock_zone(cell: object) -> str | None:
    """The zone after a time of day. 10:00-11:00 is a range."""
    if not isinstance(cell, str) or _RANGE.search(cell):
        return None
    match = _TIME_OF_DAY.fullmatch(without_zone_name(_clean(cell)))
    return match["zone"] if match else None


def time_of_day(cell: object) -> int | None:
    if isinstance(cell, time):
        return cell.hour * HOUR + cell.minute * 60 + cell.second
    if isinstance(cell, timedelta):
        return round(cell.total_seconds())
    text = without_zone_name(_clean(cell)) if isinstance(cell, str) and len(cell) < 40 else ""
    try:
        match = _TIME_OF_DAY.fullmatch(text) if re.search(r":|[ap]\.?m", text, re.I) else None
        return _seconds(match) if match else None
    except ValueError:
        return None


def span_of(cell: object) -> tuple[Stamp, Stamp | None] | None:
    """A stamp, or two that a cell gives as a range."""
    parts = _RANGE.split(cell, 1) if isinstance(cell, str) and len(cell) < 130 else [cell]
    if len(parts) == 2 and (start := stamp_of(parts[0])) and start.seconds is not None:
        if end := stamp_of(parts[1]):
            return start._replace(zone=start.zone or end.zone), end
        until = time_of_day(parts[1])
        spaced = " " in str(cell)[len(str(parts[0])) :]  # 14:00-07:00 has an offset
        if until is not None and spaced:
            return start, start._replace(seconds=until if until > start.seconds else until + DAY)
    return (stamp, None) if (stamp := stamp_of(cell)) else None


def clock_span(cell: object) -> tuple[int, int | None] | None:
    """A time of day, or a range of two."""
    parts = _RANGE.split(cell.strip(), 1) if isinstance(cell, str) and len(cell) < 60 else [cell]
    start, end = time_of_day(parts[0]), time_of_day(parts[-1]) if len(parts) == 2 else None
    if start is None:
        return None
    return start, end if end is None or end > start else end + DAY


@lru_cache(maxsize=1 << 14)
def midnight(text: str, order: DateOrder | None) -> int | None:
    """The start of a date in seconds, as if in UTC. None if there is no such date in that order."""
    parts = re.findall(r"\d+|[^\W\d_]+", text.lower())
    if len(parts) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    elif name := next((part for part in parts if part.isalpha()), None):
        day, year = (part for part in parts if part != name)
        month = str(_MONTHS.get(name[:4], _MONTHS.get(name[:3], 0)))
    elif len(parts[0]) == 4 or (order == "ymd" and len(parts[2]) <= 2):
        year, month, day = parts
    elif order in ("dmy", "mdy"):
        (day, month), year = parts[:2] if order == "dmy" else parts[1::-1], parts[2]
    else:
        return None
    try:
        start = datetime(int(year) + 2000 * (len(year) == 2), int(month), int(day), tzinfo=UTC)
    except ValueError:
        return None
    return int(start.timestamp()) if 1971 <= start.year <= LAST_YEAR else None


def stated_order(headings: Iterable[str]) -> DateOrder | None:
    """The order in a heading such as `DD.MM.YYYY hh:mm`."""
    text = " ".join(headings).lower()
    if re.search(r"\b(dd|tt|jj)[-./]mm[-./](yy|jj|aa)", text):
        return "dmy"
    return "mdy" if re.search(r"\bmm[-./]dd[-./]yy", text) else None


def detect_order(stamps: list[Stamp]) -> DateOrder | None:
    """Which of day and month comes first; None where the dates leave no doubt by their form."""
    dates = list(dict.fromkeys(s.date for s in stamps if re.fullmatch(r"\d\d?\D\d+\D\d+", s.date)))
    if not dates:
        return None
    orders: list[DateOrder] = ["dmy", "mdy"]
    if all(len(text) <= 8 for text in dates) and "." not in dates[0]:
        orders.append("ymd")
    days = {order: [midnight(text, order) for text in dates] for order in orders}
    fewest = min(midnights.count(None) for midnights in days.values())
    orders = [order for order in orders if days[order].count(None) == fewest]
    if len(orders) > 1 and len({tuple(days[order]) for order in orders}) > 1:
        # Readings that run on through midnight show which number counts the days.
        within_day = len({stamp.seconds for stamp in stamps}) > 1
        consecutive = [
            order
            for order in orders
            if sum(b - a == DAY for a, b in pairwise(sorted(filter(None, days[order]))))
            > len(dates) / 2 - 0.5
        ]
        if within_day and len(consecutive) == 1:
            return consecutive[0]
        if "." not in dates[0]:  # where dates have dots, the day comes first
            raise InputError(
                f"{shown(dates[0])} may be read in more than one order; "
                f"{setting('date_order')} to {' or '.join(orders)}"
            )
    return orders[0]
