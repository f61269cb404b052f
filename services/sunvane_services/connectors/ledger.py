"""Which watched files have been read. Losing it costs only time, since a repeat changes nothing."""

import logging
from collections.abc import Collection
from posixpath import basename
from typing import Any

import orjson

from sunvane.core.errors import InputError
from sunvane.storage.folder import Folder

logger = logging.getLogger(__name__)

FORMAT = 1
Entry = list[Any]
"""A file's signature, how often it was read before, and its runs. Then, unless an earlier release
wrote it, the number of the send that carried it, and for a refused file a digest of the settings."""


def _is_sound(tables: dict[str, Any]) -> bool:
    return all(
        all(
            isinstance(entry[0], str) and entry[1] >= 0 and isinstance(entry[2], list)
            for entry in own["files"].values()
        )
        and all(int(issue) and len(run) == 2 for issue, run in own["runs"].items())
        for name, own in tables.items()
        if name.startswith("of ")
    )


class Ledger:
    """For each meter or source: its `files`, and its `runs` with their size and how often each was sent."""

    def __init__(
        self, folder: Folder, stream: str, sends_logged: int | None, settings: str
    ) -> None:
        self._folder, self._name = folder, f"watched-{stream}.json"
        self._stored = folder.read(self._name)
        try:
            tables = orjson.loads(b'{"format": 1}' if self._stored is None else self._stored)
            later = tables["format"] > FORMAT
            if not (later or _is_sound(tables)):
                raise ValueError
        except (ValueError, LookupError, TypeError, AttributeError):
            logger.warning(
                "%s/%s is damaged, so the watched files are read again", folder, self._name
            )
            tables, later = {"format": FORMAT}, False
        if later:
            raise InputError(f"{folder}/{self._name} is from a later Sunvane")
        self._tables: dict[str, Any] = tables
        self.sends: int = max(tables.get("sends", 0), sends_logged or 0)
        for files in (own["files"] for name, own in tables.items() if name.startswith("of ")):
            for path, entry in list(files.items()):
                # The log may have been restored to a time before the file was sent.
                unsent = sends_logged is not None and entry[3:] and entry[3] > sends_logged
                if unsent or entry[4:] not in ([], [settings]):
                    del files[path]

    def of(self, named: str) -> dict[str, Any]:
        found: dict[str, Any] = self._tables.setdefault(f"of {named}", {"files": {}, "runs": {}})
        return found

    def follow(self, named: str, present: Collection[str]) -> None:
        """Forget the files that are gone, but for those that have moved with their folder."""
        files = self.of(named)["files"]
        gone = {basename(path): files.pop(path) for path in files.keys() - present}
        for path in present if gone else ():
            if path not in files and basename(path) in gone:
                files[path] = gone.pop(basename(path))

    def save(self) -> None:
        if (data := orjson.dumps(self._tables | {"sends": self.sends})) != self._stored:
            self._folder.write(self._name, data)
            self._stored = data
