"""Which watched files have been read. Losing it costs only time, since a repeat changes nothing."""

import logging
from collections.abc import Collection
from posixpath import basename
from typing import NamedTuple

import orjson
from pydantic import BaseModel, NonNegativeInt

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

    def keep_only(self, paths: Collection[str]) -> None:
        """Forget the files that are gone, except those that have moved with their folder."""
        gone = {basename(path): self.files.pop(path) for path in self.files.keys() - paths}
        for path in paths if gone else ():
            if path not in self.files and basename(path) in gone:
                self.files[path] = gone.pop(basename(path))


class FileIndex:
    def __init__(
        self, folder: Folder, stream: str, sends_logged: int | None, settings: str
    ) -> None:
        """Files count as unread if the log lacks their send, or if other `settings` refused them."""
        self._folder, self._name = folder, f"watched-{stream}.json"
        self._stored = folder.read(self._name)
        self._tables: dict[str, TableIndex] = {}
        self.sends, version = sends_logged or 0, FORMAT
        try:
            stored = orjson.loads(b'{"format": 1}' if self._stored is None else self._stored)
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
        tables = {key: table.model_dump(mode="json") for key, table in self._tables.items()}
        if (
            data := orjson.dumps({"format": FORMAT, **tables, "sends": self.sends})
        ) != self._stored:
            self._folder.write(self._name, data)
            self._stored = data
