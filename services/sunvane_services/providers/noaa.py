"""NOAA's GFS on the 0.25° grid, and its ensemble GEFS on the 0.5° grid, from their public buckets."""

from collections.abc import Collection
from functools import partial
from typing import ClassVar

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, parse_time
from sunvane.readers.fields import Field
from sunvane_services.providers.base import Parts
from sunvane_services.providers.grib import GribProvider, IndexEntry, Parameters, utc

# Earlier runs have other paths.
_GFS_FIRST_RUN = parse_time("2021-03-23T00:00Z")
_GEFS_FIRST_RUN = parse_time("2020-09-24T00:00Z")
_GEFS_MEMBERS = 31
_WIND_10M = ("UGRD:10 m above ground", "VGRD:10 m above ground")
_WIND_100M = ("UGRD:100 m above ground", "VGRD:100 m above ground")
_TEMPERATURE, _HUMIDITY = "TMP:2 m above ground", "RH:2 m above ground"


def parse_index(text: bytes) -> list[IndexEntry]:
    """The messages in an `.idx` file, named like `TMP:2 m above ground`.

    Of several with one name only the first is given: the value at the step, or the shortest sum.
    """
    try:
        rows = [line.split(":") for line in text.decode().splitlines() if line.strip()]
        starts = sorted({int(row[1]) for row in rows})  # u and v may share a message
        ends = dict(zip(starts, [*starts[1:], None], strict=False))
        first = {f"{row[3]}:{row[4]}": int(row[1]) for row in reversed(rows)}
    except (ValueError, IndexError):
        raise InputError("its index is damaged") from None
    return [IndexEntry(name, start, ends[start]) for name, start in first.items()]


class Gfs(GribProvider):
    attribution = (
        "Based on open data of NOAA's National Centers for Environmental Prediction, www.noaa.gov,"
        " interpolated to the site. NOAA does not endorse this use"
    )
    default_url = "https://noaa-gfs-bdp-pds.s3.amazonaws.com"
    delay = 6 * HOUR
    shortest_step = HOUR
    required = {"wind": _WIND_100M, "solar": ("DSWRF:surface",)}
    optional: ClassVar[Parameters] = {
        "wind": (*_WIND_10M, _TEMPERATURE, _HUMIDITY, "PRES:surface"),
        "solar": (*_WIND_10M, _TEMPERATURE, "TCDC:entire atmosphere", "APCP:surface"),
    }

    def parts(self, issue: int) -> Parts:
        stem = f"{self.url}/gfs.{utc(issue):%Y%m%d/%H}/atmos/gfs.t{utc(issue):%H}z.pgrb2.0p25"
        return {
            f"{lead}h": partial(self._file, f"{stem}.f{lead:03d}", issue, lead, self.wanted(lead))
            for lead in self.leads(issue, _GFS_FIRST_RUN)
        }

    def _file(self, url: str, issue: int, lead: int, wanted: Collection[str]) -> list[Field]:
        index = parse_index(self.client.get(f"{url}.idx").body)
        entries = [entry for entry in index if entry.parameter in wanted]
        return self.read_messages(url, issue, entries, {*self.needed(lead)} & {*wanted})


class Gefs(Gfs):
    default_url = "https://noaa-gefs-pds.s3.amazonaws.com"
    settings = ("members",)
    delay = 7 * HOUR
    shortest_step = 3 * HOUR
    optional = {"wind": (), "solar": (_TEMPERATURE,)}  # each field is 31 messages

    def parts(self, issue: int) -> Parts:
        folder, parts = f"{self.url}/gefs.{utc(issue):%Y%m%d/%H}/atmos", Parts()
        for lead in self.leads(issue, _GEFS_FIRST_RUN):
            # The "a" files have the common fields, and the "b" files the rest.
            wanted = {*self.wanted(lead)}
            files = {"a": wanted - {*_WIND_100M}, "b": wanted & {*_WIND_100M}}
            for number in range(min(self.source.members or _GEFS_MEMBERS, _GEFS_MEMBERS)):
                member = f"p{number:02d}" if number else "c00"
                for group in filter(files.get, files):
                    name = f"ge{member}.t{utc(issue):%H}z.pgrb2{group}.0p50.f{lead:03d}"
                    url = f"{folder}/pgrb2{group}p5/{name}"
                    parts[name] = partial(self._file, url, issue, lead, files[group])
        return parts
