"""Published outage messages: ENTSO-E's unavailability documents, and Elexon's REMIT messages."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS
from sunvane.core.times import DAY, iso
from sunvane.readers.cells import number
from sunvane.readers.content import decode, starts_like
from sunvane.readers.documents import JSON_START, parse_json
from sunvane.readers.market_documents import (
    blocks_of,
    is_document,
    parse_document,
    power_unit_of,
    revision_of,
    text_of,
    time_of,
    value_of,
)
from sunvane.readers.table import Row, time_in

MAX_PERIODS = 1000  # of one message, each with another capacity than the one before
LONGEST = 5 * 366 * DAY
_MAX_NAME = 100
_ENDED = {"A09", "A13"}  # a document's status: cancelled, or withdrawn
_PLANT = "production_RegisteredResource"
_UNIT = f"{_PLANT}.pSRType.powerSystemResources"
_REMIT_STATUSES = {"active": False, "inactive": False, "dismissed": True}  # whether it cancels

Period = tuple[int, int, float]  # start, end and the MW that are available


class OutageMessage(NamedTuple):
    """One revision of what a unit's operator has published. Power is in MW."""

    id: str
    revision: int
    published: int
    rank: tuple[int, int]  # of the revisions with one id, the highest holds
    unit_names: list[str]
    plant_names: list[str]  # of the plant that the unit is a part of
    capacity: float | None  # the unit's, with no outage
    periods: list[Period]  # none if it is cancelled


PlacedMessage = tuple[str, OutageMessage | InputError, object]  # with its place and original


def is_remit(data: bytes) -> bool:
    return starts_like(data, JSON_START) and starts_like(data, rb'.*?"(mrid|publishTime)"\s*:')


def read_outages(data: bytes) -> Iterator[PlacedMessage] | None:
    """None if the data is of another format."""
    if is_document(data):
        return _entsoe(parse_document(data), data)
    return _remit(parse_json(decode(data))) if is_remit(data) else None


def _names(*texts: object) -> list[str]:
    return [name for text in texts if (name := str(text or "").strip()[:_MAX_NAME])]


def _checked(message: OutageMessage) -> OutageMessage:
    """With its periods in order, and joined where the capacity stays the same."""
    if not 0 < len(message.id) <= _MAX_NAME:
        raise InputError(f"its mRID must have 1 to {_MAX_NAME} characters")
    if not message.unit_names:
        raise InputError("it names no unit")
    if message.capacity is not None and message.capacity < 0:
        raise InputError(f"the unit's capacity is {message.capacity:g} MW")
    periods: list[Period] = []
    for start, end, power in sorted(message.periods):
        if end < start:
            raise InputError(f"the period that starts {iso(start)} ends before that")
        if power < 0:
            raise InputError(f"the capacity from {iso(start)} is {power:g} MW")
        if periods and periods[-1][1:] == (start, power):
            periods[-1] = periods[-1][0], end, power
        elif end > start:
            periods.append((start, end, power))
    if len(periods) > MAX_PERIODS:
        raise InputError(f"it has more than the limit of {MAX_PERIODS:,} periods")
    if periods and max(end for _, end, _ in periods) - periods[0][0] > LONGEST:
        raise InputError("it lasts longer than the limit of 5 years")
    return message._replace(periods=periods, capacity=message.capacity or None)


def _entsoe(document: Element, data: bytes) -> Iterator[PlacedMessage]:
    if not document.tag.startswith("Unavailability"):
        raise InputError(f"this is ENTSO-E's {document.tag[:60]}, not a document of outages")
    by_unit: dict[tuple[str, ...], list[Element]] = {}
    for series in document.iterfind("TimeSeries"):
        for owner in (_UNIT, _PLANT):
            if names := _names(*(text_of(series, f"{owner}.{key}") for key in ("mRID", "name"))):
                break
        by_unit.setdefault(tuple(names), []).append(series)
    if not by_unit:
        raise InputError("the ENTSO-E document has no series")
    for count, (unit, own) in enumerate(by_unit.items(), 1):
        original = data if len(by_unit) == 1 else b""
        try:
            yield f"unit {count}", _entsoe_message(document, list(unit), own), original
        except InputError as error:
            yield f"unit {count}", error, original


