"""What ENTSO-E's market documents (IEC 62325-451) share: their XML, and their periods of points."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from sunvane.core.errors import InputError, shown
from sunvane.core.times import iso, parse_time
from sunvane.readers.cells import number
from sunvane.readers.content import decode, starts_like
from sunvane.readers.stamps import duration_of

DOCUMENT_START = rb"\W*<.{0,500}_MarketDocument"
MAX_BYTES = 256 << 20
MAX_ELEMENTS = 3_000_000
MAX_DEPTH = 32
MAX_INTERVALS = 150_000  # of prices or forecasts; the platform serves a year at a time
POWER_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh", "GWH": "GWh"}
_FIXED, _BLOCKS = "A01", "A03"  # curve types; in the second, a point holds until the next one


class Block(NamedTuple):
    """The time that a point holds for, as a whole number of steps."""

    start: int
    end: int
    step: int
    point: Element


class _LimitedTree(TreeBuilder):
    """Drops namespaces, which differ between the versions of a document."""

    def __init__(self) -> None:
        super().__init__()
        self._depth = self._count = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._depth, self._count = self._depth + 1, self._count + 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"the XML is nested deeper than the limit of {MAX_DEPTH}")
        if self._count > MAX_ELEMENTS:
            raise InputError(f"the XML has more than the limit of {MAX_ELEMENTS:,} elements")
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def is_document(data: bytes) -> bool:
    return starts_like(data, DOCUMENT_START)


def kind_of(data: bytes) -> str | None:
    """What a document holds, by its first lines: "prices", "availability" or "forecasts"."""
    kinds = {
        "prices": rb"<(\w+:)?(Publication|Balancing)_MarketDocument",
        "availability": rb"<(\w+:)?Unavailability_MarketDocument",
        "forecasts": rb"<(\w+:)?type>\s*A(69|71)\s*<",
    }
    matching = (kind for kind, pattern in kinds.items() if starts_like(data, b".*?" + pattern))
    return next(matching, None) if is_document(data) else None


def parse_document(data: bytes) -> Element:
    if len(data) > MAX_BYTES:
        raise InputError(f"the XML is larger than the limit of {MAX_BYTES >> 20} MiB")
    parser = DefusedXMLParser(target=_LimitedTree(), forbid_dtd=True)
    try:
        parser.feed(decode(data).lstrip())
        document: Element = parser.close()
    except DefusedXmlException:
        raise InputError("the XML has a DOCTYPE, which is not allowed; remove it") from None
    except ParseError as error:
        raise InputError(f"the ENTSO-E document is damaged or cut short: {error}") from None
    if document.tag.startswith("Acknowledgement"):
        reason = text_of(document, "Reason/text") or text_of(document, "Reason/code")
        raise InputError(
            f"this is an acknowledgement, which holds no data; ENTSO-E answered: {reason[:300]}"
        )
    return document


def text_of(element: Element, path: str) -> str:
    return element.findtext(f".//{path}", "").strip()


def time_of(element: Element, path: str) -> int:
    try:
        return parse_time(text_of(element, path)[:64], "UTC")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def revision_of(document: Element) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text := document.findtext("revisionNumber", "1").strip()):
        raise InputError(f"revisionNumber: {shown(text)} is not a whole number")
    return int(text)


def power_unit_of(series: Element) -> str:
    code = text_of(series, "quantity_Measure_Unit.name") or text_of(series, "measurement_Unit.name")
    return POWER_UNITS.get(code, code)


def value_of(block: Block, name: str) -> float | None:
    try:
        return number(block.point.findtext(name))
    except InputError as error:
        raise InputError(f"the point that starts {iso(block.start)}: {name}: {error}") from None


def blocks_of(series: Element, period_tag: str = "Period") -> Iterator[Block]:
    curve = text_of(series, "curveType") or _FIXED
    if curve not in (_FIXED, _BLOCKS):
        raise InputError(f"the curve type {shown(curve)} is not read; ask for A01 or A03")
    for period in series.iterfind(period_tag):
        start, end = (time_of(period, f"timeInterval/{edge}") for edge in ("start", "end"))
        resolution = text_of(period, "resolution")
        step = duration_of(resolution[:40])
        if not step or step < 0 or resolution in ("P1M", "P1Y"):
            raise InputError(f"the resolution {shown(resolution)} is not a fixed length of time")
        points = _points(period, start, -((start - end) // step))
        positions = sorted(points)
        for position, following in zip(positions, [*positions[1:], None], strict=False):
            last = position if curve == _FIXED else following and following - 1
            until = min(start + last * step, end) if last else end
            yield Block(start + (position - 1) * step, until, step, points[position])


def _points(period: Element, start: int, count: int) -> dict[int, Element]:
    points: dict[int, Element] = {}
    for point in period.iterfind("Point"):
        text, where = point.findtext("position", "").strip(), f"which starts {iso(start)}"
        if not re.fullmatch(r"[0-9]{1,9}", text):
            raise InputError(f"the position {shown(text)} is no number, in the period {where}")
        if not 0 < int(text) <= count:
            raise InputError(f"position {text} is outside its period, {where}")
        if _content(points.setdefault(int(text), point)) != _content(point):
            raise InputError(f"position {text} appears twice in its period, {where}")
    return points


def _content(point: Element) -> list[tuple[str, str]]:
    return [(child.tag, (child.text or "").strip()) for child in point]


def intervals_of(document: Element, most: int) -> Iterator[tuple[Element, Block]]:
    """Each series with each of its steps. One point may stand for any number of them."""
    count = 0
    for series in document.iterfind("TimeSeries"):
        for start, end, step, point in blocks_of(series):
            if (count := count + (end - start) // step) > most:
                raise InputError(f"more than the limit of {most:,} intervals")
            for time in range(start, end, step):
                yield series, Block(time, min(time + step, end), step, point)
