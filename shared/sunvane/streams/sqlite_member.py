"""A member of a group on the embedded log. It handles every key, or a share of them.

Each key falls in one of a fixed number of slots, and a group has an offset for each slot. So the
number of shares may change from one start to the next, whatever each had got through.
"""

import time
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import orjson

from sunvane.messages.outgoing import Outgoing
from sunvane.streams.log import Changes, FencedError, PartitionId, Record

if TYPE_CHECKING:
    from sunvane.streams.sqlite import SqliteLog

SLOTS = 240  # most numbers of cores divide it
_POLL_PAUSE = 0.02  # seconds
_SKIP_EVERY = 1.0  # seconds between commits that only pass over other shares' records


def slot_of(key: str | None) -> int:
    """Offsets are stored by it, so it must never change."""
    return zlib.crc32((key or "").encode()) % SLOTS


class Share(NamedTuple):
    """The slots that leave `number` when divided by `of`."""

    number: int = 0
    of: int = 1


class SqliteMember:
    """The newest member for all keys fences the one before. Any member is fenced once another has
    moved its offsets.
    """

    ready = True

    def __init__(
        self, log: "SqliteLog", group: str, topics: Sequence[str], share: Share | None
    ) -> None:
        self._log, self._group, self.topics = log, group, topics
        self._share = share or Share()
        self._slots = slice(self._share.number, None, self._share.of)
        self.rows = log.table(group)
        self._epoch: int | None = None
        with log.db.transaction():
            log.upgrade()
            if share is None:
                self._epoch = self._newest_epoch() + 1
                log.db.query("INSERT OR REPLACE INTO epochs VALUES (?, ?)", group, self._epoch)
        self.generation, self._skipped_at = 0, -_SKIP_EVERY
        self._go_to_committed()

    def _go_to_committed(self) -> None:
        self._committed = self._stored_offsets()
        self._reached = {t: min(by_slot[self._slots]) for t, by_slot in self._committed.items()}
        self._positions = dict(self._reached)
        self._returned: dict[str, int] = {}  # the offset after the last record that `poll` gave

    def _stored_offsets(self) -> dict[str, list[int]]:
        """For each topic, by slot."""
        rows = self._log.db.select(
            "SELECT topic, position, positions FROM offsets "
            "LEFT JOIN slot_offsets USING (owner, topic) WHERE owner = ?",
            self._group,
        )
        return {topic: [0] * SLOTS for topic in self.topics} | {
            topic: orjson.loads(by_slot) if by_slot else [position] * SLOTS
            for topic, position, by_slot in rows
        }

    def _newest_epoch(self) -> int:
        rows = self._log.db.select("SELECT epoch FROM epochs WHERE owner = ?", self._group)
        return int(rows[0][0]) if rows else 0

    def _is_newest(self) -> bool:
        return self._epoch is None or self._newest_epoch() == self._epoch

    def owns(self, key: str) -> bool:
        return slot_of(key) % self._share.of == self._share.number and self._is_newest()

    def committed(self) -> dict[str, int]:
        """For each topic, the offset that the whole group has reached."""
        sql = "SELECT topic, position FROM offsets WHERE owner = ?"
        return dict(self._log.db.select(sql, self._group))

    def poll(self, timeout: float, paused: Collection[PartitionId] = ()) -> list[Record]:
        deadline = time.monotonic() + timeout
        while True:
            unread = self.unread() - {*paused}  # one query, where most topics have nothing new
            if records := [r for t in self.topics if (t, 0) in unread for r in self._next(t)]:
                return records
            if time.monotonic() > self._skipped_at + _SKIP_EVERY and self._new_offsets({}):
                self.commit([], {}, {})
                self._skipped_at = time.monotonic()
            if time.monotonic() >= deadline:
                return []
            time.sleep(_POLL_PAUSE)

    def _next(self, topic: str) -> list[Record]:
        """The next of a topic's records that are this member's, and not yet handled."""
        committed, (number, of) = self._committed[topic], self._share
        while fetched := self._log.fetch(topic, self._positions[topic]):
            self._positions[topic] = fetched[-1].offset + 1
            if records := [
                record
                for record in fetched
                if (slot := slot_of(record.key)) % of == number and record.offset >= committed[slot]
            ]:
                self._returned[topic] = records[-1].offset + 1
                return records
        return []

    def unread(self) -> set[PartitionId]:
        ends = self._log.ends()
        return {(t, 0) for t in self.topics if self._positions[t] < ends.get(t, 0)}

    def _new_offsets(self, offsets: Mapping[PartitionId, int]) -> dict[str, int]:
        """Once all that `poll` gave is handled, the records that it passed over are done with too."""
        new = {topic: offset for (topic, _), offset in offsets.items()}
        for topic, position in self._positions.items():
            if self._returned.get(topic, 0) <= new.get(topic, self._reached[topic]) < position:
                new[topic] = position
        return new

    def commit(
        self, outputs: Sequence[Outgoing], changes: Changes, offsets: Mapping[PartitionId, int]
    ) -> None:
        db, slots, reached = self._log.db, self._slots, self._new_offsets(offsets)
        rows = self.rows.encode(changes)  # before the lock, which all processes share
        with db.transaction():
            stored = self._stored_offsets()
            moved = any(stored[t][slots] != self._committed[t][slots] for t in self.topics)
            if moved or not self._is_newest():
                raise FencedError(f"another process took over the group {self._group}")
            self._log.append(outputs)
            self.rows.write_encoded(rows)
            for topic, offset in reached.items():
                by_slot = stored[topic]
                by_slot[slots] = [offset if offset > old else old for old in by_slot[slots]]
                self._store_offsets(topic, by_slot)
        self._committed = stored
        self._reached |= reached

    def _store_offsets(self, topic: str, by_slot: list[int]) -> None:
        db, name, lowest = self._log.db, (self._group, topic), min(by_slot)
        db.query("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)", *name, lowest)
        if by_slot.count(lowest) == SLOTS:
            db.query("DELETE FROM slot_offsets WHERE owner = ? AND topic = ?", *name)
        else:
            sql = "INSERT OR REPLACE INTO slot_offsets VALUES (?, ?, ?)"
            db.query(sql, *name, orjson.dumps(by_slot))

    def rewind(self) -> None:
        self.generation += 1
        self._go_to_committed()

    def lag(self) -> dict[str, int]:
        ends, committed = self._log.ends(), self.committed()
        return {topic: ends.get(topic, 0) - committed.get(topic, 0) for topic in self.topics}

    def close(self) -> None:
        """The next member to join takes over. Retention no longer waits for this one."""
        self.topics = ()
