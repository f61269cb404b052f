"""Which watched files have been read. Losing it costs only time, since a repeat changes nothing."""

import logging
from collections.abc import Collection
from posixpath import basename
from typing import NamedTuple

import orjson
from pydantic import BaseModel, Field, NonNegativeInt

from sunvane.core.errors import InputError
from sunvane.storage.folder import Folder

logger = logging.getLogger(__name__)

FORMAT = 1
_TABLE_PREFIX = "of "


class FileRecord(NamedTuple):
    signature: str  # its size and modification time
    version: NonNegativeInt  # how often it was read before
    issue_times: list[int]  # of the weather runs in it
    send: int | None = None  # the number of the send that carried it, if that is known
    refused_under: str | None = None  # a digest of the settings, if it was refused


class SentRun(NamedTuple):
    size: int  # the number of its values
    sends: int


class TableIndex(BaseModel):
    """Of one meter or weather source."""

    files: dict[str, FileRecord] = {}
    runs: dict[int, SentRun] = {}
    unsaved: bool = Field(False, exclude=True)

    def record(self, path: str, record: FileRecord) -> None:
        self.files[path], self.unsaved = record, True

    def keep_only(self, paths: Collection[str]) -> None:
        """Forget the files that are gone, except those that have moved with their folder."""
        gone = {basename(path): self.files.pop(path) for path in self.files.keys() - paths}
        self.unsaved |= bool(gone)
        for path in paths if gone else ():
            if path not in self.files and basename(path) in gone:
                self.files[path] = gone.pop(basename(path))


class FileIndex:
    def __init__(
        self, folder: Folder, stream: str, sends_logged: int | None, settings: str
    ) -> None:
        """Files count as unread if the log lacks their send, or if other `settings` refused them."""
        self._folder, self._name = folder, f"watched-{stream}.json"
        data = folder.read(self._name)
        self._tables: dict[str, TableIndex] = {}
        self._saved_sends: int | None = None
        self.sends, version = sends_logged or 0, FORMAT
        try:
            stored = orjson.loads(b'{"format": 1}' if data is None else data)
            version = int(stored["format"])
            self.sends = max(stored.get("sends", 0), self.sends)
            self._tables = {
                key: TableIndex(**table)
                for key, table in stored.items()
                if key.startswith(_TABLE_PREFIX)
            }
        except (ValueError, LookupError, TypeError):
            if version <= FORMAT:
                logger.warning(
                    "%s/%s is damaged, so the watched files are read again", folder, self._name
                )
        if version > FORMAT:
            raise InputError(f"{folder}/{self._name} is from a later Sunvane")
        for table in self._tables.values():
            for path, record in list(table.files.items()):
                # The log may have been restored to a time before the file was sent.
                unsent = sends_logged is not None and (record.send or 0) > sends_logged
                if unsent or record.refused_under not in (None, settings):
                    del table.files[path]

    def table(self, name: str) -> TableIndex:
        return self._tables.setdefault(_TABLE_PREFIX + name, TableIndex())

    def save(self) -> None:
        """Write the index, if it has changed."""
        if self.sends == self._saved_sends and not any(t.unsaved for t in self._tables.values()):
            return
        tables = {key: {"files": t.files, "runs": t.runs} for key, t in self._tables.items()}
        stored = {"format": FORMAT, **tables, "sends": self.sends}
        self._folder.write(self._name, orjson.dumps(stored, tuple, orjson.OPT_NON_STR_KEYS))
        self._saved_sends = self.sends
        for table in self._tables.values():
            table.unsaved = False
