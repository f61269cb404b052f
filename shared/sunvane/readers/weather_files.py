"""The weather formats. To add one, write a function like those here and list it in `FORMATS`."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sunvane.core.errors import InputError
from sunvane.core.processes import IsolatedWorker
from sunvane.core.times import iso, parse_time
from sunvane.readers.fields import Extract, Request
from sunvane.readers.grib import read_grib
from sunvane.readers.met_norway import read_met_norway
from sunvane.readers.netcdf import read_netcdf
from sunvane.readers.stations import read_mosmix, read_open_meteo
from sunvane.readers.weather_table import read_weather_table


class Format(NamedTuple):
    name: str
    mark: bytes  # a pattern for the start of a file
    read: Callable[[bytes, Request], Extract]
    native: bool = False  # decoded by a C library, which a damaged file can crash


FORMATS = (
    Format("GRIB", rb"(?s).{0,200}?GRIB...[\x01\x02]", read_grib, native=True),
    Format("NetCDF", rb"CDF[\x01\x02\x05]|\x89HDF", read_netcdf, native=True),
    Format("MOSMIX", rb"(?s)\W*<.{0,300}kml", read_mosmix),
    Format("MET Norway", rb'(?s)\W*\{(?=.*"geometry").*"meta".*"updated_at"', read_met_norway),
    Format(
        "Open-Meteo",
        rb'(?s)\W*\{.{0,600}"(utc_offset_seconds|hourly_units|reason)"',
        read_open_meteo,
    ),
)
_decoder = IsolatedWorker()


def format_of(data: bytes) -> Format | None:
    return next((known for known in FORMATS if re.match(known.mark, data[:1000])), None)


def _apart(known: Format, data: bytes, request: Request) -> Extract:
    try:
        return _decoder.run(partial(known.read, data, request), 60 + len(data) / 1e6)
    except ChildProcessError:
        raise InputError(f"the {known.name} data is damaged: its decoder crashed or hung") from None
    except ImportError as error:
        raise InputError(f"{known.name} needs {error.name}; install the `grids` extra") from None


def _time_in_name(name: str) -> int | None:
    found = re.findall(
        r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_.-]?t?(\d\d)(?::?(\d\d))?", re.split(r"[/\\]", name)[-1]
    )
    with suppress(InputError):
        if len(found) == 1:
            return parse_time("{}-{}-{}T{}:{:0>2}Z".format(*found[0]))
    return None


def read_weather(data: bytes, request: Request, name: str = "") -> Extract:
    """The fields in unpacked data. A time in the file's `name` serves if it states no issue time."""
    known = format_of(data) or Format("table", b"", read_weather_table)
    try:
        found = _apart(known, data, request) if known.native else known.read(data, request)
    except InputError as error:
        named = _time_in_name(name) if "--issue-time" in str(error) else None
        if named is None:
            raise
        found = read_weather(data, replace(request, issue_time=named))
        found.notes.append(f"took the issue time {iso(named)} from the file's name")
    found.notes = list(dict.fromkeys(found.notes))
    return found
