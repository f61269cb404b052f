"""What a weather reader is asked for, and what it gives.

A field may be one message of many, cover some of the places, overlap others
in time, or belong to one ensemble member.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints, floats
from sunvane.core.errors import InputError
from sunvane.readers.settings import WeatherFormat
from sunvane.readers.sheets import BadRow
from sunvane.weather.aliases import conversion, likely_driver, not_used_as
from sunvane.weather.catalogue import drivers
from sunvane.weather.grids import Stencil, stencil


class Place(NamedTuple):
    name: str
    latitude: float | None
    longitude: float | None


@dataclass(frozen=True)
class Request:
    """What a reader is asked for."""

    places: tuple[Place, ...]
    settings: WeatherFormat
    issue_time: int | None = None  # for files that do not state it
    limit: int = 2 << 30

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(place.name for place in self.places)

    def stencil(self, latitudes: Floats, longitudes: Floats) -> Stencil:
        """Interpolation weights for the places, on a grid whose nodes have these coordinates."""
        if lacking := [p.name for p in self.places if p.latitude is None or p.longitude is None]:
            whose = f"on the site {lacking[0]!r}" if lacking[0] else "(--lat and --lon)"
            raise InputError(f"a grid needs a place; set latitude and longitude {whose}")
        lat = floats([place.latitude for place in self.places])
        lon = floats([place.longitude for place in self.places])
        return stencil(
            latitudes, longitudes, lat, lon, self.settings.interpolation, self.settings.radius_km
        )


@dataclass(frozen=True)
class Field:
    """Means from `start` to `end`, or values at `end` where the two are equal. Sums become rates."""

    name: str
    issue: int
    places: tuple[str, ...]
    start: Ints
    end: Ints
    values: Floats  # time × place
    member: int = 0
    rotation: Floats | None = None  # of the grid's x axis from east, for a wind along the grid
    source: str | None = None
    available_at: int | None = None
    file: str = ""
    # What the reader left out of the file travels with one of its fields, to be reported with its run.
    bad_rows: tuple[BadRow, ...] = ()


@dataclass
class Extract:
    """A file's fields, and notes for the user on what was detected or assumed."""

    fields: list[Field] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def converted(name: str, unit: str | None, values: Floats, seconds: Ints) -> Floats:
    """Values in the catalogue's unit; a sum over `seconds` becomes a rate."""
    scale, offset, amount = conversion(name, unit)
    divisor = np.maximum(seconds, 1)[:, None] if amount else 1
    return np.asarray((values * scale + offset) / divisor)


def passed_over(names: Iterable[str], fields: Iterable[Field]) -> list[str]:
    """Notes on a file's variables that were not read, and on any that may be a driver which it lacks."""
    if not (names := sorted(names)):
        return []
    kept = {known.name for known in fields}
    lacking = {"ghi": not drivers("solar", kept), "speed_100m": not drivers("wind", kept)}
    likely = [
        (name, driver) for name in names if (driver := likely_driver(name)) and lacking[driver]
    ]
    notes = [f"passed over {', '.join(names[:40])}; `variables` can keep one"]
    return notes + [not_used_as(name, driver) for name, driver in likely[:3]]
