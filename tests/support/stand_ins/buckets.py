"""ECMWF's, NOAA's and DWD's file servers, with their paths, steps and index formats.

A run's steps appear one after another. The grids are small, and cover 49–53°N, 4–11°E.
"""

import bz2
import json
import re
from functools import cache

import eccodes
import numpy as np

from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.grib import message
from support.stand_ins.server import StandIn, http_date, wind

GHI, TEMPERATURE = 100.0, 12.0  # by day and night, so that any misread of the window shows
FILLER = b"a field that no site needs " * 4
CYCLE_50R1 = parse_time("2026-05-12T06:00Z")
_CELLS = 5 * 8


@cache
def _template(name, start_kind, ensemble, keys):
    settings = dict(keys)
    if ensemble:
        settings["productDefinitionTemplateNumber"] = 11 if start_kind else 1
    start = None
    if start_kind:
        settings["stepType"], start = start_kind, 0
    data = message(name, 1, 1, area=(53, 4, 49, 11), start=start, **settings)
    return eccodes.codes_new_from_message(data)


def grib(name, value, issue, lead, kind=None, start=0, member=None, **keys):
    handle = eccodes.codes_clone(_template(name, kind, member is not None, tuple(keys.items())))
    settings = {"dataDate": int(iso(issue)[:10].replace("-", "")), "dataTime": issue % DAY // 36}
    settings |= {"stepRange": f"{start}-{lead}" if kind else str(lead)}
    settings |= {} if member is None else {"perturbationNumber": member}
    for key, setting in settings.items():
        eccodes.codes_set(handle, key, setting)
    eccodes.codes_set_values(handle, np.full(_CELLS, float(value)))
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def _instants(issue, lead, member):
    speed = wind(issue + lead * HOUR, member or 0)
    return {
        "100u": speed,
        "100v": 0,
        "10u": 0.7 * speed,
        "10v": 0,
        "2t": 273.15 + TEMPERATURE,
        "2r": 70,
        "sp": 99_000,
    }


class Bucket(StandIn):
    """A subclass gives `locate(path)`: the file's run and lead, and a function for its content."""

    delay = 0  # from a run's issue time to its first step
    seconds_a_lead = 30

    def __init__(self, clock):
        super().__init__(clock)
        self.late = {}  # by run, seconds
        self.absent = []  # patterns of paths that are not there
        self.serves_ranges = True
        self.sent_filler = False
        self._content = {}

    def published(self, issue, lead):
        return issue + self.delay + self.late.get(issue, 0) + lead * self.seconds_a_lead

    def answer(self, asked):
        issue, lead, content = self.locate(asked.path) or (0, 0, None)
        hidden = any(re.search(pattern, asked.path) for pattern in self.absent)
        if (
            not content
            or hidden
            or issue % (6 * HOUR)
            or self.clock.now < self.published(issue, lead)
        ):
            return 404, b"<Error><Code>NoSuchKey</Code></Error>", {}
        if asked.path not in self._content:
            self._content[asked.path] = content()
        status, body = 200, self._content[asked.path]
        if self.serves_ranges and (
            span := re.fullmatch(r"bytes=(\d+)-(\d*)", asked.headers.get("Range", ""))
        ):
            status, body = 206, body[int(span[1]) : int(span[2] or len(body)) + 1]
        self.sent_filler |= FILLER in body
        return status, body, {"Last-Modified": http_date(self.published(issue, lead))}


@cache
def _ecmwf_file(issue, lead, members):
    body, index = b"", []
    for member in members:
        fields = {
            name: grib(name, value, issue, lead, member=member)
            for name, value in _instants(issue, lead, member).items()
        }
        fields["ssrd"] = grib("ssrd", GHI * lead * HOUR, issue, lead, "accum", member=member)
        for name, data in {"gh": FILLER, **fields, "ro": FILLER}.items():
            row = {"step": str(lead), "levtype": "pl" if name == "gh" else "sfc", "param": name}
            row |= {"number": str(member)} if member else {}
            index.append(json.dumps({**row, "_offset": len(body), "_length": len(data)}))
            body += data
    return {"grib2": body, "index": "\n".join([*index, ""]).encode()}


class Ecmwf(Bucket):
    delay, members = 6 * HOUR, 4

    def locate(self, path):
        pattern = r"/(\d{8})/(\d\d)z/(ifs|aifs-single)/0p25/(\w+)/\1(?:\2)0000-(\d+)h-\4-(\w+)\.(grib2|index)"
        if not (match := re.fullmatch(pattern, path)):
            return None
        day, hour, model, stream, lead, kind, suffix = match.groups()
        issue, lead, short = parse_time(f"{day}T{hour}00Z"), int(lead), hour in ("06", "18")
        if model == "aifs-single":
            exists, members = (stream, kind) == ("oper", "fc") and lead % 6 == 0, (None,)
        elif stream == "enfo":
            exists = kind == "ef" and lead % 3 == 0
            members = tuple(range(issue >= CYCLE_50R1, self.members))
        else:
            usual = "scda" if short and issue < CYCLE_50R1 else "oper"
            exists = (stream, kind) == (usual, "fc") and lead % 3 == 0 and not (short and lead > 90)
            members = (None,)
        return exists and (issue, lead, lambda: _ecmwf_file(issue, lead, members)[suffix])


_NOAA_NAMES = {
    "sp": "PRES:surface",
    "2t": "TMP:2 m above ground",
    "2r": "RH:2 m above ground",
    "10u": "UGRD:10 m above ground",
    "10v": "VGRD:10 m above ground",
    "100u": "UGRD:100 m above ground",
    "100v": "VGRD:100 m above ground",
}


@cache
def _noaa_file(issue, lead, member, group):
    when, start = f"{lead} hour fcst" if lead else "anl", (lead - 1) // 6 * 6
    fields = [
        (f"{_NOAA_NAMES[name]}:{when}", grib(name, value, issue, lead, member=member))
        for name, value in _instants(issue, lead, member).items()
        if group is None or (group == "b") == name.startswith("100")
    ]
    if lead and group != "b":  # means and sums restart every six hours
        window = f"{start}-{lead} hour"
        numbers = {"parameterCategory": 4, "parameterNumber": 7, "typeOfFirstFixedSurface": 1}
        fields += [
            (
                f"APCP:surface:{window} acc fcst",
                grib(
                    "tp",
                    lead - start,
                    issue,
                    lead,
                    "accum",
                    start,
                    member,
                    parameterCategory=1,
                    parameterNumber=8,
                ),
            ),
            (f"APCP:surface:0-{lead} hour acc fcst", FILLER),
            (
                f"DSWRF:surface:{window} ave fcst",
                grib("sp", GHI, issue, lead, "avg", start, member, **numbers),
            ),
        ]
    body, index = b"", ""
    for number, (name, data) in enumerate([(f"TMP:500 mb:{when}", FILLER), *fields], 1):
        index += f"{number}:{len(body)}:d={re.sub('[-T]', '', iso(issue)[:13])}:{name}:\n"
        body += data
    return {None: body, ".idx": index.encode()}


class Noaa(Bucket):
    delay = 4 * HOUR

    def locate(self, path):
        gfs = r"/gfs\.(\d{8})/(\d\d)/atmos/()gfs()\.t\2z\.pgrb2\.0p25\.f(\d{3})(\.idx)?"
        gefs = (
            r"/gefs\.(\d{8})/(\d\d)/atmos/pgrb2([ab])p5/ge(c00|p(?!00)[0-2]\d|p30)"
            r"\.t\2z\.pgrb2\3\.0p50\.f(\d{3})(\.idx)?"
        )
        if not (match := re.fullmatch(gfs, path) or re.fullmatch(gefs, path)):
            return None
        day, hour, group, member, lead, suffix = match.groups()
        issue, lead = parse_time(f"{day}T{hour}00Z"), int(lead)
        number = int(member[1:]) if member else None
        exists = not (member and lead % 3)
        return exists and (
            issue,
            lead,
            lambda: _noaa_file(issue, lead, number, group or None)[suffix],
        )


def _dwd_file(issue, lead, variable):
    values = _instants(issue, lead, None)
    names = {"u_10m": "10u", "v_10m": "10v", "t_2m": "2t", "relhum_2m": "2r", "ps": "sp"}
    if variable in ("u", "v"):
        level = {"typeOfFirstFixedSurface": 105, "level": 72}
        return grib(variable, values[f"100{variable}"], issue, lead, **level)
    if variable in names:
        return grib(names[variable], values[names[variable]], issue, lead)
    category, number, value, kind = {
        "aswdir_s": (4, 198, 0.6 * GHI, "avg"),
        "aswdifd_s": (4, 199, 0.4 * GHI, "avg"),
        "clct": (6, 1, 50, None),
        "tot_prec": (1, 52, lead, "accum"),
    }[variable]
    numbers = {"centre": "edzw", "parameterCategory": category, "parameterNumber": number}
    return grib("sp", value, issue, lead, kind, **numbers)


class Dwd(Bucket):
    delay = 3 * HOUR

    def locate(self, path):
        pattern = (
            r"/(\d\d)/(\w+)/icon-eu_europe_regular-lat-lon_(single|model)-level_(\d{8})\1_(\d{3})"
            r"(_72)?_(\w+)\.grib2\.bz2"
        )
        if not (match := re.fullmatch(pattern, path)):
            return None
        hour, variable, kind, day, lead, level, name = match.groups()
        issue, lead = parse_time(f"{day}T{hour}00Z"), int(lead)
        exists = (
            name == variable.upper()
            and (kind == "model") == bool(level) == (variable in ("u", "v"))
            and (lead <= 78 or lead % 3 == 0)
            and self.clock.now < issue + DAY + self.delay  # then the next day's run replaces it
        )
        return exists and (issue, lead, lambda: bz2.compress(_dwd_file(issue, lead, variable), 1))
