"""ENTSO-E's day-ahead prices (A44) and imbalance prices (A85), as a table in Sunvane's layout."""

from functools import cache
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sunvane.core.errors import InputError, shown
from sunvane.core.times import HOUR, iso
from sunvane.readers.market_documents import (
    MAX_INTERVALS,
    Block,
    intervals_of,
    parse_document,
    revision_of,
    text_of,
    value_of,
)
from sunvane.readers.table import Row, Table

_AMOUNTS = {"A44": "price.amount", "A85": "imbalance_Price.amount"}  # by the document's type
_CATEGORIES = {"": "price_imbalance", "A04": "price_long", "A05": "price_short"}
_INTRADAY, _FINAL = "A07", "A02"  # a type of contract, and a document's status


class _Series(NamedTuple):
    area: str
    currency: str
    intraday: bool
    auction: int  # its place among the auctions for the same time


def _described(series: Element) -> _Series:
    if (unit := text_of(series, "price_Measure_Unit.name")) not in ("", "MWH"):
        raise InputError(f"its prices are per {shown(unit)}, not per MWh")
    sequence = text_of(series, "classificationSequence_AttributeInstanceComponent.position")
    return _Series(
        text_of(series, "in_Domain.mRID"),
        text_of(series, "currency_Unit.name"),
        text_of(series, "contract_MarketAgreement.type") == _INTRADAY,
        int(sequence[:9]) if sequence.isdecimal() else 1,
    )


def _column(kind: str, series: _Series, block: Block) -> str:
    if kind == "A44":
        return "price_intraday" if series.intraday else "price"
    category = block.point.findtext("imbalance_Price.category", "").strip()
    if category not in _CATEGORIES:
        raise InputError(f"the price category {shown(category)} is neither A04 nor A05")
    return _CATEGORIES[category]


def read_entsoe_prices(data: bytes, revision: int = 0) -> Table:
    """A row for each interval. `revision` is the least that the rows get."""
    document = parse_document(data)
    if (kind := document.findtext("type", "").strip()) not in _AMOUNTS:
        raise InputError(f"this ENTSO-E document has the type {shown(kind)}; prices are A44 or A85")
    described = cache(_described)
    points = [(described(series), block) for series, block in intervals_of(document, MAX_INTERVALS)]
    for what in ("area", "currency"):
        if len(names := sorted({getattr(series, what) for series, _ in points})) > 1:
            raise InputError(f"its series differ in {what}, {shown(names)}; ask for one")
    # Where a zone has several auctions for one hour, the coupled one comes first, or is hourly.
    points.sort(key=lambda point: (point[0].auction, -point[1].step))
    ranks: dict[tuple[str, int], tuple[int, int]] = {}
    prices: dict[tuple[int, int], Row] = {}
    passed_over = 0
    for series, block in points:
        column, rank = _column(kind, series, block), (series.auction, block.step)
        if ranks.setdefault((column, block.start // HOUR), rank) != rank:
            passed_over += 1
        elif (value := value_of(block, _AMOUNTS[kind])) is not None:
            row = prices.setdefault(block[:2], {})
            if row.setdefault(column, value) != value:
                raise InputError(f"two series give different prices for {iso(block.end)}")
    if not prices:
        raise InputError("the ENTSO-E document has no prices")
    notes = [f"ENTSO-E {kind}, in {points[0][0].currency or 'an unnamed currency'} per MWh"]
    if passed_over:
        notes.append(f"passed over {passed_over} prices of further auctions for the same hours")
    # Final prices replace intermediate ones, though both documents may have the number 1.
    final = text_of(document, "docStatus/value") == _FINAL
    shared = {"revision": max(revision, revision_of(document) - 1 + final)}
    rows = [
        {"interval_start": iso(start), "interval_end": iso(end), **values, **shared}
        for (start, end), values in sorted(prices.items())
    ]
    columns = dict.fromkeys(name for row in rows for name in row)
    placed = ((f"the interval ending {row['interval_end']}", row, row) for row in rows)
    units = dict.fromkeys(columns, points[0][0].currency)
    return Table(columns, placed, units=units, notes=notes)
