"""ECMWF open data on the 0.25° grid: IFS, AIFS and the IFS ensemble.

Paths, steps and delays are those of ECMWF's own client, ecmwf-opendata, and its README.
"""

from functools import partial
from typing import ClassVar

import orjson

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, parse_time
from sunvane.ingest.validation import LONGEST_LEAD
from sunvane.readers.fields import Field
from sunvane_services.providers.base import CC_BY, Parts
from sunvane_services.providers.grib import GribProvider, IndexEntry, Parameters, utc

_IFS_FIRST_RUN = parse_time("2024-04-01T00:00Z")  # from here, runs have 100 m wind and irradiance
_AIFS_FIRST_RUN = parse_time("2025-02-25T06:00Z")  # when it became operational
# IFS cycle 50r1 moved the 06 and 18 UTC runs, and the ensemble's control, to the `oper` stream.
_CYCLE_50R1 = parse_time("2026-05-12T06:00Z")
_SHORT_RUN = 90 * HOUR  # the reach of the 06 and 18 UTC runs


def parse_index(text: bytes) -> list[IndexEntry]:
    """The surface fields in an `.index` file, which has one JSON object on each line."""
    try:
        rows = [orjson.loads(line) for line in text.splitlines() if line.strip()]
        return [
            IndexEntry(
                row["param"],
                int(row["_offset"]),
                int(row["_offset"]) + int(row["_length"]),
                int(row.get("number", 0)),
            )
            for row in rows
            if row["levtype"] == "sfc"
        ]
    except (ValueError, KeyError, TypeError):
        raise InputError("its index is damaged") from None


class Ifs(GribProvider):
    attribution = (
        f"Based on data © European Centre for Medium-Range Weather Forecasts, www.ecmwf.int ({CC_BY}),"
        " interpolated to the site. ECMWF accepts no liability for errors, omissions or their use"
    )
    default_url = "https://ecmwf-forecasts.s3.eu-central-1.amazonaws.com"
    delay = 9 * HOUR
    required = {"wind": ("100u", "100v"), "solar": ("ssrd",)}
    optional: ClassVar[Parameters] = {
        "wind": ("10u", "10v", "2t", "sp"),
        "solar": ("tcc", "2t", "tp", "10u", "10v"),
    }

    def parts(self, issue: int) -> Parts:
        stream = "scda" if issue % (12 * HOUR) and issue < _CYCLE_50R1 else "oper"
        return {
            f"{lead}h": partial(self._step, issue, lead, "ifs", stream, "fc")
            for lead in self._ifs_leads(issue)
        }

    def _ifs_leads(self, issue: int) -> range:
        return self.leads(
            issue, _IFS_FIRST_RUN, _SHORT_RUN if issue % (12 * HOUR) else LONGEST_LEAD
        )

    def _step(self, issue: int, lead: int, model: str, stream: str, kind: str) -> list[Field]:
        folder = f"{self.url}/{utc(issue):%Y%m%d/%H}z/{model}/0p25/{stream}"
        stem = f"{folder}/{utc(issue):%Y%m%d%H%M%S}-{lead}h-{stream}-{kind}"
        # ECMWF's parameter names are GRIB's short names, so `variables` can ask for more.
        wanted, members = {*self.wanted(lead), *self.source.variables}, self.source.members
        entries = [
            entry
            for entry in parse_index(self.client.get(f"{stem}.index").body)
            if entry.parameter in wanted and (not members or entry.member < members)
        ]
        return self.read_messages(f"{stem}.grib2", issue, entries, self.needed(lead))


class Aifs(Ifs):
    delay = 7 * HOUR
    shortest_step = 6 * HOUR

    def parts(self, issue: int) -> Parts:
        return {
            f"{lead}h": partial(self._step, issue, lead, "aifs-single", "oper", "fc")
            for lead in self.leads(issue, _AIFS_FIRST_RUN)
        }


class IfsEnsemble(Ifs):
    settings = ("members",)
    optional = {"wind": (), "solar": ("2t",)}  # each field is 51 messages

    def parts(self, issue: int) -> Parts:
        files = [("enfo", "ef"), *[("oper", "fc")] * (issue >= _CYCLE_50R1)]
        return {
            f"{lead}h-{stream}": partial(self._step, issue, lead, "ifs", stream, kind)
            for lead in self._ifs_leads(issue)
            for stream, kind in files
        }
