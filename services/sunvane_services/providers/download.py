"""Downloads runs part by part. Each part is stored as it comes, so a restart loses at most one."""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import orjson

from sunvane.core.arrays import Array
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import take_fields
from sunvane.ingest.validation import LONGEST_LEAD, Validator
from sunvane.readers.fields import Field
from sunvane.storage.folder import Folder, safe_name
from sunvane_services.providers.base import (
    FAILURES_FOR_OUTAGE,
    Parts,
    Provider,
    RunMissingError,
    as_damaged,
)
from sunvane_services.providers.http import USER_AGENT, RequestFailedError

# Settings that do not change what a part holds.
_NOT_CONTENT = {
    "history",
    "watch",
    "delay",
    "upgrades",
    "url",
    "open_meteo_url",
    "contact",
    "catch_up",
}


def digest(value: object) -> str:
    return f"{zlib.crc32(repr(value).encode()):08x}"


def _encode(fields: list[Field]) -> bytes:
    def tagged(array: Array) -> dict[str, object]:
        return {"object": array.tolist(), "dtype": array.dtype.name}

    return zlib.compress(orjson.dumps(fields, default=tagged), 1)


def _decode(data: bytes) -> list[Field]:
    fields, places = [], dict[tuple[str, ...], tuple[str, ...]]()
    for row in orjson.loads(zlib.decompress(data)):
        row |= {name: np.array(**value) for name, value in row.items() if isinstance(value, dict)}
        names = tuple(row["places"])
        fields.append(Field(**row | {"places": places.setdefault(names, names)}))  # one copy
    return fields


@dataclass
class Download:
    """How far a run has come."""

    issue: int
    late: bool
    stored: list[str] = field(default_factory=list)  # the names of the parts that are in
    total: int = 0
    progressed: bool = False  # this attempt got a part
    error: str | None = None  # why the first absent part is absent
    server_failed: bool = False  # at each part that this attempt asked for

    @property
    def complete(self) -> bool:
        return 0 < len(self.stored) == self.total

    @property
    def shortfall(self) -> str:
        count = f"only {len(self.stored)} of {self.total} parts: " if self.stored else ""
        return f"{count}{self.error}"


class Downloader:
    def __init__(self, provider: Provider, location: str) -> None:
        """The parts go into a hidden folder under `location`, with names that readers pass over."""
        self.provider, self.cache = provider, Folder(f"{location}/.downloads")
        self._folder = safe_name(provider.name)
        sites = [(site.id, site.kind, site.latitude, site.longitude) for site in provider.sites]
        self.setup = digest((sites, provider.source.model_dump(exclude=_NOT_CONTENT)))

    def _prefix(self, issue: int) -> str:
        # Parts that another version stored may have another layout.
        return f"{issue}-{digest((self.setup, USER_AGENT))}-"

    def _path(self, issue: int, part: str) -> str:
        return f"{self._folder}/{self._prefix(issue)}{part}.part"

    def stored_parts(self, issue: int) -> set[str]:
        prefix, names = self._prefix(issue), self.cache.names(self._folder)
        return {name[len(prefix) : -len(".part")] for name in names if name.startswith(prefix)}

    def download(self, issue: int) -> Download:
        """Get the parts that are not stored yet. Raises ServiceError if no run can be had now."""
        download = Download(issue, self.provider.client.timer.now() >= self.provider.late_at(issue))
        try:
            parts = self.provider.parts(issue)
            stored = self._download_parts(download, parts)
            download.stored, download.total = [name for name in parts if name in stored], len(parts)
        except RunMissingError as error:
            download.error = str(error)
        return download

    def _download_parts(self, download: Download, parts: Parts) -> set[str]:
        """Returns the names of the parts that are stored afterwards.

        A run that is on time is followed up to its first absent part. A late one is searched whole,
        unless its first, last and middle parts are all absent. A failing server costs each part
        its retries, so after a few in a row the search goes on from the end, and then gives up.
        """
        stored, names, tried = self.stored_parts(download.issue), list(parts), set[str]()
        probes = [names[0], names[-1], names[len(names) // 2]] if download.late else []
        answered = False
        for order in ([*probes, *names], names[::-1]):
            failures = 0
            for name in order:
                if download.error and not (download.late and (stored or name in probes)):
                    return stored
                if name in stored or name in tried:
                    continue
                tried.add(name)
                try:
                    with as_damaged(f"part {name}"):
                        self.cache.write(self._path(download.issue, name), _encode(parts[name]()))
                    stored.add(name)
                    download.progressed, failures = True, 0
                except RunMissingError:
                    raise
                except InputError as error:
                    download.error = download.error or str(error)
                    failures = failures + 1 if isinstance(error, RequestFailedError) else 0
                answered = answered or not failures
                download.server_failed = not answered
                if failures == FAILURES_FOR_OUTAGE:
                    break
        return stored

    def take(self, download: Download, validator: Validator) -> None:
        """Give a run's stored parts to the validator, dated when the run could first be had."""
        provider, issue = self.provider, download.issue
        origin = f"the {iso(issue)} run of {provider.source.provider}"
        with as_damaged(origin):
            fields = [field for name in download.stored for field in self._read(issue, name)]
        # A file that is dated after its last step was copied again, so its date says nothing.
        published = [
            f.available_at for f in fields if 0 < (f.available_at or 0) < issue + LONGEST_LEAD
        ]
        expected = issue + provider.delay if download.complete else provider.late_at(issue)
        available = max(expected, issue + provider.source.delay, *filter(None, published))
        available = min(available, int(provider.client.timer.now()))
        fields = [replace(field, available_at=available) for field in fields]
        with as_damaged(origin):
            take_fields(validator, fields, provider.name, [origin])
        # In the order that a fetched file is read in. Ingestion knows a repeat only in that order.
        validator.runs[:] = [
            run.model_copy(update={"variables": dict(sorted(run.variables.items()))})
            for run in validator.runs
        ]

    def _read(self, issue: int, part: str) -> list[Field]:
        try:
            return _decode(self.cache.read(self._path(issue, part)) or b"")
        except zlib.error:  # damaged on the disk
            self.cache.delete(self._path(issue, part))
            fields = self.provider.parts(issue)[part]()
            self.cache.write(self._path(issue, part), _encode(fields))
            return fields

    def discard(self, issue: int) -> None:
        for part in self.stored_parts(issue):
            self.cache.delete(self._path(issue, part))

    def discard_all_but(self, issues: Collection[int]) -> None:
        kept = tuple(map(self._prefix, issues))
        for name in self.cache.names(self._folder):
            if not name.startswith(kept):
                self.cache.delete(f"{self._folder}/{name}")
