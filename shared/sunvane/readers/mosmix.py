"""DWD's MOSMIX: forecasts for stations, as KML."""

import io
from xml.etree.ElementTree import ParseError

from defusedxml.ElementTree import iterparse

from sunvane.core.arrays import ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, parse_time
from sunvane.readers.fields import Extract, Request
from sunvane.readers.points import FARTHEST_KM, Column, Station, from_nearest, km_from

# The file states no units. These are from DWD's MetElementDefinition.
_MOSMIX = {
    "TTT": ("temp_air", "K"),
    "FF": ("speed_10m", "m/s"),
    "DD": ("direction_10m", "degrees"),
    "N": ("cloud_cover", "%"),
    "PPPP": ("pressure_msl", "Pa"),
    "RR1c": ("precipitation", "mm"),
    "Rad1h": ("ghi", "kJ/m2"),
}


def read_mosmix(data: bytes, request: Request) -> Extract:
    stations, times, issue, texts = [], [], None, {}
    wanted: dict[str, tuple[str, str | None]] = {**_MOSMIX}
    for code, name in request.settings.variables.items():
        wanted[code] = name, request.settings.units.get(code)
    try:
        for _, element in iterparse(io.BytesIO(data), forbid_dtd=True):
            tag, text = element.tag.rpartition("}")[2], element.text or ""
            if tag == "IssueTime":
                issue = parse_time(text)
            elif tag == "TimeStep":
                times.append(parse_time(text))
            elif tag == "Forecast":
                if (code := next(iter(element.attrib.values()), "")) in wanted:
                    texts[code] = "".join(element.itertext())
                element.clear()
            elif tag == "Placemark":
                lon, lat = map(float, (element.findtext(".//{*}coordinates") or "").split(",")[:2])
                near = any(km_from(place, (lat, lon)) < FARTHEST_KM for place in request.places)
                columns = [Column(*wanted[code], texts[code].split()) for code in texts if near]
                stations.append(Station((lat, lon), ints(times), columns))
                texts = {}
                element.clear()
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"the MOSMIX data is damaged or cut short: {error}") from None
    if issue is None or not times:
        raise InputError("this KML is no MOSMIX forecast: it lacks IssueTime or TimeStep")
    return from_nearest(stations, request.places, issue, "DWD MOSMIX", HOUR)
