"""A folder, or any fsspec URL, in which a file appears whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

import fsspec
from boltons.fileutils import atomic_save  # type: ignore[import-untyped]
from fsspec.implementations.local import LocalFileSystem

from sunvane.core.errors import InputError

# These show an object only when it is whole. Servers for SFTP, FTP or SMB show a file as it grows.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "memory"}


def safe_name(text: str) -> str:
    """Users' text as one part of a path, distinct even where the file system ignores case."""
    return re.sub(r"[^a-z0-9_-]", lambda m: "".join(f"%{b:02X}" for b in m[0].encode()), text)


@contextmanager
def whole_file(path: Path, mode: int | None = None) -> Iterator[BinaryIO]:
    """Write a local file atomically. Without a `mode`, it keeps the permissions that it has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid4().hex}")  # listings leave out names that start with a dot
    try:
        with atomic_save(path, part_file=draft.name, file_perms=mode) as file:
            yield file
    finally:
        draft.unlink(missing_ok=True)  # `atomic_save` leaves it behind on a full disk


class Folder:
    def __init__(self, location: str) -> None:
        try:
            self._fs, self._root = fsspec.core.url_to_fs(location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{location}: {error}") from None
        self._local = isinstance(self._fs, LocalFileSystem)

    def __str__(self) -> str:
        return str(self._root if self._local else self._fs.unstrip_protocol(self._root))

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        # Each remote store has exceptions of its own, and callers retry on OSError alone.
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise OSError(f"{self}: {error}") from error

    def read(self, name: str) -> bytes | None:
        try:
            with self._translating_errors():
                return bytes(self._fs.cat_file(f"{self._root}/{name}"))
        except FileNotFoundError:
            return None

    def size(self, name: str) -> int:
        """In bytes; 0 if it is not there."""
        with suppress(FileNotFoundError), self._translating_errors():
            return int(self._fs.size(f"{self._root}/{name}"))
        return 0

    def write(self, name: str, data: bytes) -> None:
        if not self._local:
            with self._translating_errors():
                self._write_remote(f"{self._root}/{name}", data)
            return
        with whole_file(Path(self._root, name), 0o644) as file:
            file.write(data)

    def _write_remote(self, path: str, data: bytes) -> None:
        if self._fs.unstrip_protocol(path).partition("://")[0] in _OBJECT_STORES:
            self._fs.pipe_file(path, data)
            return
        parent = path.rpartition("/")[0]
        draft = f"{parent}/.{uuid4().hex}"
        self._fs.makedirs(parent, exist_ok=True)
        try:
            self._fs.pipe_file(draft, data)
            self._fs.mv(draft, path)
        except Exception:
            with suppress(Exception):
                self._fs.rm_file(draft)
            raise

    def deliver(self, name: str, data: bytes) -> None:
        """Write a file that is then recorded as delivered, so its name too must survive a power cut."""
        try:
            self.write(name, data)
        except OSError:
            self._fs.clear_instance_cache()  # or fsspec would hand out the broken connection again
            raise
        self.sync(name)

    def sync(self, name: str) -> None:
        """Make the name of a file that was just written survive a power cut, as its content does."""
        if self._local:
            with suppress(OSError):  # Windows and some network mounts cannot sync a folder
                folder = os.open(Path(self._root, name).parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError), self._translating_errors():
            self._fs.rm_file(f"{self._root}/{name}")

    def walk(self) -> list[str]:
        """Every finished file, by its path within the folder."""
        with self._translating_errors():
            paths = [path[len(self._root) + 1 :] for path in self._fs.find(self._root)]
        return sorted(name for name in paths if not name.rsplit("/", 1)[-1].startswith("."))

    def names(self, folder: str) -> list[str]:
        """The finished files in a folder, in order."""
        try:
            with self._translating_errors():
                path = f"{self._root}/{folder}"
                # One pass over a local folder may miss both a file that goes and its successor.
                paths = (
                    {*os.listdir(path), *os.listdir(path)}
                    if self._local
                    else self._fs.ls(path, detail=False)
                )
        except FileNotFoundError:
            return []
        return sorted(
            name for path in paths if not (name := path.rsplit("/", 1)[-1]).startswith(".")
        )
