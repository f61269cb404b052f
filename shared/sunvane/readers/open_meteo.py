"""Open-Meteo's JSON, for one place or a list of them."""

import re
from typing import Any

import numpy as np

from sunvane.core.arrays import ints
from sunvane.core.errors import InputError
from sunvane.core.times import parse_time
from sunvane.readers.content import decode
from sunvane.readers.documents import parse_json
from sunvane.readers.fields import Extract, Request
from sunvane.readers.points import Column, Station, from_nearest
from sunvane.readers.settings import WeatherFormat, setting
from sunvane.weather.aliases import canonical, conversion

_WITH_MODEL_NAME = re.compile(r"temperature_2m_|wind_speed_\d+m_|shortwave_radiation_")


def _station(place: Any, settings: WeatherFormat) -> Station:
    if place.get("error"):
        raise InputError(f"Open-Meteo answered: {place.get('reason')}")
    block = "hourly" if "hourly" in place else "minutely_15"
    series, units, columns = dict(place[block]), place.get(f"{block}_units", {}), []
    # Open-Meteo shifts a whole answer by one offset, also across a clock change.
    offset, stamps = int(place["utc_offset_seconds"]), series.pop("time")
    times = ints([t if isinstance(t, int) else parse_time(t, "UTC") - offset for t in stamps])
    if not len(times) or (np.diff(times) <= 0).any():
        raise InputError("its times do not rise")
    unused = set()
    for key, values in series.items():
        base, _, member = key.partition("_member")
        if name := settings.variables.get(base) or canonical(base):
            unit = settings.units.get(name, units.get(key))
            unit = None if unit == "undefined" else unit
            conversion(name, unit)
            columns.append(Column(name, unit, values, int(member or 0)))
        else:
            unused.add(base)
    if not columns and any(map(_WITH_MODEL_NAME.match, series)):
        raise InputError("it holds several models; ask for one, or pick columns with variables")
    return Station((float(place["latitude"]), float(place["longitude"])), times, columns, unused)


def open_meteo_stations(document: Any, request: Request) -> list[Station]:
    """The places in an answer, in its order."""
    try:
        places = document if isinstance(document, list) else [document]
        return [_station(place, request.settings) for place in places]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"not an hourly Open-Meteo forecast: {error!r}") from None


def read_open_meteo(data: bytes, request: Request) -> Extract:
    stations = open_meteo_stations(parse_json(decode(data)), request)
    if request.issue_time is None:
        raise InputError(f"Open-Meteo does not say when a run was issued; {setting('issue_time')}")
    return from_nearest(stations, request.places, request.issue_time, "Open-Meteo")
