"""A market's `schedule` and `template` tables: the files that leave for others."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from string import Formatter
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from sunvane.core.eic import Eic
from sunvane.core.errors import InputError, require_known, shown
from sunvane.core.site import Settings, Unit
from sunvane.core.times import DAY, HOUR, MINUTE, Duration, Zone, day_span, market_day, zone_of

BID_FILE = "{site}_{day}_r{revision}"  # and the format's extension
_SAMPLE_YEAR = 2025  # whose clock changes a template is tried on
_VALUES = (
    *("start", "end", "period", "bid", "mean", "site", "name", "day", "revision", "unit"),
    *("fallback", "overridden_by", "overridden_why"),
)
_FIELD_FORMATS = {"site": "", "day": r"(%[Yymdj]|[._-])*", "revision": r"(0[1-9]d?)?"}


def _check_file_name(pattern: str) -> str:
    for literal, field, spec, conversion in Formatter().parse(pattern):
        if not re.fullmatch(r"[A-Za-z0-9._ -]*", literal):
            raise ValueError(f"{shown(literal)}: use only letters, digits, spaces and . _ -")
        known = field in _FIELD_FORMATS and re.fullmatch(_FIELD_FORMATS[field], spec or "")
        if field is not None and (conversion or not known):
            raise ValueError(
                "its fields are {site}, {day} and {revision}, also as {day:%Y%m%d} and {revision:03}"
            )
    first = date(_SAMPLE_YEAR, 1, 1)
    names = {pattern.format(site="s", day=first + timedelta(n), revision=1) for n in range(365)}
    if len(names) < 365:
        raise ValueError("it needs {day}, or one day's file would replace another's")
    if any(name != name.strip(". ") for name in names):
        raise ValueError("it cannot begin or end with a dot or a space")
    if pattern.count("{site") > 1:
        raise ValueError("it can have {site} only once")
    return pattern


def _check_time_format(pattern: str) -> str:
    if wrong := re.search(r"%.?", re.sub(r"%[YymdjHIMSpzZ%]", "", pattern)):
        raise ValueError(f"{shown(wrong[0])} is none of %Y %y %m %d %j %H %I %M %S %p %z %Z")
    return pattern


def _check_code(code: str) -> str:
    if not re.fullmatch(r"[ABCZ][0-9]{2}", code):
        raise ValueError(f'{shown(code)} is not a code of ENTSO-E\'s lists, such as "A01"')
    return code


def _check_printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{shown(text)} has a line break or a control character")
    return text


Text = Annotated[str, Field(max_length=100), AfterValidator(_check_printable)]
FileName = Annotated[Text, AfterValidator(_check_file_name)]
TimeFormat = Annotated[Text, AfterValidator(_check_time_format)]
Code = Annotated[str, AfterValidator(_check_code)]
Digits = Annotated[int, Field(ge=0, le=12)]


class SiteCodes(Settings):
    """One site's codes, in place of those of the whole schedule."""

    party: Eic | None = None
    counterparty: Eic | None = None
    resource: Eic | None = None


class ScheduleSettings(Settings):
    sender: Eic
    receiver: Eic
    domain: Eic
    follows: Literal["bid", "sold"] = "bid"
    sites: tuple[str, ...] | None = None
    party: Eic | None = None
    counterparty: Eic | None = None
    site: dict[str, SiteCodes] = {}
    sender_role: Code = "A08"  # balance responsible party
    receiver_role: Code = "A04"  # system operator
    document_type: Code = "A01"  # balance responsible schedule
    process_type: Code | None = None
    business_type: Code | None = None
    object_aggregation: Code | None = None
    resolution: Duration = 15 * MINUTE
    digits: Digits | None = None
    file_name: FileName = "{site}_{day}_schedule_v{revision}.xml"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.resolution not in (15 * MINUTE, 30 * MINUTE, HOUR):
            raise ValueError("resolution must be 15min, 30min or 1h")
        return self

    def covers(self, site: str) -> bool:
        return self.sites is None or site in self.sites


