"""ENTSO-E's market documents (IEC 62325-451), such as those of the Transparency Platform."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from sunvane.core.errors import InputError, shown
from sunvane.core.times import iso, parse_time
from sunvane.readers.content import MAX_MESSAGE_ROWS, decode, not_read
from sunvane.readers.sheets import Cells, Sheet, SheetRequest
from sunvane.readers.stamps import duration_of

_HEADER = ["start", "end", "psrType", "resource", "direction", "power", "unit"]
_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh", "GWH": "GWh"}
_BLOCKS = "A03"  # the curve type in which a point holds until the next one


def _text(element: Element, *path: str) -> str:
    return element.findtext(".//" + "/".join(f"{{*}}{name}" for name in path), "").strip()


def _intervals(period: Element, blocks: bool) -> Iterator[tuple[str, str, str]]:
    """The start, end and quantity of each position."""
    start, end = (parse_time(_text(period, "timeInterval", edge)) for edge in ("start", "end"))
    resolution = _text(period, "resolution")
    if not (step := duration_of(resolution)) or resolution in ("P1M", "P1Y"):
        raise InputError(f"the resolution {shown(resolution)} is not a fixed length of time")
    points = {_text(p, "position"): _text(p, "quantity") for p in period.iterfind("{*}Point")}
    quantities, count = {int(n): text for n, text in points.items()}, (end - start) // step
    if outside := [position for position in quantities if not 0 < position <= count]:
        raise InputError(f"position {outside[0]} is outside its period, which starts {iso(start)}")
    quantity = ""
    for index in range(count):
        quantity = quantities.get(index + 1, quantity if blocks else "")
        yield iso(start + index * step), iso(start + (index + 1) * step), quantity


def _rows(series: Element) -> Iterator[Cells]:
    unit = _text(series, "quantity_Measure_Unit.name") or _text(series, "measurement_Unit.name")
    consumed = _text(series, "outBiddingZone_Domain.mRID")
    names = [
        _text(series, "psrType"),
        _text(series, "PowerSystemResources", "name") or _text(series, "registeredResource.name"),
        "consumption" if consumed else "generation",
    ]
    for period in series.iterfind("{*}Period"):
        for start, end, quantity in _intervals(period, _text(series, "curveType") == _BLOCKS):
            yield [start, end, *names, quantity, _UNITS.get(unit, unit)]


def read_entsoe(data: bytes, _: SheetRequest) -> Sheet:
    """A row for each interval of each series. `where` picks among several series."""
    rows = [_HEADER]
    try:
        document = fromstring(decode(data), forbid_dtd=True)
        if "Acknowledgement" in document.tag:
            raise InputError(f"ENTSO-E answered: {_text(document, 'Reason', 'text')[:300]}")
        if document.find(".//{*}Period/{*}Point/{*}quantity") is None:
            raise not_read("an ENTSO-E document without quantities", "ask for generation (A73-A75)")
        for row in (row for series in document.iterfind("{*}TimeSeries") for row in _rows(series)):
            rows.append(row)
            if len(rows) > MAX_MESSAGE_ROWS:  # one point may stand for any number of intervals
                raise InputError(f"more than the limit of {MAX_MESSAGE_ROWS:,} intervals")
    except InputError:
        raise
    except (ParseError, ValueError) as error:
        raise InputError(f"the ENTSO-E document is damaged or cut short: {error}") from None
    return Sheet(rows, list(range(len(rows))), "ENTSO-E")
