"""What the readers of forecasts for points share: finding the station nearest to each place."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Ints, floats
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso
from sunvane.readers.cells import number
from sunvane.readers.fields import Extract, Field, Place, converted, passed_over
from sunvane.readers.sheets import BadRow
from sunvane.weather.catalogue import describe
from sunvane.weather.grids import distance_km
from sunvane.weather.resample import step_lengths

Position = tuple[float, float]  # latitude and longitude

FARTHEST_KM = 50


class Column(NamedTuple):
    name: str  # the catalogue's
    unit: str | None
    cells: Sequence[object]  # numbers, or their text
    member: int = 0


class Station(NamedTuple):
    position: Position
    times: Ints
    columns: list[Column]
    unused: Collection[str] = ()  # the names of its other variables


def fields_of(station: Station, place: str, issue: int, step: int | None = None) -> Iterator[Field]:
    """`step` is the time that means and sums cover. Default: the time since the value before."""
    end = station.times
    lengths = np.full(len(end), step) if step else step_lengths(end, HOUR)
    for name, unit, cells, member in station.columns:
        variable = describe(name)
        if len(cells) != len(end):
            raise InputError(f"{name} has {len(cells)} values for {len(end)} times")
        start = end - lengths if variable and variable.over_interval else end
        numbers, bad = list[float | None](), []
        for time, cell in zip(end.tolist(), cells, strict=True):
            try:
                numbers.append(number(cell))
            except InputError as error:
                numbers.append(None)
                bad.append(BadRow(iso(time), f"{name}: {error}", site=place))
        values = converted(name, unit, floats(numbers)[:, None], lengths)
        yield Field(name, issue, (place,), start, end, values, member, bad_rows=tuple(bad))


def km_from(place: Place, position: Position) -> float:
    """0 for a place without coordinates, and infinity for a position that is clearly too far."""
    if place.latitude is None or place.longitude is None:
        return 0
    if abs(place.latitude - position[0]) >= 1:  # quick, for files with thousands of stations
        return np.inf
    return distance_km((place.latitude, place.longitude), position)


def nearest_positions(
    places: tuple[Place, ...], positions: list[Position]
) -> dict[Place, Position]:
    """For each place that has one within `FARTHEST_KM`."""
    if (count := len(positions)) > 1 and any(place.latitude is None for place in places):
        raise InputError(f"it holds {count} places; set latitude and longitude (--lat, --lon)")
    nearest = {}
    for place in places:
        distances = [km_from(place, position) for position in positions]
        if min(distances, default=np.inf) < FARTHEST_KM:
            nearest[place] = positions[int(np.argmin(distances))]
    if not nearest:
        raise InputError(
            f"none of its places is within {FARTHEST_KM} km; check latitude and longitude"
        )
    return nearest


def from_nearest(
    stations: list[Station],
    places: tuple[Place, ...],
    issue: int,
    note: str,
    step: int | None = None,
) -> Extract:
    """Each place's fields, from the station that is nearest to it."""
    extract, by_position = Extract(notes=[note]), {s.position: s for s in reversed(stations)}
    for place, position in nearest_positions(places, [s.position for s in stations]).items():
        extract.fields += fields_of(by_position[position], place.name, issue, step)
        if (km := km_from(place, position)) >= 1:
            extract.notes.append(
                f"the nearest place is {km:.0f} km from {place.name or 'the site'}"
            )
    extract.notes += passed_over(stations[0].unused, extract.fields)
    return extract
