"""Watched folders. A file is read once it stops changing, again when it changes, and is never moved."""

import re
import time
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import basename
from typing import NamedTuple

from sunvane.config.tables import InputKind
from sunvane.core.errors import InputError
from sunvane.core.site import Settings
from sunvane.core.times import DAY, HOUR, iso
from sunvane.ingest.files import (
    InputFile,
    UnreadableError,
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
from sunvane_services.connectors.desk_files import RowHistory
from sunvane_services.connectors.file_index import FileIndex, FileRecord, SentRun, TableIndex
from sunvane_services.connectors.outlet import Outlet
from sunvane_services.connectors.scanning import Scan, scan_of, size_in

_RETRY_UNREADABLE = 10  # seconds, for a file that could not be opened
_UNFINISHED_SETTLES = 12  # times `file_settle`, the wait for a file that looks half-written
_KEEP_SENT_ROWS = 2 * HOUR  # of a file that may still grow
_KEEP_FIELDS = 12 * HOUR  # of a run that may get more files
_KEEP_RUN_SIZES = 10 * DAY
_TROUBLES_SHOWN = 3
_CONNECTORS = {"nwp": "weather files", "readings": "meter files"}
_CONNECTORS |= {"prices": "price files", "trades": "trade files"}


class _Change(NamedTuple):
    """A file that is new or has changed."""

    signature: str
    since: float  # infinite once it is read, and waits for the rest of its run
    looks_unfinished: bool = False


@dataclass
class _Watched:
    """The files of one table."""

    scans: list[Scan]
    changes: dict[str, _Change] = field(default_factory=dict)
    lost_files: bool = True  # the index may list some that are gone

    def scan_with(self, path: str) -> Scan | None:
        return next((scan for scan in self.scans if path in scan.signatures), None)


@dataclass
class _PendingRun:
    """The files of one weather run, by path."""

    fields: dict[str, list[Field]] = field(default_factory=dict)
    unsent: dict[str, FileRecord] = field(default_factory=dict)
    changed_at: float = 0
    has_earlier_files: bool = False  # those that were read before a restart

    @property
    def all_fields(self) -> list[Field]:
        return [field for fields in self.fields.values() for field in fields]


def _folder_of(pattern: str) -> Path | None:
    """The folder that a pattern looks into. None for one that names a single file."""
    fixed, *wild = re.split(r"[^/]*[*?[]", pattern, maxsplit=1)
    return Path(fixed) if wild or not Path(fixed).suffix else None


def _merge_same_times(
    samples: list[Sample], site: str, path: str, refused: list[Refusal]
) -> list[Sample]:
    """Rows for one time add to each other, and the later corrects the earlier.

    Sent one by one, they would look like a change of the file each time that it is read.
    """
    merged: dict[tuple[int, int], Sample] = {}
    for row in samples:
        if earlier := merged.get(key := (row.time, row.revision)):
            power = earlier.power if row.power is None else row.power
            row = row._replace(power=power, measured=earlier.measured | row.measured)
            if (
                earlier.power not in (None, power)
                or earlier.measured.items() - row.measured.items()
            ):
                reason = f"a later row for {iso(row.time)} differs, and replaces this one"
                refused.append(Refusal(path, reason, earlier.raw(site).encode(), site))
        merged[key] = row
    return list(merged.values())


class Watcher:
    """Watches the folders of one kind of input. `name` is one of its meters, sources or markets."""

    def __init__(self, outlet: Outlet, stream: InputKind) -> None:
        self._outlet, self._stream, self._config = outlet, stream, outlet.config
        config = self._config
        kinds: dict[str, Mapping[str, Settings]] = {"nwp": config.nwp, "readings": config.meter}
        tables = kinds.get(stream, config.market)
        key = "watch" if stream in ("nwp", "readings") else f"watch_{stream}"
        self._patterns = {name: getattr(table, key) for name, table in tables.items()}
        # A refused file is tried again once anything that decides how it is read has changed.
        formats = [table.model_dump(exclude={"history", key}) for table in tables.values()]
        self._settings = f"{zlib.crc32(repr((formats, self._config.site)).encode()):x}"
        self._index: FileIndex | None = None
        self._watched: dict[str, _Watched] = {}
        self._unreadable: dict[str, tuple[float, str]] = {}  # when it was last tried, and the error
        self._runs: dict[tuple[str, int], _PendingRun] = {}
        self._sent_rows: OrderedDict[tuple[str, str], tuple[float, set[object]]] = OrderedDict()

    def run(self) -> None:
        for pattern in (pattern for patterns in self._patterns.values() for pattern in patterns):
            if "://" not in pattern and (folder := _folder_of(pattern)):
                with suppress(OSError):  # a share that is not mounted yet, or is read-only
                    folder.mkdir(parents=True, exist_ok=True)
        connector = _CONNECTORS[self._stream]
        self._outlet.repeat(connector, 1, lambda: self.look(time.time()), self._stand_by)

    def _stand_by(self) -> None:
        self._index = None
        self._runs.clear()
        self._watched.clear()

    def look(self, now: float) -> str | None:
        """Read what is ready, and say what could not be read. One folder's trouble stops no other."""
        if self._index is None:
            sends = self._outlet.sends_logged(self._stream)
            self._index = FileIndex(self._outlet.folder, self._stream, sends, self._settings)
        troubles = []
        try:
            for name, patterns in self._patterns.items():
                try:
                    if patterns:
                        self._scan(name, patterns, self._index.table(name), now)
                except (InputError, OSError) as error:
                    troubles.append(f"{name}: {error}")
        finally:
            self._index.save()
        recent = now - 2 * _RETRY_UNREADABLE
        self._unreadable = {
            path: last for path, last in self._unreadable.items() if last[0] > recent
        }
        troubles += [error for _, error in self._unreadable.values()]
        return "; ".join(troubles[:_TROUBLES_SHOWN]) or None

    def _scan(self, name: str, patterns: tuple[str, ...], index: TableIndex, now: float) -> None:
        if name not in self._watched:
            self._watched[name] = _Watched(list(map(scan_of, patterns)))
        watched = self._watched[name]
        self._note_changes(watched, index, now)
        for path, change in list(watched.changes.items()):
            if path in index.files and index.files[path].signature == change.signature:
                del watched.changes[path]
            else:
                self._read_if_settled(name, path, index, now)
        for (source, issue), run in sorted(self._runs.items()):
            if source == name and run.unsent:
                self._send_if_complete(source, issue, run, index, now)
            elif source == name and now - run.changed_at > _KEEP_FIELDS:
                del self._runs[source, issue]

    @staticmethod
    def _note_changes(watched: _Watched, index: TableIndex, now: float) -> None:
        for scan in watched.scans:
            for path in sorted(scan.changes(now, watched.changes)):
                if not (holder := watched.scan_with(path)):
                    watched.changes.pop(path, None)
                    watched.lost_files = True
                elif holder is scan or path not in watched.changes:
                    watched.changes[path] = _Change(holder.signatures[path], now)
        # An empty listing may be a share that is not mounted.
        if watched.lost_files and any(scan.signatures for scan in watched.scans):
            index.keep_only({path for scan in watched.scans for path in scan.signatures})
            watched.lost_files = False

    def _read_if_settled(self, name: str, path: str, index: TableIndex, now: float) -> None:
        changes, scan = self._watched[name].changes, self._watched[name].scan_with(path)
        assert scan
        change, settle = changes[path], self._config.ingestion.file_settle
        signature = change.signature
        may_grow = scan.seen_at - change.since < _UNFINISHED_SETTLES * settle
        if now - change.since < settle or (change.looks_unfinished and may_grow):
            return
        if path in self._unreadable and self._unreadable[path][0] > now - _RETRY_UNREADABLE:
            return
        self._unreadable.pop(path, None)
        record = FileRecord(
            signature, index.files[path].version + 1 if path in index.files else 0, []
        )
        try:
            file = load(path)
            if may_grow and len(file.data) != size_in(signature):
                raise InputError("it has changed since it was listed")
            # GRIB ends in 7777; other files that end in a digit or a separator may be cut short.
            if may_grow and file.data[-1:] in b"0123456789.,;-" and not file.data.endswith(b"7777"):
                raise InputError("its last line may be unfinished")
            if self._stream == "readings":
                send = self._send_readings(name, file, record, now)
                index.record(path, record._replace(send=send))
            elif self._stream != "nwp":
                send = self._send_to_desks(name, file, index, now)
                index.record(path, record._replace(send=send))
            elif self._add_to_runs(name, file, record, now):
                changes[path] = _Change(signature, float("inf"))
            else:
                index.record(path, record)
        except UnreadableError as error:  # that says nothing of what it holds
            self._unreadable[path] = now, str(error)
        except InputError as error:
            if may_grow:
                changes[path] = change._replace(looks_unfinished=True)
            else:
                self._refuse(name, {path: record}, error, index)

    def _send(self, validator: Validator, file: FileMark | None = None) -> int:
        """Returns the number of this send, which the log counts too."""
        assert self._index
        self._outlet.send(validator, file, {self._stream: self._index.sends + 1})
        self._index.sends += 1
        return self._index.sends

    def _refuse(
        self, name: str, files: dict[str, FileRecord], error: InputError, index: TableIndex
    ) -> None:
        validator, first = self._outlet.validator(), next(iter(files))
        reason = f"{str(error).removeprefix(f'{first}: ')} (the file is left where it is)"
        site = site_fed_by(self._config, self._stream, self._named(name))
        validator.refused.append(Refusal(first, reason, b"", site))
        send = self._send(validator)
        for path, record in files.items():
            index.record(path, record._replace(send=send, refused_under=self._settings))

    def _send_readings(self, meter: str, file: InputFile, record: FileRecord, now: float) -> int:
        """A log that grows is read whole each time, but only its new rows and refusals are sent."""
        validator, path = self._outlet.validator(), file.origin
        take(validator, "readings", [file], meter)
        _, sent = self._sent_rows.get((meter, path), (0, set()))
        in_file = set[object]()
        for site, samples in validator.samples.items():
            rows = {
                (site, *row[:3], *sorted(row.measured.items())): row
                for row in _merge_same_times(samples, site, path, validator.refused)
            }
            in_file.update(rows)
            validator.samples[site] = [row for key, row in rows.items() if key not in sent]
        in_file.update(validator.refused)
        validator.refused = [refusal for refusal in validator.refused if refusal not in sent]
        send = self._send(validator, FileMark(basename(path), record.version))
        self._remember((meter, path), in_file, now)
        return send

    def _remember(self, file: tuple[str, str], rows: set[object], now: float) -> None:
        self._sent_rows[file] = now, rows
        self._sent_rows.move_to_end(file)
        while next(iter(self._sent_rows.values()))[0] <= now - _KEEP_SENT_ROWS:
            self._sent_rows.popitem(last=False)

    def _named(self, name: str) -> str | None:
        """What rows that name nothing are for. Trades are for their market's site, if it has one only."""
        if self._stream != "trades":
            return name
        sites = self._config.market_sites[name]
        return sites[0] if len(sites) == 1 else None

    def _send_to_desks(self, market: str, file: InputFile, index: TableIndex, now: float) -> int:
        validator, path = self._outlet.validator(), file.origin
        take(validator, self._stream, [file], self._named(market))
        history = RowHistory(self._outlet.folder, self._stream, market)
        prices, trades = history.revised(path, validator.prices, validator.trades)
        _, sent = self._sent_rows.get((market, path), (0, set()))
        in_file: set[object] = {*prices, *trades, *validator.refused}
        validator.prices = [price for price in prices if price not in sent]
        validator.trades = [trade for trade in trades if trade not in sent]
        validator.refused = [refusal for refusal in validator.refused if refusal not in sent]
        send = self._send(validator)
        history.save(kept=[path, *index.files])
        self._remember((market, path), in_file, now)
        return send

    def _fields(self, source: str, file: InputFile) -> list[Field]:
        with naming(file.origin):
            request = request_for(self._config, source)
            return read_weather(unpack(file.data), request, file.origin).fields

    def _add_to_runs(self, source: str, file: InputFile, record: FileRecord, now: float) -> bool:
        """False if the file belongs to no run."""
        fields = self._fields(source, file)
        record = record._replace(issue_times=sorted({field.issue for field in fields}))
        for issue in record.issue_times:
            run = self._runs.setdefault((source, issue), _PendingRun())
            run.fields[file.origin] = [field for field in fields if field.issue == issue]
            run.unsent[file.origin], run.changed_at = record, now
        return bool(fields)

    def _send_if_complete(
        self, source: str, issue: int, run: _PendingRun, index: TableIndex, now: float
    ) -> None:
        """A run is complete at `run_files` files, at the size of earlier runs, or at the deadline."""
        for path, record in () if run.has_earlier_files else index.files.items():
            if issue in record.issue_times and path not in run.fields:
                run.fields[path] = [f for f in self._fields(source, load(path)) if f.issue == issue]
        run.has_earlier_files = True
        size, before = (
            sum(f.values.size for f in run.all_fields),
            index.runs.get(issue, SentRun(0, 0)),
        )
        if wanted := self._config.nwp[source].run_files:
            complete = len(run.fields) >= wanted
        else:
            earlier = [time for time in index.runs if time < issue]
            sizes = [index.runs[time].size for time in earlier if time >= max(earlier) - DAY]
            complete = bool(sizes) and size >= max(sizes)
        # A correction waits a moment, since more of the run's files may be about to change.
        wait = self._config.ingestion.file_settle if before.sends else 0
        if now - run.changed_at < (wait if complete else self._config.ingestion.run_deadline):
            return
        validator = self._outlet.validator()
        try:
            if size < before.size:
                raise InputError("it belongs to a run whose other files are gone")
            take_fields(validator, run.all_fields, source, list(run.fields), before.sends)
        except InputError as error:
            self._refuse(source, run.unsent, error, index)
        else:
            send = self._send(validator, FileMark("", before.sends))
            for path, record in run.unsent.items():
                index.record(path, record._replace(send=send))
            index.runs[issue] = SentRun(size, before.sends + 1)
        run.unsent = {}
        index.runs = {
            time: sent for time, sent in index.runs.items() if time >= issue - _KEEP_RUN_SIZES
        }
