"""The log interface on a Kafka cluster."""

import logging
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from kafka import KafkaConsumer, TopicPartition
from sunvane.config import Config
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import StateStore
from sunvane.streams.kafka.admin import forget_group, require_topics
from sunvane.streams.kafka.changelog import Changelog
from sunvane.streams.kafka.cluster import Cluster, offsets_of
from sunvane.streams.kafka.member import KafkaMember
from sunvane.streams.kafka.writer import TransactionalWriter, producer_record
from sunvane.streams.log import LogError, Record

logger = logging.getLogger(__name__)


class KafkaLog:
    """Connects when first used, so that a service can start before its broker."""

    def __init__(self, config: Config, table_partitions: range | None = None) -> None:
        """With `table_partitions`, a `table` holds only the keys of those."""
        self.cluster = Cluster(config)
        self._table_partitions = table_partitions or range(config.kafka.partitions)
        self._writer, self._write_lock = TransactionalWriter(self.cluster), threading.Lock()
        self._offset_reader: KafkaConsumer | None = None
        self._offset_lock = threading.Lock()
        self._topics_checked = False
        self._members: list[KafkaMember] = []
        self._tables: dict[str, Changelog] = {}
        self._lagging_tables: set[str] = set()
        self._followers: list[threading.Thread] = []
        self._closing = threading.Event()

    @contextmanager
    def _holding(self, lock: threading.Lock, seconds: float) -> Iterator[None]:
        if not lock.acquire(timeout=seconds):
            raise LogError(f"Kafka at {self.cluster.settings.servers} does not keep up")
        try:
            with self.cluster.translating_errors():
                yield
        finally:
            lock.release()

    def publish(self, messages: Sequence[Outgoing]) -> None:
        writes = [producer_record(self.cluster, message) for message in messages]
        with self._holding(self._write_lock, self.cluster.timeout):
            self._require_topics()
            self._writer.write(writes)

    def _require_topics(self) -> None:
        if not self._topics_checked:
            require_topics(self.cluster)
            self._topics_checked = True

    def written(self, topic: str) -> int:
        self._require_topics()
        partitions = range(self.cluster.settings.partitions)
        return sum(self._end_offsets(self.cluster.topic_partitions(topic, partitions)).values())

    def _end_offsets(self, wanted: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        """The log end offsets, which include open transactions."""
        if not wanted:
            return {}
        with self._holding(self._offset_lock, 4):
            reader = self._offset_reader or self.cluster.consumer(
                isolation_level="read_uncommitted"
            )
            self._offset_reader = reader
            try:
                if not set(wanted) <= reader.assignment():
                    reader.assign([*reader.assignment(), *wanted])  # keeps their metadata
                    reader.topics()
                return offsets_of(reader.end_offsets, wanted)
            except Exception:
                # After an outage of all brokers, a client that never polls may time out for good.
                self._offset_reader = None
                with suppress(Exception):
                    reader.close(timeout_ms=500)
                raise

    def join(
        self, group: str, topics: Sequence[str], max_poll_interval: float = 300
    ) -> KafkaMember:
        self._members.append(
            KafkaMember(self.cluster, group, topics, max_poll_interval, self._end_offsets)
        )
        return self._members[-1]

    @property
    def ready(self) -> bool:
        return not self._lagging_tables

    def table(self, group: str) -> StateStore:
        if group not in self._tables:
            self._tables[group] = Changelog(self.cluster, group)
            self._lagging_tables.add(group)
            self._followers.append(threading.Thread(target=self._follow, args=[group], daemon=True))
            self._followers[-1].start()
        return self._tables[group].rows

    def _follow(self, group: str) -> None:
        changelog, partitions = self._tables[group], self._table_partitions
        while not self._closing.is_set():
            try:
                require_topics(self.cluster, group)
                end_offsets = self._end_offsets(
                    self.cluster.topic_partitions(changelog.topic, partitions)
                )
                ends = {tp.partition: end for tp, end in end_offsets.items()}
                while not self._closing.is_set():
                    with self.cluster.translating_errors():
                        if changelog.catch_up(ends, 0.2):
                            self._lagging_tables.discard(group)
            except Exception as error:  # readiness reports it, and the group's own member stops
                self._lagging_tables.add(group)
                logger.warning("the view of %s: %s", group, error)
                changelog.stop_reading()
                self._closing.wait(2)

    def read(self, topic: str, follow: bool = False, last: int | None = None) -> Iterator[Record]:
        cluster = self.cluster
        with cluster.translating_errors(), closing(cluster.consumer()) as consumer:
            partitions = consumer.partitions_for_topic(cluster.name(topic))
            if not partitions:
                raise LogError(f"no topic {cluster.name(topic)}; run `sunvane topics create`")
            ends = self._end_offsets(cluster.topic_partitions(topic, partitions))
            consumer.assign(list(ends))
            for tp, start in offsets_of(consumer.beginning_offsets, ends).items():
                # Each record may be followed by its transaction's marker, which takes an offset.
                consumer.seek(tp, start if last is None else max(start, ends[tp] - 2 * last))
            while follow or any(consumer.position(tp) < end for tp, end in ends.items()):
                for messages in consumer.poll(200 if follow else 20).values():
                    yield from map(cluster.record, messages)

    def forget(self, group: str) -> None:
        forget_group(self.cluster, group)

    def close(self) -> None:
        self._closing.set()
        for thread in self._followers:
            thread.join(2)
        for member in self._members:
            member.close()
        for table in self._tables.values():
            table.close()
        self._writer.close()
        if self._offset_reader:
            self._offset_reader.close(timeout_ms=1000)
