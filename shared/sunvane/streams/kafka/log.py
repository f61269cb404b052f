"""The log interface on a Kafka cluster."""

import logging
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager

from kafka import KafkaConsumer, TopicPartition
from sunvane.config import Config
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import StateStore
from sunvane.streams.kafka.admin import forget_group, require_topics
from sunvane.streams.kafka.changelog import Changelog
from sunvane.streams.kafka.cluster import Cluster, offsets_of
from sunvane.streams.kafka.member import KafkaMember
from sunvane.streams.kafka.writer import Writer, addressed
from sunvane.streams.log import LogError, Record

logger = logging.getLogger(__name__)


class KafkaLog:
    """Connects when first used, so that a service can start before its broker."""

    def __init__(self, config: Config) -> None:
        self.cluster = Cluster(config)
        self._writer, self._writing = Writer(self.cluster), threading.Lock()
        self._asker: KafkaConsumer | None = None
        self._asking = threading.Lock()
        self._checked = False
        self._members: list[KafkaMember] = []
        self._tables: dict[str, Changelog] = {}
        self._behind: set[str] = set()
        self._followers: list[threading.Thread] = []
        self._closing = threading.Event()

    @contextmanager
    def _turn(self, lock: threading.Lock, seconds: float) -> Iterator[None]:
        if not lock.acquire(timeout=seconds):
            raise LogError(f"Kafka at {self.cluster.settings.servers} does not keep up")
        try:
            with self.cluster.reaching():
                yield
        finally:
            lock.release()

    def publish(self, messages: Sequence[Outgoing]) -> None:
        writes = [addressed(self.cluster, message) for message in messages]
        with self._turn(self._writing, self.cluster.timeout):
            self._require_topics()
            self._writer.write(writes)

    def _require_topics(self) -> None:
        if not self._checked:
            require_topics(self.cluster)
            self._checked = True

    def written(self, topic: str) -> int:
        self._require_topics()
        numbers = range(self.cluster.settings.partitions)
        return sum(self._ends([self.cluster.place(topic, number) for number in numbers]).values())

    def _ends(self, places: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        """Where each partition ends, open transactions included."""
        if not places:
            return {}
        with self._turn(self._asking, 4):
            self._asker = self._asker or self.cluster.consumer(isolation_level="read_uncommitted")
            if not set(places) <= self._asker.assignment():
                self._asker.assign([*self._asker.assignment(), *places])  # keeps their metadata
                self._asker.topics()
            return offsets_of(self._asker.end_offsets, places)

    def join(
        self, group: str, topics: Sequence[str], max_poll_interval: float = 300
    ) -> KafkaMember:
        self._members.append(
            KafkaMember(self.cluster, group, topics, max_poll_interval, self._ends)
        )
        return self._members[-1]

    @property
    def ready(self) -> bool:
        return not self._behind

    def table(self, group: str) -> StateStore:
        if group not in self._tables:
            self._tables[group] = Changelog(self.cluster, group)
            self._behind.add(group)
            self._followers.append(threading.Thread(target=self._follow, args=[group], daemon=True))
            self._followers[-1].start()
        return self._tables[group].rows

    def _follow(self, group: str) -> None:
        state, numbers = self._tables[group], range(self.cluster.settings.partitions)
        while not self._closing.is_set():
            try:
                require_topics(self.cluster, group)
                found = self._ends([self.cluster.place(state.topic, n) for n in numbers])
                ends = {place.partition: end for place, end in found.items()}
                while not self._closing.is_set():
                    with self.cluster.reaching():
                        if state.catch_up(ends, 0.2):
                            self._behind.discard(group)
            except Exception as error:  # readiness reports it, and the group's own member stops
                self._behind.add(group)
                logger.warning("the view of %s: %s", group, error)
                state.stop_reading()
                self._closing.wait(2)

    def read(self, topic: str, follow: bool = False, last: int | None = None) -> Iterator[Record]:
        cluster = self.cluster
        with cluster.reaching(), closing(cluster.consumer()) as consumer:
            numbers = consumer.partitions_for_topic(cluster.name(topic))
            if not numbers:
                raise LogError(f"no topic {cluster.name(topic)}; run `sunvane topics create`")
            ends = self._ends([cluster.place(topic, number) for number in numbers])
            consumer.assign(list(ends))
            for place, start in offsets_of(consumer.beginning_offsets, ends).items():
                # Each record may be followed by its transaction's marker, which takes an offset.
                consumer.seek(place, start if last is None else max(start, ends[place] - 2 * last))
            while follow or any(consumer.position(place) < end for place, end in ends.items()):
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
        if self._asker:
            self._asker.close(timeout_ms=1000)
