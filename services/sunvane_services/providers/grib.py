"""What providers of GRIB share: the leads to fetch, byte ranges, and reduction to the sites."""

from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import ClassVar, NamedTuple

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.site import SiteKind
from sunvane.core.times import HORIZON, HOUR, ceil_to, iso
from sunvane.ingest.files import naming
from sunvane.ingest.validation import LONGEST_LEAD
from sunvane.readers.content import unpack
from sunvane.readers.fields import Field, Request
from sunvane.readers.weather_files import read_weather
from sunvane_services.providers.base import Provider, RunMissingError
from sunvane_services.providers.http import MAX_REPLY_BYTES, HttpClient, NotPublishedError, Reply

Parameters = Mapping[SiteKind, tuple[str, ...]]

NO_GRIB_LIBRARY = 'GRIB needs ecCodes; install the `grids` extra: pip install "sunvane[grids]"'
_CONNECTIONS = 4
_MAX_JOINED_BYTES = 8 << 20  # of neighbouring messages that one request takes


def can_read_grib() -> bool:
    return find_spec("eccodes") is not None


def utc(time: int) -> datetime:
    return datetime.fromtimestamp(time, UTC)


class IndexEntry(NamedTuple):
    """Where a message lies in its file. `end` is exclusive, and None for the end of the file."""

    parameter: str
    start: int
    end: int | None
    member: int = 0


def byte_ranges(entries: Iterable[IndexEntry]) -> list[tuple[int, int | None]]:
    """The entries' ranges in order, with neighbours joined."""
    ranges: list[tuple[int, int | None]] = []
    for start, end in sorted({entry.start: entry.end for entry in entries}.items()):
        if ranges and ranges[-1][1] == start and (end or start) - ranges[-1][0] < _MAX_JOINED_BYTES:
            start = ranges.pop()[0]
        ranges.append((start, end))
    return ranges


class GribProvider(Provider):
    # By kind of site, in the service's own names. A step that lacks a required one is incomplete.
    required: ClassVar[Parameters]
    optional: ClassVar[Parameters]
    shortest_step: ClassVar[int] = 3 * HOUR

    def __init__(self, config: Config, name: str, client: HttpClient) -> None:
        super().__init__(config, name, client)
        if not can_read_grib():
            raise InputError(f"{self.source.provider} publishes GRIB, and {NO_GRIB_LIBRARY}")
        self._kinds = sorted({site.kind for site in self.sites})

    def leads(self, issue: int, first_run: int, longest: int = LONGEST_LEAD) -> range:
        """In hours: enough for a whole forecast until the next run is in, even if that is late."""
        if issue < first_run:
            raise RunMissingError(f"{self.source.provider} has no run before {iso(first_run)}")
        oldest_age = self.delay + max(self.source.every or 0, self.cycle) + self.cycle
        last = min(ceil_to(HORIZON + oldest_age, 6 * HOUR), longest)
        return range(0, last // HOUR + 1, max(self.source.lead_step, self.shortest_step) // HOUR)

    def needed(self, lead: int) -> list[str]:
        """The required parameters. Irradiance is a mean since earlier, so lead 0 has none."""
        kinds = [kind for kind in self._kinds if lead or kind != "solar"]
        return [name for kind in kinds for name in self.required[kind]]

    def wanted(self, lead: int) -> list[str]:
        extras = [name for kind in self._kinds for name in self.optional[kind]]
        return list(dict.fromkeys([*self.needed(lead), *extras]))

    def decode(
        self, url: str, reply: Reply, issue: int, request: Request | None = None
    ) -> list[Field]:
        """The values at the sites. The grid itself is not kept."""
        with naming(url):
            data = unpack(reply.body, MAX_REPLY_BYTES)
            if not data.startswith(b"GRIB"):
                raise InputError("not GRIB; the file is damaged, or does not match its index")
            fields = read_weather(data, request or self.request).fields
            if other := {field.issue for field in fields} - {issue}:
                raise InputError(f"it belongs to the {iso(min(other))} run")
        return [replace(field, available_at=reply.time("last-modified")) for field in fields]

    def read_messages(
        self, url: str, issue: int, entries: Collection[IndexEntry], needed: Iterable[str]
    ) -> list[Field]:
        """Download those messages of a file, a few at a time, and reduce each as it comes."""
        if absent := {*needed} - {entry.parameter for entry in entries}:
            raise NotPublishedError(f"the index of {url} lacks {', '.join(sorted(absent))}")

        def read(start: int, end: int | None) -> list[Field]:
            span = f"bytes={start}-{'' if end is None else end - 1}"
            reply = self.client.get(url, headers={"Range": span, "Accept-Encoding": "identity"})
            if end is not None and len(reply.body) != end - start:
                raise NotPublishedError(f"{url} is shorter than its index says")
            return self.decode(url, reply, issue)

        pool = ThreadPoolExecutor(_CONNECTIONS)
        try:
            downloads = [pool.submit(read, *span) for span in byte_ranges(entries)]
            return [field for download in downloads for field in download.result()]
        finally:
            pool.shutdown(cancel_futures=True)
