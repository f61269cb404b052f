"""Watched folders. Files are read when they stand still, again when they change, and never moved."""

import time
from dataclasses import dataclass, field
from typing import Any

import orjson

from sunvane.config_tables import Stream
from sunvane.errors import InputError
from sunvane.intake.checks import Refusal
from sunvane.intake.files import listing, load, naming, request_for, take, take_fields
from sunvane.readers.content import unpack
from sunvane.readers.weather_files import read_weather
from sunvane.times import DAY
from sunvane.weather.fields import Field
from sunvane_services.connectors.outlet import Outlet

FORMAT = 1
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


class Watcher:
    """The ledger has, for each meter or source, its files (signature, reads, runs) and runs (size, sends)."""

    def __init__(self, outlet: Outlet, stream: Stream) -> None:
        self._outlet, self._stream, self._config = outlet, stream, outlet.config
        self._ledger: dict[str, Any] | None = None
        self._still: dict[
            tuple[str, str], tuple[str, float, bool]
        ] = {}  # signature, since, suspect
        self._runs: dict[tuple[str, int], _Run] = {}
        self._sent: dict[tuple[str, str], tuple[float, set[object]]] = {}

    def run(self) -> None:
        self._outlet.repeat(1, lambda: self.look(time.time()), self._stand_by)

    def _stand_by(self) -> None:
        self._ledger = None
        self._runs.clear()

    def look(self, now: float) -> None:
        name = f"watched-{self._stream}.json"
        if self._ledger is None:
            self._ledger = orjson.loads(self._outlet.folder.read(name) or b'{"format": 1}')
        assert self._ledger
        if self._ledger["format"] != FORMAT:
            raise InputError(f"{self._outlet.folder}/{name} is from a later Sunvane")
        before = orjson.dumps(self._ledger)
        tables = self._config.nwp if self._stream == "nwp" else self._config.meter
        try:
            for named, table in tables.items():
                if table.watch:
                    own = self._ledger.setdefault(f"of {named}", {"files": {}, "runs": {}})
                    self._look_at(named, table.watch, own, now)
        finally:
            if (after := orjson.dumps(self._ledger)) != before:
                self._outlet.folder.write(name, after)

    def _look_at(
        self, named: str, patterns: tuple[str, ...], ledger: dict[str, Any], now: float
    ) -> None:
        present = {
            path: f"{details['size']} {details.get('mtime') or details.get('LastModified')}"
            for pattern in patterns
            for path, details in listing(pattern).items()
            if details["size"]
        }
        files, settle = ledger["files"], self._config.ingestion.file_settle
        if present:  # an empty listing may be a share that is not mounted
            for path in files.keys() - present.keys():
                del files[path]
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
            entry: list[Any] = [signature, files.get(path, [0, -1])[1] + 1, []]
            try:
                self._read(named, path, entry, files, patient, now)
            except InputError as error:
                if patient:
                    self._still[named, path] = signature, since, True
                    continue
                self._refuse(path, error)
                files[path] = entry
        for (source, issue), run in sorted(self._runs.items()):
            if source == named:
                self._finish(source, issue, run, ledger, now)

    def _refuse(self, path: str, error: InputError) -> None:
        checker = self._outlet.checker()
        reason = f"{str(error).removeprefix(f'{path}: ')} (the file is left where it is)"
        checker.refused.append(Refusal(path, reason, b"", None))
        self._outlet.send(checker)

    def _read(
        self,
        named: str,
        path: str,
        entry: list[Any],
        files: dict[str, Any],
        patient: bool,
        now: float,
    ) -> None:
        blob = load(path)._replace(revision=entry[1])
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
        checker = self._outlet.checker()
        take(checker, "readings", [blob], named)
        # A log that grows is read whole each time, but only its news is sent.
        _, known = self._sent.get((named, path), (0, set()))
        held: set[object] = {
            (site, s.time, s.power) for site, own in checker.samples.items() for s in own
        }
        checker.samples = {
            site: [s for s in own if (site, s.time, s.power) not in known]
            for site, own in checker.samples.items()
        }
        held |= set(checker.refused)
        checker.refused = [refusal for refusal in checker.refused if refusal not in known]
        self._outlet.send(checker)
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
        checker = self._outlet.checker()
        try:
            if run.size < size:
                raise InputError("it belongs to a run whose other files are gone")
            fields = [own for listed in run.fields.values() for own in listed]
            take_fields(checker, fields, source, list(run.fields), sends)
        except InputError as error:
            self._refuse(next(iter(run.unsent)), error)
        else:
            self._outlet.send(checker)
            runs[str(issue)] = [run.size, sends + 1]
        files.update(run.unsent)
        run.unsent = {}
        for old in [i for i in runs if int(i) < issue - 10 * DAY]:
            del runs[old]
