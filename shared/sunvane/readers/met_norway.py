"""MET Norway's Locationforecast 2.0, as JSON: one place, hourly at first and then every six hours."""

from collections.abc import Iterator
from typing import Any

from sunvane.core.arrays import ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, parse_time
from sunvane.readers.content import decode
from sunvane.readers.documents import parse_json
from sunvane.readers.fields import Extract, Field, Request
from sunvane.readers.points import Column, Station, fields_of, from_nearest
from sunvane.weather.aliases import canonical

_WIND_HEIGHT = 10  # m


def _station(feature: Any, request: Request) -> Station:
    series, units = feature["properties"]["timeseries"], feature["properties"]["meta"]["units"]
    details = [step["data"]["instant"]["details"] for step in series]
    columns = [
        Column(name, units.get(key), [step.get(key) for step in details])
        for key in dict.fromkeys(key for step in details for key in step)
        if (name := request.settings.variables.get(key) or canonical(key, _WIND_HEIGHT))
    ]
    longitude, latitude = map(float, feature["geometry"]["coordinates"][:2])
    return Station((latitude, longitude), ints([parse_time(s["time"]) for s in series]), columns)


def _precipitation(feature: Any, place: str, issue: int) -> Iterator[Field]:
    """It is given for the hours after each time, not before it."""
    unit = feature["properties"]["meta"]["units"].get("precipitation_amount")
    for step in feature["properties"]["timeseries"]:
        for hours in (1, 6):
            details = step["data"].get(f"next_{hours}_hours", {}).get("details", {})
            if (amount := details.get("precipitation_amount")) is not None:
                end = ints([parse_time(step["time"]) + hours * HOUR])
                station = Station((0, 0), end, [Column("precipitation", unit, [amount])])
                yield from fields_of(station, place, issue, hours * HOUR)
                break


def read_met_norway(data: bytes, request: Request) -> Extract:
    try:
        feature = parse_json(decode(data))
        issue = parse_time(feature["properties"]["meta"]["updated_at"])
        extract = from_nearest([_station(feature, request)], request.places, issue, "MET Norway")
        for place in dict.fromkeys(field.places[0] for field in extract.fields):
            extract.fields += _precipitation(feature, place, issue)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"not a whole MET Norway forecast: {error!r}") from None
    return extract
