"""A group's state: a compacted changelog topic, and a local copy of some of its partitions."""

import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

from kafka import KafkaConsumer
from sunvane.core.errors import InputError
from sunvane.messages import topics
from sunvane.streams.database import STATE_TABLE, Database, DatabaseRows
from sunvane.streams.kafka.cluster import Cluster, position_of
from sunvane.streams.kafka.writer import ProducerRecord
from sunvane.streams.log import Changes


class Changelog:
    """A state row is keyed `KEY\\0ROW`. A record keyed by a topic's name holds an input offset."""

    def __init__(self, cluster: Cluster, group: str) -> None:
        self._cluster, self.topic = cluster, topics.STATE + group
        self._folder = tempfile.TemporaryDirectory(prefix="sunvane-state-")
        self._db = Database(Path(self._folder.name, "state.sqlite"))
        self._db.query("PRAGMA journal_mode = MEMORY")
        self._db.query("PRAGMA synchronous = OFF")  # Kafka has the durable copy
        self._db.query(STATE_TABLE)
        self.rows = DatabaseRows(self._db, group)
        self.offsets: dict[tuple[str, int], int] = {}  # of the group's inputs
        self._applied: dict[int, int] = {}
        self._reader: KafkaConsumer | None = None

    def records(self, changes: Changes) -> Iterator[ProducerRecord]:
        for key, rows in changes.items():
            for name, value in rows.items():
                yield ProducerRecord(
                    self.topic, self._cluster.partition(key), f"{key}\0{name}".encode(), value
                )

    def offset_record(self, topic: str, partition: int, offset: int) -> ProducerRecord:
        return ProducerRecord(self.topic, partition, topic.encode(), b"%d" % offset)

    def apply(self, changes: Changes, positions: dict[int, int]) -> None:
        """Apply committed changes, after which the changelog's partitions are at `positions`."""
        with self._db.transaction():
            self.rows.write(changes)
        self._applied.update(positions)

    def keep_only(self, partitions: Collection[int]) -> None:
        """Drop every other partition's rows."""
        self.stop_reading()
        for (key,) in self._db.query("SELECT DISTINCT key FROM state"):
            if self._cluster.partition(key) not in partitions:
                self._db.query("DELETE FROM state WHERE key = ?", key)
        self._applied = {p: offset for p, offset in self._applied.items() if p in partitions}
        self.offsets = {tp: n for tp, n in self.offsets.items() if tp[1] in partitions}

    def catch_up(self, ends: dict[int, int], timeout: float = 0.1) -> bool:
        """Poll once, and say whether each partition has reached its end offset.

        This goes by positions, since a partition may end in transaction markers or aborted records.
        """
        topic_partitions = {p: self._cluster.topic_partition(self.topic, p) for p in ends}
        if self._reader is None:
            self._reader = self._cluster.consumer(max_poll_records=5000)
            self._reader.assign(list(topic_partitions.values()))
            for partition, offset in self._applied.items():
                self._reader.seek(topic_partitions[partition], offset)
        changes: defaultdict[str, dict[str, bytes | None]] = defaultdict(dict)
        for tp, messages in self._reader.poll(1000 * timeout).items():
            for message in messages:
                key, is_row, name = message.key.decode().partition("\0")
                if not is_row:
                    self.offsets[key, tp.partition] = int(message.value)
                elif self._cluster.partition(key) != tp.partition:
                    raise InputError(
                        f"{tp.topic} was written with another number of partitions; "
                        "see 'Sizing' in docs/operations.md"
                    )
                else:
                    changes[key][name] = message.value
        positions = {p: position_of(self._reader, tp) for p, tp in topic_partitions.items()}
        self.apply(changes, {p: offset for p, offset in positions.items() if offset is not None})
        return all(self._applied.get(partition, 0) >= end for partition, end in ends.items())

    def stop_reading(self) -> None:
        reader, self._reader = self._reader, None
        if reader:
            reader.close(timeout_ms=1000)

    def close(self) -> None:
        self.stop_reading()
        self._db.close()
        self._folder.cleanup()
