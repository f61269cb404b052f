"""The embedded log: topics, offsets and state in one SQLite file, one partition for each topic."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from sunvane.core.errors import InputError
from sunvane.messages.outgoing import Outgoing, check_size
from sunvane.streams import catalogue
from sunvane.streams.database import STATE_TABLE, Database, DatabaseRows
from sunvane.streams.log import Changes, FencedError, PartitionId, Record

FORMAT = 1
_MAX_POLL_RECORDS = 500
_POLL_PAUSE = 0.02  # seconds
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


class SqliteLog:
    ready = True

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.db = Database(path)
        self._members: list[SqliteMember] = []
        [(version,)] = self.db.query("PRAGMA user_version")
        if version not in (0, FORMAT):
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
        return dict(self.db.query("SELECT topic, position FROM ends"))

    def written(self, topic: str) -> int:
        return self.ends().get(topic, 0)

    def fetch(self, topic: str, start: int) -> list[Record]:
        rows = self.db.query(
            "SELECT position, key, value, time FROM messages "
            "WHERE topic = ? AND position >= ? ORDER BY position LIMIT ?",
            topic,
            start,
            _MAX_POLL_RECORDS,
        )
        return [Record(topic, 0, *row) for row in rows]

    def join(
        self, group: str, topics: Sequence[str], max_poll_interval: float = 300
    ) -> "SqliteMember":
        self._members.append(SqliteMember(self, group, topics))
        return self._members[-1]

    def table(self, group: str) -> DatabaseRows:
        return DatabaseRows(self.db, group)

    def read(self, topic: str, follow: bool = False, last: int | None = None) -> Iterator[Record]:
        start = 0 if last is None else self.ends().get(topic, 0) - last
        while (records := self.fetch(topic, start)) or follow:
            yield from records
            if records:
                start = records[-1].offset + 1
            else:
                time.sleep(0.2)

    def trim(self, retention: int, now: float) -> None:
        """Delete old messages, but none that a group of this process has yet to read."""
        for topic, end in self.ends().items():
            unread = [m.committed().get(topic, 0) for m in self._members if topic in m.topics]
            retained = self.db.query(
                "SELECT position FROM messages WHERE topic = ? AND time >= ? ORDER BY position LIMIT 1",
                topic,
                now - catalogue.retention(topic, retention),
            )
            keep_from = min([*unread, retained[0][0] if retained else end])
            self.db.query("DELETE FROM messages WHERE topic = ? AND position < ?", topic, keep_from)

    def forget(self, group: str) -> None:
        with self.db.transaction():
            for table in ("state", "offsets"):
                self.db.query(f"DELETE FROM {table} WHERE owner = ?", group)

    def close(self) -> None:
        self.db.close()


class SqliteMember:
    """The newest member of a group owns all its topics, and fences the one before."""

    ready = True

    def __init__(self, log: SqliteLog, group: str, topics: Sequence[str]) -> None:
        self._log, self._group, self.topics = log, group, topics
        self.rows = log.table(group)
        self.generation = 0
        with log.db.transaction():
            self._epoch = self._newest_epoch() + 1
            log.db.query("INSERT OR REPLACE INTO epochs VALUES (?, ?)", group, self._epoch)
        self._positions = self.committed()

    def _newest_epoch(self) -> int:
        rows = self._log.db.query("SELECT epoch FROM epochs WHERE owner = ?", self._group)
        return int(rows[0][0]) if rows else 0

    def owns(self, key: str) -> bool:
        return self._newest_epoch() == self._epoch

    def committed(self) -> dict[str, int]:
        sql = "SELECT topic, position FROM offsets WHERE owner = ?"
        return dict(self._log.db.query(sql, self._group))

    def poll(self, timeout: float, paused: Collection[PartitionId] = ()) -> list[Record]:
        deadline = time.monotonic() + timeout
        while True:
            records: list[Record] = []
            for topic in self.topics:
                if (topic, 0) not in paused and (
                    new := self._log.fetch(topic, self._positions.get(topic, 0))
                ):
                    self._positions[topic] = new[-1].offset + 1
                    records += new
            if records or time.monotonic() >= deadline:
                return records
            time.sleep(_POLL_PAUSE)

    def unread(self) -> set[PartitionId]:
        ends = self._log.ends()
        return {(t, 0) for t in self.topics if self._positions.get(t, 0) < ends.get(t, 0)}

    def commit(
        self, outputs: Sequence[Outgoing], changes: Changes, offsets: Mapping[PartitionId, int]
    ) -> None:
        with self._log.db.transaction():
            if self._newest_epoch() != self._epoch:
                raise FencedError(f"another process took over the group {self._group}")
            self._log.append(outputs)
            self.rows.write(changes)
            self._log.db.many(
                "INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)",
                [(self._group, topic, offset) for (topic, _), offset in offsets.items()],
            )

    def rewind(self) -> None:
        self.generation += 1
        self._positions = self.committed()

    def lag(self) -> dict[str, int]:
        ends, committed = self._log.ends(), self.committed()
        return {topic: ends.get(topic, 0) - committed.get(topic, 0) for topic in self.topics}

    def close(self) -> None:
        """The next member to join takes over. Retention no longer waits for this one."""
        self.topics = ()
