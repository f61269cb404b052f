"""Forecasts for points: DWD's MOSMIX, and Open-Meteo's JSON."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
from defusedxml.ElementTree import iterparse

from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, parse_time
from sunvane.readers.content import decode
from sunvane.readers.documents import parse_json
from sunvane.readers.fields import Extract, Field, Place, Request, converted
from sunvane.readers.settings import setting
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe
from sunvane.weather.grids import distance_km
from sunvane.weather.resample import step_lengths

FARTHEST_KM = 50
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


class Column(NamedTuple):
    name: str
    unit: str | None
    values: Floats
    member: int = 0


class Station(NamedTuple):
    position: tuple[float, float]
    times: Ints
    columns: list[Column]


def _away(place: Place, position: tuple[float, float]) -> float:
    if place.latitude is None or place.longitude is None:
        return 0
    return distance_km((place.latitude, place.longitude), position)


def fields_of(station: Station, place: str, issue: int, step: int | None = None) -> Iterator[Field]:
    end = station.times
    lengths = np.full(len(end), step) if step else step_lengths(end, HOUR)
    for name, unit, values, member in station.columns:
        variable = describe(name)
        if len(values) != len(end):
            raise InputError(f"{name} has {len(values)} values for {len(end)} times")
        start = end - lengths if variable and variable.over_interval else end
        yield Field(
            name,
            issue,
            (place,),
            start,
            end,
            converted(name, unit, values[:, None], lengths),
            member,
        )


def _check_choice(places: tuple[Place, ...], count: int, any_near: bool) -> None:
    if count > 1 and any(place.latitude is None for place in places):
        raise InputError(f"it holds {count} places; set latitude and longitude (--lat, --lon)")
    if not any_near:
        raise InputError(
            f"none of its places is within {FARTHEST_KM} km; check latitude and longitude"
        )


def nearest_positions(
    places: tuple[Place, ...], positions: list[tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """By the name of each place that has one near enough."""
    found = {}
    for place in places:
        band = (p for p in positions if place.latitude is None or abs(place.latitude - p[0]) < 1)
        away, position = min(((_away(place, p), p) for p in band), default=(np.inf, (0.0, 0.0)))
        if away < FARTHEST_KM:
            found[place.name] = position
    _check_choice(places, len(positions), bool(found))
    return found


class _Nearest:
    """Keeps, for each place, the nearest of the stations that it is shown."""

    def __init__(self, places: tuple[Place, ...]) -> None:
        self._places, self._count = places, 0
        self._best: dict[Place, tuple[float, Station]] = {}

    def wants(self, position: tuple[float, float]) -> list[Place]:
        self._count += 1
        return [
            place
            for place in self._places
            if (place.latitude is None or abs(place.latitude - position[0]) < 1)
            and _away(place, position) < self._best.get(place, (FARTHEST_KM,))[0]
        ]

    def give(self, places: list[Place], station: Station) -> None:
        self._best |= {place: (_away(place, station.position), station) for place in places}

    def extract(self, issue: int, note: str, step: int | None = None) -> Extract:
        _check_choice(self._places, self._count, bool(self._best))
        found = Extract(notes=[note])
        for place, (away, station) in self._best.items():
            found.fields += fields_of(station, place.name, issue, step)
            if away >= 1:
                site = place.name or "the site"
                found.notes.append(f"the nearest place is {away:.0f} km from {site}")
        return found


def read_mosmix(data: bytes, request: Request) -> Extract:
    nearest, times, issue, texts = _Nearest(request.places), [], None, {}
    wanted: dict[str, tuple[str, str | None]] = {**_MOSMIX} | {
        code: (name, request.how.units.get(code)) for code, name in request.how.variables.items()
    }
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
                if places := nearest.wants((lat, lon)):
                    columns = [
                        Column(
                            *wanted[code],
                            floats([None if v == "-" else float(v) for v in own.split()]),
                        )
                        for code, own in texts.items()
                    ]
                    nearest.give(places, Station((lat, lon), ints(times), columns))
                texts = {}
                element.clear()
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"the MOSMIX data is damaged or cut short: {error}") from None
    if issue is None or not times:
        raise InputError("this KML is no MOSMIX forecast: it lacks IssueTime or TimeStep")
    return nearest.extract(issue, "DWD MOSMIX", HOUR)


def open_meteo_stations(document: Any, request: Request) -> list[Station]:
    """The places in an answer, in its order."""
    stations = []
    try:
        for place in document if isinstance(document, list) else [document]:
            if place.get("error"):
                raise InputError(f"Open-Meteo answered: {place.get('reason')}")
            block = "hourly" if "hourly" in place else "minutely_15"
            series, units, columns = dict(place[block]), place.get(f"{block}_units", {}), []
            # Open-Meteo shifts a whole answer by one offset, also across a clock change.
            offset = place["utc_offset_seconds"]
            times = ints(
                [
                    t if isinstance(t, int) else parse_time(t, "UTC") - offset
                    for t in series.pop("time")
                ]
            )
            if not len(times) or (np.diff(times) <= 0).any():
                raise InputError("its times do not rise")
            for key, values in series.items():
                base, _, member = key.partition("_member")
                if name := request.how.variables.get(base) or canonical(base):
                    unit = request.how.units.get(name, units.get(key))
                    unit = None if unit == "undefined" else unit
                    conversion(name, unit)
                    columns.append(
                        Column(name, unit, floats(values).reshape(len(values)), int(member or 0))
                    )
            if not columns and any(
                re.match(r"temperature_2m_|wind_speed_\d+m_|shortwave_radiation_", key)
                for key in series
            ):
                raise InputError(
                    "it holds several models; ask for one, or pick columns with variables"
                )
            stations.append(
                Station((float(place["latitude"]), float(place["longitude"])), times, columns)
            )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"not an hourly Open-Meteo forecast: {type(error).__name__} {error}"
        ) from None
    return stations


def read_open_meteo(data: bytes, request: Request) -> Extract:
    nearest = _Nearest(request.places)
    for station in open_meteo_stations(parse_json(decode(data)), request):
        nearest.give(nearest.wants(station.position), station)
    if request.issue_time is None:
        raise InputError(f"Open-Meteo does not say when a run was issued; {setting('issue_time')}")
    return nearest.extract(request.issue_time, "Open-Meteo")