class Column(Settings):
    """Holds a `value` of each step, or the same `text` in every row."""

    value: str | None = None
    text: Text | None = None
    heading: Text | None = None
    time_format: TimeFormat | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"value": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.text is None):
            raise ValueError("give either value or text")
        if self.value is not None and not re.fullmatch(r"q(?!00)[0-9]{2}", self.value):
            require_known("value", self.value, dict.fromkeys((*_VALUES, "q10")))
        if self.time_format and self.value not in ("start", "end", "day"):
            raise ValueError("time_format is for start, end and day")
        return self


class Template(Settings):
    format: Literal["csv", "xlsx"] = "csv"
    columns: tuple[Column, ...] = Field(
        (Column(value="start"), Column(value="end"), Column(value="bid")),
        min_length=1,
        max_length=120,
    )
    unit: Unit | Literal["Wh", "kWh", "MWh", "GWh"] | None = None
    digits: Digits | None = None
    timezone: Zone | None = None
    time_format: TimeFormat | None = None
    repeated_hour: tuple[Text, Text] = ("", "")
    decimal: Literal[".", ","] = "."
    separator: Literal[",", ";", "\t", "|"] | None = None
    header: bool = True
    encoding: Literal["utf-8", "utf-8-sig"] = "utf-8"
    file_name: FileName | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.separator == self.decimal:
            raise ValueError('with decimal = ",", choose another separator, such as ";"')
        only_csv = self.model_fields_set & {"decimal", "separator", "header", "encoding"}
        if self.format == "xlsx" and only_csv:
            raise ValueError(f'{min(only_csv)} is for format = "csv"')
        other = ".csv" if self.format == "xlsx" else ".xlsx"
        if self.file_pattern.lower().endswith(other):
            raise ValueError(f'file_name ends in {other}, but format is "{self.format}"')
        return self

    @property
    def file_pattern(self) -> str:
        return self.file_name or f"{BID_FILE}.{self.format}"

    def stamps(self, column: Column, ends: Iterable[int], step: int, market_zone: str) -> list[str]:
        """The cells of a `start` or `end` column."""
        zone = zone_of(self.timezone or market_zone)
        pattern, cells = column.time_format or self.time_format, []
        for end in ends:
            moment = datetime.fromtimestamp(end - step * (column.value == "start"), zone)
            if not pattern:
                cells.append(moment.isoformat().replace("+00:00", "Z"))
                continue
            twice = moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset()
            cells.append(moment.strftime(pattern) + self.repeated_hour[moment.fold] * twice)
        return cells

    def check_unambiguous(self, market_zone: str, step: int) -> None:
        """Refuse now a layout that would give two steps the same times on some day of the year."""
        if any(column.value == "period" for column in self.columns):
            return
        if not (times := [column for column in self.columns if column.value in ("start", "end")]):
            raise InputError("template.columns needs start, end or period")
        days = [date(_SAMPLE_YEAR, 1, 1) + timedelta(n) for n in range(365)]
        zone = self.timezone or market_zone
        long_days = [day for day in days if (span := day_span(day, zone))[1] - span[0] > DAY]
        # In another zone, the repeated hour may fall on the market's day before or after.
        around = [day + timedelta(n) for day in long_days for n in (-1, 0, 1)]
        own = [day for day in days if (span := day_span(day, market_zone))[1] - span[0] > DAY]
        for day in (days[0], *around, *own):
            ends = market_day(day, market_zone, step).tolist()
            rows = zip(*(self.stamps(c, ends, step, market_zone) for c in times), strict=True)
            [(cells, count)] = Counter(rows).most_common(1)
            if count > 1 and day == days[0]:
                raise InputError(
                    f"template.time_format gives several steps the time {shown(' '.join(cells))}; "
                    "give it %H and %M, or add the column period"
                )
            if count > 1:
                raise InputError(
                    f"template.time_format would give two steps the time {shown(' '.join(cells))} "
                    f"when the clocks go back, as on {day}; add %z to it, add the column period, or "
                    'set repeated_hour = ["A", "B"], or timezone = "UTC" with the date'
                )
