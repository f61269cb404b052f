"""A schedule as the `Schedule_MarketDocument` of IEC 62325-451-2, in version 5.2 of its schema."""

from decimal import Decimal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from sunvane.core.times import MINUTE, iso
from sunvane.messages.documents import Schedule
from sunvane.products.documents.quantities import rounded

NAMESPACE = "urn:iec62325.351:tc57wg16:451-2:scheduledocument:5:2"
# From ENTSO-E's code lists.
_EIC_SCHEME = _DETAILED = _FIXED_BLOCKS = "A01"
_CONSUMPTION, _ACTIVE_POWER, _MEGAWATT = "A04", "8716867000016", "MAW"


def _add(parent: Element, tag: str, value: object) -> None:
    SubElement(parent, tag).text = str(value)


def _add_eic(parent: Element, tag: str, code: str | None) -> None:
    if code:
        SubElement(parent, f"{tag}.mRID", codingScheme=_EIC_SCHEME).text = code


def _add_day(parent: Element, tag: str, schedule: Schedule) -> None:
    interval, ends = SubElement(parent, tag), schedule.valid_time
    for name, time in (("start", ends[0] - schedule.step_seconds), ("end", ends[-1])):
        _add(interval, name, iso(time).removesuffix(":00Z") + "Z")


def _add_series(document: Element, schedule: Schedule, sign: int) -> None:
    """Quantities are never negative: power flows from the `out` side to the `in` side.

    Production has only an `in` side, and consumption only an `out` side. A trade has both.
    """
    codes = schedule.codes
    sides = (codes.counterparty, codes.party) if codes.counterparty else (codes.party, None)
    in_party, out_party = sides[::sign]
    series = SubElement(document, "TimeSeries")
    _add(series, "mRID", 1 if sign > 0 else 2)
    _add(series, "version", schedule.revision)
    _add(series, "businessType", codes.business_type if in_party else _CONSUMPTION)
    _add(series, "product", _ACTIVE_POWER)
    _add(series, "objectAggregation", codes.object_aggregation)
    _add_eic(series, "in_Domain", in_party and codes.domain)
    _add_eic(series, "out_Domain", out_party and codes.domain)
    _add_eic(series, "marketEvaluationPoint", codes.resource)
    _add_eic(series, "in_MarketParticipant", in_party)
    _add_eic(series, "out_MarketParticipant", out_party)
    _add(series, "measurement_Unit.name", _MEGAWATT)
    _add(series, "curveType", _FIXED_BLOCKS)
    period = SubElement(series, "Period")
    _add_day(period, "timeInterval", schedule)
    _add(period, "resolution", f"PT{schedule.step_seconds // MINUTE}M")
    for position, power in enumerate(schedule.power, 1):
        point = SubElement(period, "Point")
        _add(point, "position", position)
        _add(point, "quantity", f"{rounded(Decimal(repr(max(sign * power, 0))), None):f}")


def schedule_xml(schedule: Schedule) -> bytes:
    """It depends on the message alone, so a revision always has the same bytes."""
    document, codes = Element("Schedule_MarketDocument", xmlns=NAMESPACE), schedule.codes
    _add(document, "mRID", schedule.mrid)
    _add(document, "revisionNumber", schedule.revision)
    _add(document, "type", codes.document_type)
    _add(document, "process.processType", codes.process_type)
    _add(document, "process.classificationType", _DETAILED)
    _add_eic(document, "sender_MarketParticipant", codes.sender)
    _add(document, "sender_MarketParticipant.marketRole.type", codes.sender_role)
    _add_eic(document, "receiver_MarketParticipant", codes.receiver)
    _add(document, "receiver_MarketParticipant.marketRole.type", codes.receiver_role)
    _add(document, "createdDateTime", iso(schedule.issue_time))
    _add_day(document, "schedule_Time_Period.timeInterval", schedule)
    _add_eic(document, "domain", codes.domain)
    for sign in (1, -1) if schedule.both_directions else (1,):
        _add_series(document, schedule, sign)
    indent(document)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(document, "unicode")}\n'.encode()
