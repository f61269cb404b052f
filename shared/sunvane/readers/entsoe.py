"""ENTSO-E's documents of generation and of its forecasts, such as the Transparency Platform's."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.readers.content import MAX_MESSAGE_ROWS, not_read
from sunvane.readers.market_documents import (
    Block,
    intervals_of,
    kind_of,
    parse_document,
    power_unit_of,
    text_of,
)
from sunvane.readers.sheets import Cells, Sheet, SheetRequest

_HEADER: Cells = ["start", "end", "psrType", "resource", "direction", "power", "unit"]


class Series(NamedTuple):
    """What a series of power is about."""

    psr_type: str  # the kind of plant, such as B16 for solar
    resource: str
    direction: str
    unit: str
    resource_code: str
    zone_code: str


def _described(series: Element) -> Series:
    return Series(
        text_of(series, "psrType"),
        text_of(series, "PowerSystemResources/name") or text_of(series, "registeredResource.name"),
        "consumption" if text_of(series, "outBiddingZone_Domain.mRID") else "generation",
        power_unit_of(series),
        text_of(series, "PowerSystemResources/mRID") or text_of(series, "registeredResource.mRID"),
        text_of(series, "inBiddingZone_Domain.mRID"),
    )


def quantities_of(document: Element, most: int) -> Iterator[tuple[Series, Block]]:
    if document.find(".//Period/Point/quantity") is None:
        raise not_read("an ENTSO-E document without quantities", "ask for generation (A73-A75)")
    described = cache(_described)
    return ((described(series), block) for series, block in intervals_of(document, most))


def read_entsoe(data: bytes, _: SheetRequest) -> Sheet:
    """A row for each interval of each series. `where` picks among several series."""
    document = parse_document(data)
    kind = kind_of(data)
    if kind in ("prices", "availability") and document.find(".//Period/Point/quantity") is None:
        raise InputError(f"this ENTSO-E document holds {kind}; send it as {kind}")
    rows = [_HEADER]
    for series, (start, end, _step, point) in quantities_of(document, MAX_MESSAGE_ROWS):
        quantity = point.findtext("quantity", "").strip()
        rows.append([iso(start), iso(end), *series[:3], quantity, series.unit])
    return Sheet(rows, list(range(len(rows))), "ENTSO-E")
