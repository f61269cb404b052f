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
from sunvane.readers.content import starts_like, unpack_all
from sunvane.readers.documents import JSON_START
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
        "Open-Meteo",
        rb'\W*\{(.{0,600}"(hourly_units|reason)"|.*"(utc_offset_seconds|generationtime_ms)")',
        read_open_meteo,
    ),
)
_decoder = IsolatedWorker()


def format_of(data: bytes) -> WeatherReader | None:
    """None for anything else, which may be a table."""
    if len(data) > 2000 and starts_like(data, JSON_START):
        data = data[:1000] + data[-1000:]  # the keys that tell may come last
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
    """In the file's own name, or else in that of the zip that holds it."""
    for part in reversed(re.findall(r"[^/\\]+(?:\.zip(?=/)|$)", name)):
        times = re.findall(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_.-]?t?(\d\d)(?::?(\d\d))?", part)
        with suppress(InputError):
            if len(times) == 1:
                return parse_time("{}-{}-{}T{}:{:0>2}Z".format(*times[0]))
    return None


def _read_one(data: bytes, request: Request, name: str) -> Extract:
    reader = format_of(data) or WeatherReader("table", b"", read_weather_table)
    try:
        return (
            _read_isolated(reader, data, request) if reader.native else reader.read(data, request)
        )
    except InputError as error:
        issue = _time_in_name(name) if "--issue-time" in str(error) else None
        if issue is None or request.issue_time:
            raise
    extract = _read_one(data, replace(request, issue_time=issue), name)
    extract.notes.append(f"took the issue time {iso(issue)} from the file's name")
    return extract


def read_weather(data: bytes, request: Request, name: str = "") -> Extract:
    """The fields in a file, or in a zip of several. A time in `name` serves as a missing issue time."""
    whole = Extract()
    for member, content in unpack_all(data, request.limit).items():
        try:
            extract = _read_one(content, request, file := f"{name}/{member}" if member else name)
        except InputError as error:
            raise InputError(f"{member}: {error}") if member else error from None
        whole.fields += [replace(f, file=file) for f in extract.fields]
        whole.notes = list(dict.fromkeys(whole.notes + extract.notes))
    return whole
