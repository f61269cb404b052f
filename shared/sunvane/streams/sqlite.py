"""The embedded log: topics, offsets and state in one SQLite file, one partition for each topic.

Messages are written as they are, which is quickest. Once read, they are sealed into compressed blocks.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import orjson

from sunvane.core.errors import InputError
from sunvane.messages.outgoing import Outgoing, check_size
from sunvane.streams import catalogue
from sunvane.streams.compression import block_of, records_in
from sunvane.streams.database import STATE_TABLE, Database, DatabaseRows
from sunvane.streams.log import LogError, Record
from sunvane.streams.sqlite_member import Share, SqliteMember

FORMAT = 2  # 1 had no blocks, no compressed state, and no offsets by slot
_BLOCK_BYTES = 128 << 10  # of messages, before compression
_MAX_POLL_RECORDS = 500
_TABLES = (
    STATE_TABLE,
    """CREATE TABLE IF NOT EXISTS messages (
        topic TEXT NOT NULL, position INTEGER NOT NULL, key TEXT, time REAL NOT NULL,
        value BLOB NOT NULL, UNIQUE (topic, position)
    )""",
    # Kept apart from the messages, so that offsets go on counting after retention empties a topic.
    "CREATE TABLE IF NOT EXISTS ends (topic TEXT PRIMARY KEY, position INTEGER NOT NULL)",
    """CREATE TABLE IF NOT EXISTS offsets (
        owner TEXT NOT NULL, topic TEXT NOT NULL, position INTEGER NOT NULL, UNIQUE (owner, topic)
    )""",
    "CREATE TABLE IF NOT EXISTS epochs (owner TEXT PRIMARY KEY, epoch INTEGER NOT NULL)",
)
# `position` is that of a block's last message, and `time` that of its newest.
_BLOCK_TABLE = """CREATE TABLE IF NOT EXISTS blocks (
    topic TEXT NOT NULL, position INTEGER NOT NULL, time REAL NOT NULL, data BLOB NOT NULL,
    UNIQUE (topic, position)
)"""
# A JSON list, while a group's slots differ. `offsets` then has the lowest of them.
_SLOT_TABLE = """CREATE TABLE IF NOT EXISTS slot_offsets (
    owner TEXT NOT NULL, topic TEXT NOT NULL, positions BLOB NOT NULL, UNIQUE (owner, topic)
)"""


class SqliteLog:
    ready = True

    def __init__(self, path: Path, share: Share | None = None) -> None:
        """With a `share`, its members handle only those keys, and leave the rest to other processes."""
        path.parent.mkdir(parents=True, exist_ok=True)
        self.db, self._share = Database(path), share
        self._members: list[SqliteMember] = []
        if (version := self._version()) > FORMAT:
            raise InputError(
                f"{path}: log format {version} is from a later Sunvane; this one reads {FORMAT}"
            )
        self.db.query("PRAGMA journal_mode = WAL")
        self.db.query("PRAGMA synchronous = FULL")  # a commit survives a power cut too
        self.db.query(f"PRAGMA journal_size_limit = {64 << 20}")
        if not version:
            with self.db.transaction():
                for table in _TABLES:
                    self.db.query(table)
                self.upgrade()
        self.db.open_reader()

    def _version(self) -> int:
        return int(self.db.query("PRAGMA user_version")[0][0])

    def upgrade(self) -> None:
        """Take the newest format, inside the caller's transaction. Older rows stay readable.

        Reading and publishing need no upgrade, so `backup` and `status` leave an old log as it is.
        """
        self.db.query(_BLOCK_TABLE)
        self.db.query(_SLOT_TABLE)
        if self._version() < FORMAT:
            self.db.query(f"PRAGMA user_version = {FORMAT}")

    def publish(self, messages: Sequence[Outgoing]) -> None:
        with self.db.transaction():
            self.append(messages)

    def append(self, messages: Sequence[Outgoing]) -> None:
        """Add messages inside the caller's transaction."""
        ends, now, rows = self.ends(), time.time(), list[tuple[object, ...]]()
        for message in messages:
            check_size(message)
            topic, key, value = message
            position = ends.get(topic, 0)
            # Rising times keep the order of messages that go to different topics.
            rows.append((topic, position, key, now + 1e-6 * len(rows), value))
            ends[topic] = position + 1
        self.db.many("INSERT INTO messages VALUES (?, ?, ?, ?, ?)", rows)
        touched = {message.topic for message in messages}
        self.db.many("INSERT OR REPLACE INTO ends VALUES (?, ?)", [(t, ends[t]) for t in touched])

    def ends(self) -> dict[str, int]:
        # As one row, since Python's sqlite3 waits for the GIL after each.
        [(ends,)] = self.db.select("SELECT json_group_object(topic, position) FROM ends")
        return dict(orjson.loads(ends))

    def written(self, topic: str) -> int:
        return self.ends().get(topic, 0)

    def fetch(self, topic: str, start: int) -> list[Record]:
        records = self._unsealed(topic, start)
        # A topic's last message is never sealed, so blocks matter only if there is a gap before it.
        if not records or records[0].offset == start or self._version() < FORMAT:
            return records
        blocks = self.db.select(
            "SELECT position, data FROM blocks WHERE topic = ? AND position >= ? "
            "AND position < ? ORDER BY position LIMIT 1",
            topic,
            start,
            records[0].offset,
        )
        for last, data in blocks:
            try:
                return [record for record in records_in(data, topic) if record.offset >= start]
            except ValueError as error:
                raise LogError(
                    f"{self.db.path}: {topic} up to offset {last}: {error}; restore a backup"
                ) from None
        return records

    def _unsealed(self, topic: str, start: int) -> list[Record]:
        rows = self.db.select(
            "SELECT position, key, value, time FROM messages "
            "WHERE topic = ? AND position >= ? ORDER BY position LIMIT ?",
            topic,
            start,
            _MAX_POLL_RECORDS,
        )
        return [Record(topic, 0, *row) for row in rows]

    def join(
        self, group: str, topics: Sequence[str], max_poll_interval: float = 300
    ) -> SqliteMember:
        self._members.append(SqliteMember(self, group, topics, self._share))
        return self._members[-1]

    def table(self, group: str) -> DatabaseRows:
        return DatabaseRows(self.db, group, compress=True)

    def read(self, topic: str, follow: bool = False, last: int | None = None) -> Iterator[Record]:
        start = 0 if last is None else self.ends().get(topic, 0) - last
        while (records := self.fetch(topic, start)) or follow:
            yield from records
            if records:
                start = records[-1].offset + 1
            else:
                time.sleep(0.2)

    def trim(self, retention: int, now: float) -> None:
        """Delete old messages and seal the rest, but none that a group of this process has yet to read."""
        with self.db.transaction():
            self.upgrade()
        groups = [(member.topics, member.committed()) for member in self._members]
        for topic, end in self.ends().items():
            readers = [offsets.get(topic, 0) for topics, offsets in groups if topic in topics]
            oldest = now - catalogue.retention(topic, retention)
            self._delete(topic, read := min([*readers, end]), oldest)
            while self._seal(topic, min(read, end - 1)):
                pass

    def _delete(self, topic: str, before: int, oldest: float) -> None:
        """A block goes whole, once its newest message is too old."""
        with self.db.transaction():
            for table in ("blocks", "messages"):
                kept = self.db.query(
                    f"SELECT position FROM {table} WHERE topic = ? AND (time >= ? OR position >= ?) "
                    "ORDER BY position LIMIT 1",
                    topic,
                    oldest,
                    before,
                )
                sql = f"DELETE FROM {table} WHERE topic = ? AND position < ?"
                self.db.query(sql, topic, kept[0][0] if kept else before)
                if kept:
                    return

    def _seal(self, topic: str, before: int) -> bool:
        """Move the oldest messages into blocks, in one transaction. Say whether any was full."""
        blocks, block, size = [], list[Record](), 0
        for record in self._unsealed(topic, 0):
            if record.offset >= before:
                break
            block.append(record)
            if (size := size + len(record.value)) >= _BLOCK_BYTES or len(
                block
            ) == _MAX_POLL_RECORDS:
                blocks.append((topic, record.offset, max(r.time for r in block), block_of(block)))
                block, size = [], 0
        if blocks:
            with self.db.transaction():
                sql = "DELETE FROM messages WHERE topic = ? AND position <= ?"
                self.db.query(sql, topic, blocks[-1][1])
                self.db.many("INSERT INTO blocks VALUES (?, ?, ?, ?)", blocks)
        return bool(blocks)

    def forget(self, group: str) -> None:
        with self.db.transaction():
            self.upgrade()
            for table in ("state", "offsets", "slot_offsets"):
                self.db.query(f"DELETE FROM {table} WHERE owner = ?", group)

    def close(self) -> None:
        self.db.close()
