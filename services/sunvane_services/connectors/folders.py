"""Watched folders. Files are read when they stand still, again when they change, and never moved."""

import re
import time
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import basename
from typing import Any

from sunvane.config.tables import InputKind
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, iso
from sunvane.ingest.files import (
    InputFile,
    UnreadableError,
    listing,
    load,
    naming,
    request_for,
    site_fed_by,
    take,
    take_fields,
)
from sunvane.ingest.validation import Refusal, Validator
from sunvane.messages.deliveries import FileMark, Sample
from sunvane.readers.content import unpack
from sunvane.readers.fields import Field
from sunvane.readers.weather_files import read_weather
from sunvane_services.connectors.ledger import Entry, Ledger
from sunvane_services.connectors.outlet import Outlet

_TRY_AGAIN = 10  # seconds, for a file that could not be opened
_PATIENCE = 12  # times `file_settle`, for a file that looks half-written


@dataclass
class _Run:
    """The files of one weather run."""

    fields: dict[str, list[Field]] = field(default_factory=dict)
    unsent: dict[str, list[Any]] = field(
        default_factory=dict
    )  # each new file's entry for the ledger
    news_at: float = 0

    @property
    def size(self) -> int:
        return sum(own.values.size for listed in self.fields.values() for own in listed)


def _folder_of(pattern: str) -> Path | None:
    """The folder that a pattern looks into. None for one that names a single file."""
    fixed, *wild = re.split(r"[^/]*[*?[]", pattern, maxsplit=1)
    return Path(fixed) if wild or not Path(fixed).suffix else None


def _one_for_each_time(
    samples: list[Sample], site: str, path: str, refused: list[Refusal]
) -> list[Sample]:
    """Rows for one time add to each other, and the later corrects the earlier.

    Sent one by one, they would look like a change of the file each time that it is read.
    """
    found: dict[tuple[int, int], Sample] = {}
    for row in samples:
        if earlier := found.get(key := (row.time, row.revision)):
            power = earlier.power if row.power is None else row.power
            row = row._replace(power=power, measured=earlier.measured | row.measured)
            if (
                earlier.power not in (None, power)
                or earlier.measured.items() - row.measured.items()
            ):
                reason = f"a later row for {iso(row.time)} differs, and replaces this one"
                refused.append(Refusal(path, reason, earlier.raw(site).encode(), site))
        found[key] = row
    return list(found.values())


