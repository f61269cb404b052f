"""A SQLite file shared by threads, and state rows kept in one."""

import sqlite3
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

from sunvane.streams.compression import row_of, stored_row
from sunvane.streams.log import Changes, LogError

STATE_TABLE = """
CREATE TABLE IF NOT EXISTS state (
    owner TEXT NOT NULL, key TEXT NOT NULL, name TEXT NOT NULL, value BLOB NOT NULL,
    UNIQUE (owner, key, name)
)"""


EncodedRow = tuple[str, str, str, bytes | None]  # owner, key, name and value


class Database:
    def __init__(self, path: Path | str) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._reader: Database | None = None
        self._writing_thread: int | None = None
        with self._locked():
            self._db = sqlite3.connect(
                path, timeout=30, isolation_level=None, check_same_thread=False
            )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                raise LogError(f"{self.path}: {error}") from error

    def open_reader(self) -> None:
        """In WAL mode: from now on, `select` does not wait for another thread's transaction."""
        self._reader = Database(self.path)

    def query(self, sql: str, *values: object) -> list[Any]:
        try:  # not by `_locked`, which takes as long as a small query
            with self._lock:
                return self._db.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise LogError(f"{self.path}: {error}") from error

    def select(self, sql: str, *values: object) -> list[Any]:
        """A query that only reads. It sees what this thread's transaction has written."""
        if self._reader is None or self._writing_thread == threading.get_ident():
            return self.query(sql, *values)
        return self._reader.query(sql, *values)

    def many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        with self._locked():
            self._db.executemany(sql, rows)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._locked():
            self._db.execute("BEGIN IMMEDIATE")
            try:
                self._writing_thread = threading.get_ident()
                yield
                self._db.execute("COMMIT")
            finally:
                self._writing_thread = None
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        with self._locked():
            self._db.close()


class DatabaseRows:
    """One group's rows in a database's state table."""

    _RANGE = "FROM state WHERE owner = ? AND key = ? AND name >= ? AND name < ? ORDER BY name"

    def __init__(self, db: Database, owner: str, compress: bool = False) -> None:
        self._db, self._owner, self._compress = db, owner, compress

    def get(self, key: str, name: str) -> bytes | None:
        sql = "SELECT value FROM state WHERE owner = ? AND key = ? AND name = ?"
        rows = self._db.select(sql, self._owner, key, name)
        return row_of(rows[0][0]) if rows else None

    def get_many(self, keys: Collection[str], name: str) -> dict[str, bytes]:
        # One result row, since Python's sqlite3 waits for the GIL after each, and the services hold it.
        [(values,)] = self._db.select(
            "SELECT json_group_object(key, hex(value)) FROM state "
            "WHERE owner = ? AND name = ? AND key IN (SELECT value FROM json_each(?))",
            self._owner,
            name,
            orjson.dumps(list(keys)).decode(),
        )
        rows = {}
        for key, value in orjson.loads(values).items():
            try:
                rows[key] = row_of(bytes.fromhex(value))
            except ValueError:
                rows[key] = b""
        return rows

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        rows = self._db.select(f"SELECT name, value {self._RANGE}", self._owner, key, start, stop)
        return [(name, row_of(value)) for name, value in rows]

    def names(self, key: str, start: str, stop: str) -> list[str]:
        rows = self._db.select(f"SELECT name {self._RANGE}", self._owner, key, start, stop)
        return [name for (name,) in rows]

    def write(self, changes: Changes) -> None:
        """Apply changes inside the caller's transaction."""
        self.write_encoded(self.encode(changes))

    def encode(self, changes: Changes) -> list[EncodedRow]:
        return [
            (self._owner, key, name, stored_row(value) if value and self._compress else value)
            for key, by_name in changes.items()
            for name, value in by_name.items()
        ]

    def write_encoded(self, rows: list[EncodedRow]) -> None:
        self._db.many(
            "INSERT INTO state VALUES (?, ?, ?, ?) "
            "ON CONFLICT (owner, key, name) DO UPDATE SET value = excluded.value",
            [row for row in rows if row[3] is not None],
        )
        self._db.many(
            "DELETE FROM state WHERE owner = ? AND key = ? AND name = ?",
            [row[:3] for row in rows if row[3] is None],
        )
