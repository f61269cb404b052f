"""The weather formats. To add one, write its reader in a new module and list it in `FORMATS`."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sunvane.core.errors import InputError
from sunvane.core.processes import IsolatedWorker
from sunvane.core.times import iso, parse_time
from sunvane.readers.content import starts_like
from sunvane.readers.fields import Extract, Request
from sunvane.readers.grib import read_grib
from sunvane.readers.met_norway import read_met_norway
from sunvane.readers.mosmix import read_mosmix
from sunvane.readers.netcdf import read_netcdf
from sunvane.readers.open_meteo import read_open_meteo
from sunvane.readers.weather_table import read_weather_table


class WeatherReader(NamedTuple):
    name: str
    start: bytes  # a pattern for the start of a file
    read: Callable[[bytes, Request], Extract]
    native: bool = False  # decoded by a C library, which a damaged file can crash


FORMATS = (
    WeatherReader("GRIB", rb".{0,200}?GRIB...[\x01\x02]", read_grib, native=True),
    WeatherReader("NetCDF", rb"CDF[\x01\x02\x05]|\x89HDF", read_netcdf, native=True),
    WeatherReader("MOSMIX", rb"\W*<.{0,300}kml", read_mosmix),
    WeatherReader(
        "MET Norway", rb'\W*\{(?=.*"coordinates").*"meta".*"updated_at"', read_met_norway
    ),
    WeatherReader(
        "Open-Meteo", rb'\W*\{.{0,600}"(utc_offset_seconds|hourly_units|reason)"', read_open_meteo
    ),
)
_decoder = IsolatedWorker()


def format_of(data: bytes) -> WeatherReader | None:
    """None for anything else, which may be a table."""
    return next((reader for reader in FORMATS if starts_like(data, reader.start)), None)


def _read_isolated(reader: WeatherReader, data: bytes, request: Request) -> Extract:
    try:
        return _decoder.run(partial(reader.read, data, request), 60 + len(data) / 1e6)
    except ChildProcessError:
        raise InputError(
            f"the {reader.name} data is damaged: its decoder crashed or hung"
        ) from None
    except ImportError as error:
        raise InputError(f"{reader.name} needs {error.name}; install the `grids` extra") from None


def _time_in_name(name: str) -> int | None:
    times = re.findall(
        r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_.-]?t?(\d\d)(?::?(\d\d))?", re.split(r"[/\\]", name)[-1]
    )
    with suppress(InputError):
        if len(times) == 1:
            return parse_time("{}-{}-{}T{}:{:0>2}Z".format(*times[0]))
    return None


def read_weather(data: bytes, request: Request, name: str = "") -> Extract:
    """The fields in unpacked data. A time in the file's `name` serves if it states no issue time."""
    reader = format_of(data) or WeatherReader("table", b"", read_weather_table)
    try:
        extract = (
            _read_isolated(reader, data, request) if reader.native else reader.read(data, request)
        )
    except InputError as error:
        named = _time_in_name(name) if "--issue-time" in str(error) else None
        if named is None:
            raise
        extract = read_weather(data, replace(request, issue_time=named))
        extract.notes.append(f"took the issue time {iso(named)} from the file's name")
    extract.notes = list(dict.fromkeys(extract.notes))
    return extract