def _entsoe_message(document: Element, unit_names: list[str], own: list[Element]) -> OutageMessage:
    periods: list[Period] = []
    if document.findtext("docStatus/value", "").strip() not in _ENDED:
        for series in own:
            if (unit := power_unit_of(series) or "MW") not in WATTS:
                raise InputError(f"its unit, {shown(unit)}, is not one of power")
            for block in blocks_of(series, "Available_Period"):
                if (power := value_of(block, "quantity")) is None:
                    raise InputError(f"the point that starts {iso(block.start)} has no quantity")
                periods.append((block.start, block.end, power * (WATTS[unit] / WATTS["MW"])))
        if not periods:
            raise InputError("it has no Available_Period with a point")
    # The platform dates a document when it is downloaded, so its number decides.
    rank = revision_of(document), time_of(document, "createdDateTime")
    plant_names = _names(*(text_of(own[0], f"{_PLANT}.{key}") for key in ("mRID", "name")))
    capacity = number(text_of(own[0], f"{_UNIT}.nominalP"))
    mrid = document.findtext("mRID", "").strip()
    return _checked(OutageMessage(mrid, *rank, rank, unit_names, plant_names, capacity, periods))


def _remit(document: Any) -> Iterator[PlacedMessage]:
    items = document.get("data", document) if isinstance(document, dict) else document
    for count, item in enumerate(items if isinstance(items, list) else [items], 1):
        try:
            if not isinstance(item, dict):
                raise InputError(f"{shown(item)} is not an object")
            yield f"item {count}", _remit_message(item), item
        except InputError as error:
            yield f"item {count}", error, item


def _time(item: Row, name: str) -> int:
    return time_in(item, name, "UTC", "")


def _number(item: Row, name: str) -> float | None:
    try:
        return number(item.get(name))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _remit_message(item: Row) -> OutageMessage:
    status = str(item.get("eventStatus") or "active").strip().lower()
    if status not in _REMIT_STATUSES:
        raise InputError(f"eventStatus {shown(status)} is not Active, Inactive or Dismissed")
    revision = _number(item, "revisionNumber") or 0.0
    if not (revision.is_integer() and 0 <= revision < 1e9):
        raise InputError(f"revisionNumber: {revision:g} is not a whole number")
    published = _time(item, "publishTime")
    message = OutageMessage(
        str(item.get("mrid") or "").strip(),
        int(revision),
        published,
        (published, int(revision)),
        _names(*map(item.get, ("assetId", "affectedUnit", "affectedUnitEIC"))),
        [],
        _number(item, "normalCapacity"),
        [] if _REMIT_STATUSES[status] else _remit_periods(item),
    )
    return _checked(message)


def _remit_periods(item: Row) -> list[Period]:
    """The profile within the event, and `availableCapacity` for any time that it leaves out."""
    start, end = _time(item, "eventStartTime"), _time(item, "eventEndTime")
    if end < start:
        raise InputError("eventEndTime is before eventStartTime")
    profile, periods = item.get("outageProfile") or [], list[Period]()
    if not isinstance(profile, list) or not all(isinstance(part, dict) for part in profile):
        raise InputError("outageProfile is not a list of objects")
    for part in profile:
        if (power := _number(part, "capacity")) is None:
            raise InputError("a part of outageProfile has no capacity")
        edges = _time(part, "startTime"), _time(part, "endTime")
        first, last = (min(max(edge, start), end) for edge in edges)
        periods.append((first, last, power))
    reached = start
    for first, last, _ in [*sorted(periods), (end, end, 0)]:
        if first > reached:
            if (usual := _number(item, "availableCapacity")) is None:
                raise InputError("availableCapacity is missing")
            periods.append((reached, first, usual))
        reached = max(reached, last)
    return periods
