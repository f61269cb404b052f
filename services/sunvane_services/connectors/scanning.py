"""Notices new, changed and removed files, at a cost that does not grow with the number of old ones.

Everything is polled. Notifications from the operating system miss what another machine writes to a
share, and object stores have none.
"""

import math
import os
import re
import stat
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterable
from glob import has_magic
from heapq import nlargest
from itertools import islice
from typing import Any, NamedTuple

import fsspec
from fsspec.utils import glob_translate

from sunvane.ingest.files import NOT_DATA, listing

_RECENT = 100  # the files and folders that changed last, which every look checks
_CHECKS_PER_SECOND = 500  # of all the others, in turn
_NAMES_PER_SECOND = 10_000  # listed again in a local folder that keeps changing
_OBJECTS_PER_SECOND = 200  # listed on a remote store, where each costs far more
_TIME_KEYS = ("mtime", "LastModified", "last_modified", "modify", "created")  # by store


def size_in(signature: str) -> int:
    return int(signature.partition(" ")[0])


class Scan(ABC):
    """The files of one pattern. Empty files do not count."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self.signatures: dict[str, str] = {}  # each file's size and modification time
        self.seen_at = -math.inf  # when the signatures of awaited files were last right
        self._changed: set[str] = set()

    def changes(self, now: float, awaited: Iterable[str] = ()) -> set[str]:
        """The files that came, changed or went since the last call. `awaited` ones are checked first."""
        self._look(now, awaited)
        changed, self._changed = self._changed, set()
        return changed

    @abstractmethod
    def _look(self, now: float, awaited: Iterable[str]) -> None: ...

    def _note(self, path: str, signature: str | None) -> None:
        if self.signatures.get(path) != signature:
            self._changed.add(path)
            if signature:
                self.signatures[path] = signature
            else:
                del self.signatures[path]


class RemoteScan(Scan):
    """A store can only be listed whole, so the longer its list, the longer the pause after it."""

    def _look(self, now: float, awaited: Iterable[str]) -> None:
        if 0 <= now - self.seen_at < len(self.signatures) // _OBJECTS_PER_SECOND:
            return
        listed = listing(self._pattern)
        for path in self.signatures.keys() | listed.keys():
            self._note(path, self._signature(listed[path]) if path in listed else None)
        self.seen_at = now

    @staticmethod
    def _signature(details: dict[str, Any]) -> str | None:
        changed = next(filter(None, map(details.get, _TIME_KEYS)), None)
        return f"{details['size']} {changed}" if details["size"] else None


class _Folder(NamedTuple):
    names: set[str]
    modified: float
    listed_at: float


class LocalScan(Scan):
    """Finds the files that `listing` does, without asking for the details of each every time.

    A new name shows in its folder's modification time. A file that is rewritten in place does not,
    so all files are also checked in turn. So are all folders, since some shares keep no such time.
    """

    def __init__(self, pattern: str) -> None:
        super().__init__(pattern)
        self._root = path = str(fsspec.core.url_to_fs(pattern)[1])
        if has_magic(path) and not os.path.exists(path):
            self._root = re.split(r"/[^/]*[*?[]", path, maxsplit=1)[0]
            self._wanted = re.compile(glob_translate(path))
            self._depth = math.inf if "**" in path else path.count("/")
        else:
            self._wanted, self._depth = re.compile(""), path.count("/") + 1
        self._folders: dict[str, _Folder] = {}
        self._turns: OrderedDict[str, float] = OrderedDict()  # with each one's modification time
        self._recent: list[str] = []
        self._modified: list[str] = []  # in this look

    def _look(self, now: float, awaited: Iterable[str]) -> None:
        seconds = min(max(now - self.seen_at, 1), len(self._turns))
        due = dict.fromkeys(islice(self._turns, int(seconds * _CHECKS_PER_SECOND)))
        self._check(self._root, now, in_turn=self._root in due)
        for path in dict.fromkeys([*self._recent, *awaited, *due]):
            if path in self._turns and path != self._root:
                self._check(path, now, in_turn=path in due)
        if self._modified:
            newest = nlargest(_RECENT, self._modified, key=lambda path: self._turns.get(path, 0))
            self._recent = list(dict.fromkeys([*newest, *self._recent]))[:_RECENT]
            self._modified = []
        self.seen_at = now

    def _check(self, path: str, now: float, in_turn: bool = False) -> None:
        try:
            status = os.stat(path or "/")
        except OSError:
            self._forget(path)
            return
        if self._turns.get(path) != status.st_mtime:
            self._turns[path] = status.st_mtime
            self._modified.append(path)
        if in_turn:
            self._turns.move_to_end(path)
        if stat.S_ISDIR(status.st_mode):
            self._note(self._name(path), None)
            folder = self._folders.get(path)
            if folder is None or in_turn or self._is_outdated(folder, status.st_mtime, now):
                self._list(path, status.st_mtime, now)
        else:
            self._forget_contents(path)
            is_file = stat.S_ISREG(status.st_mode) and status.st_size
            wanted = is_file and self._is_wanted(path)
            self._note(self._name(path), f"{status.st_size} {status.st_mtime}" if wanted else None)

    @staticmethod
    def _is_outdated(folder: _Folder, modified: float, now: float) -> bool:
        rested = abs(now - folder.listed_at) >= len(folder.names) // _NAMES_PER_SECOND
        return modified != folder.modified and rested

    def _name(self, path: str) -> str:
        """A pattern that names one file is that file's name, however it is spelt."""
        return self._pattern if path == self._root else path

    def _is_wanted(self, path: str) -> bool:
        if path in self.signatures:
            return True
        return bool(self._wanted.match(path)) and (path == self._root or not NOT_DATA.search(path))

    def _list(self, path: str, modified: float, now: float) -> None:
        before, names = self._folders.get(path), set[str]()
        try:
            if path == self._root or (path.count("/") < self._depth and not os.path.islink(path)):
                names = set(os.listdir(path or "/"))
        except OSError:
            if path == self._root:  # one below it may be another user's, such as lost+found
                raise
        self._folders[path] = _Folder(names, modified, now)
        known = before.names if before else set()
        for name in known - names:
            self._forget(f"{path}/{name}")
        for name in names - known:
            self._check(f"{path}/{name}", now)

    def _forget(self, path: str) -> None:
        self._turns.pop(path, None)
        self._note(self._name(path), None)
        self._forget_contents(path)
        parent, _, name = path.rpartition("/")
        if parent in self._folders:  # so that it counts as new if it is listed again
            self._folders[parent].names.discard(name)

    def _forget_contents(self, path: str) -> None:
        if folder := self._folders.pop(path, None):
            for name in folder.names:
                self._forget(f"{path}/{name}")


def scan_of(pattern: str) -> Scan:
    return RemoteScan(pattern) if "://" in pattern else LocalScan(pattern)