class Watcher:
    def __init__(self, outlet: Outlet, stream: InputKind) -> None:
        self._outlet, self._stream, self._config = outlet, stream, outlet.config
        self._tables = self._config.nwp if stream == "nwp" else self._config.meter
        # A refused file is tried again once anything that decides how it is read has changed.
        how = [own.model_dump(exclude={"history", "watch"}) for own in self._tables.values()]
        self._settings = f"{zlib.crc32(repr((how, self._config.site)).encode()):x}"
        self._ledger: Ledger | None = None
        self._still: dict[
            tuple[str, str], tuple[str, float, bool]
        ] = {}  # signature, since, suspect
        self._unreadable: dict[str, tuple[float, str]] = {}  # when it was last tried, and why not
        self._runs: dict[tuple[str, int], _Run] = {}
        self._sent: dict[tuple[str, str], tuple[float, set[object]]] = {}

    def run(self) -> None:
        for pattern in (own for table in self._tables.values() for own in table.watch):
            if "://" not in pattern and (folder := _folder_of(pattern)):
                with suppress(OSError):  # a share that is not mounted yet, or is read-only
                    folder.mkdir(parents=True, exist_ok=True)
        name = "weather files" if self._stream == "nwp" else "meter files"
        self._outlet.repeat(name, 1, lambda: self.look(time.time()), self._stand_by)

    def _stand_by(self) -> None:
        self._ledger = None
        self._runs.clear()
        self._still.clear()

    def look(self, now: float) -> str | None:
        """Read what is ready, and say what could not be read. One folder's trouble stops no other."""
        outlet, troubles = self._outlet, []
        if self._ledger is None:
            sends = outlet.sends_logged(self._stream)
            self._ledger = Ledger(outlet.folder, self._stream, sends, self._settings)
        try:
            for named, table in self._tables.items():
                try:
                    if table.watch:
                        self._look_at(named, table.watch, now)
                except (InputError, OSError) as error:
                    troubles.append(f"{named}: {error}")
        finally:
            self._ledger.save()
        self._unreadable = {
            p: own for p, own in self._unreadable.items() if own[0] > now - 2 * _TRY_AGAIN
        }
        return "; ".join([*troubles, *(why for _, why in self._unreadable.values())][:3]) or None

    def _send(
        self, validator: Validator, entries: Iterable[Entry], file: FileMark | None = None
    ) -> None:
        assert self._ledger
        self._outlet.send(validator, file, {self._stream: self._ledger.sends + 1})
        self._ledger.sends += 1
        for entry in entries:
            entry[3:] = [self._ledger.sends]

    def _look_at(self, named: str, patterns: tuple[str, ...], now: float) -> None:
        assert self._ledger
        present = {
            path: f"{details['size']} {details.get('mtime') or details.get('LastModified')}"
            for pattern in patterns
            for path, details in listing(pattern).items()
            if details["size"]
        }
        ledger, settle = self._ledger.of(named), self._config.ingestion.file_settle
        files = ledger["files"]
        if present:  # an empty listing may be a share that is not mounted
            self._ledger.follow(named, present.keys())
        self._still = {k: v for k, v in self._still.items() if k[0] != named or k[1] in present}
        for path, signature in present.items():
            if files.get(path, [None])[0] == signature:
                continue
            if self._still.get((named, path), [None])[0] != signature:
                self._still[named, path] = signature, now, False
            _, since, suspect = self._still[named, path]
            patient = now - since < _PATIENCE * settle
            if now - since < settle or (suspect and patient):
                continue
            if self._unreadable.get(path, (-_TRY_AGAIN,))[0] > now - _TRY_AGAIN:
                continue
            entry: Entry = [signature, files.get(path, [0, -1])[1] + 1, []]
            try:
                self._unreadable.pop(path, None)
                self._read(named, load(path), entry, files, patient, now)
            except UnreadableError as error:  # that says nothing of what it holds
                self._unreadable[path] = now, str(error)
            except InputError as error:
                if patient:
                    self._still[named, path] = signature, since, True
                    continue
                self._refuse(named, path, error, [entry])
                files[path] = entry
        for (source, issue), run in sorted(self._runs.items()):
            if source == named:
                self._finish(source, issue, run, ledger, now)

    def _refuse(self, named: str, path: str, error: InputError, entries: Collection[Entry]) -> None:
        validator = self._outlet.validator()
        reason = f"{str(error).removeprefix(f'{path}: ')} (the file is left where it is)"
        validator.refused.append(
            Refusal(path, reason, b"", site_fed_by(self._config, self._stream, named))
        )
        self._send(validator, entries)
        for entry in entries:
            entry.append(self._settings)

    def _read(
        self,
        named: str,
        blob: InputFile,
        entry: Entry,
        files: dict[str, Any],
        patient: bool,
        now: float,
    ) -> None:
        path = blob.origin
        if patient and blob.data[-1:] in b"0123456789.,;-" and not blob.data.endswith(b"7777"):
            raise InputError("its last line may be unfinished")
        if self._stream == "nwp":
            found = self._fields(named, path, blob.data)
            entry[2] = sorted({own.issue for own in found})
            for issue in entry[2]:
                run = self._runs.setdefault((named, issue), _Run())
                run.fields[path] = [own for own in found if own.issue == issue]
                run.unsent[path], run.news_at = entry, now
            self._still[named, path] = (
                entry[0],
                float("inf"),
                False,
            )  # read, and waiting for its run
            if not found:
                files[path] = entry
            return
        validator = self._outlet.validator()
        take(validator, "readings", [blob], named)
        for site, listed in validator.samples.items():
            validator.samples[site] = _one_for_each_time(listed, site, path, validator.refused)
        # A log that grows is read whole each time, but only its news is sent.
        _, known = self._sent.get((named, path), (0, set()))
        rows = {
            site: {(site, *own[:3], *sorted(own.measured.items())): own for own in listed}
            for site, listed in validator.samples.items()
        }
        held: set[object] = {row for own in rows.values() for row in own}
        validator.samples = {
            site: [sample for row, sample in own.items() if row not in known]
            for site, own in rows.items()
        }
        held |= set(validator.refused)
        validator.refused = [refusal for refusal in validator.refused if refusal not in known]
        self._send(validator, [entry], FileMark(basename(path), entry[1]))
        self._sent = {k: v for k, v in self._sent.items() if v[0] > now - DAY / 12}
        self._sent[named, path], files[path] = (now, held), entry

    def _fields(self, source: str, path: str, data: bytes) -> list[Field]:
        with naming(path):
            return read_weather(unpack(data), request_for(self._config, source), path).fields

    def _finish(
        self, source: str, issue: int, run: _Run, ledger: dict[str, Any], now: float
    ) -> None:
        """Send a run once it has all its files, or as much as the one before, or no more comes."""
        if not run.unsent:
            if now - run.news_at > DAY / 2:
                del self._runs[source, issue]
            return
        runs, files = ledger["runs"], ledger["files"]
        for path in [p for p, entry in files.items() if issue in entry[2] and p not in run.fields]:
            run.fields[path] = [
                f for f in self._fields(source, path, load(path).data) if f.issue == issue
            ]
        wanted, earlier = (
            self._config.nwp[source].run_files,
            [int(i) for i in runs if int(i) < issue],
        )
        size, sends = runs.get(str(issue), [0, 0])
        usual = max((runs[str(i)][0] for i in earlier if i >= max(earlier) - DAY), default=None)
        whole = len(run.fields) >= wanted if wanted else usual is not None and run.size >= usual
        quiet = (
            self._config.ingestion.file_settle
            if whole and sends
            else 0
            if whole
            else self._config.ingestion.run_deadline
        )
        if now - run.news_at < quiet:
            return
        validator = self._outlet.validator()
        try:
            if run.size < size:
                raise InputError("it belongs to a run whose other files are gone")
            fields = [own for listed in run.fields.values() for own in listed]
            take_fields(validator, fields, source, list(run.fields), sends)
        except InputError as error:
            self._refuse(source, next(iter(run.unsent)), error, run.unsent.values())
        else:
            self._send(validator, run.unsent.values(), FileMark("", sends))
            runs[str(issue)] = [run.size, sends + 1]
        files.update(run.unsent)
        run.unsent = {}
        for old in [i for i in runs if int(i) < issue - 10 * DAY]:
            del runs[old]
