"""One member of a consumer group."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka.coordinator.assignors.range import RangePartitionAssignor

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from sunvane.messages import topics as topic_names
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka.admin import require_topics
from sunvane.streams.kafka.changelog import Changelog
from sunvane.streams.kafka.cluster import Cluster, offsets_of, position_of
from sunvane.streams.kafka.writer import TransactionalWriter, producer_record
from sunvane.streams.log import Changes, FencedError, PartitionId, Record

logger = logging.getLogger(__name__)

_MIN_SESSION_TIMEOUT = 6  # seconds; a broker with default settings refuses less

EndOffsets = Callable[[Collection[TopicPartition]], dict[TopicPartition, int]]


class KafkaMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        cluster: Cluster,
        group: str,
        topics: Sequence[str],
        max_poll_interval: float,
        ends: EndOffsets,
    ) -> None:
        self._cluster, self._group, self._topics = cluster, group, topics
        self._max_poll_interval, self._end_offsets = max_poll_interval, ends
        self._stateful = not set(topics) <= {*topic_names.RAW, topic_names.RETRIES}
        self._changelog, self._writer = Changelog(cluster, group), TransactionalWriter(cluster)
        self._consumer: KafkaConsumer | None = None
        self.rows, self.generation, self.ready = self._changelog.rows, 0, False
        self._assigned: set[TopicPartition] | None = None
        self._partitions: set[int] = set()
        self._lost = False
        self._changelog_ends: dict[int, int] | None = None
        self._group_metadata: Any = None
        self._committed: dict[TopicPartition, int] = {}  # the next offset to handle
        self._polled: dict[TopicPartition, int] = {}

    # The client calls these three from within `poll`, on its own thread, so they must not block.

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        assert self._consumer
        # kafka-python 3.0 abandons a join that new metadata caused, if a poll times out during it.
        # There is no public way to ask for a rejoin, so its version is capped.
        self._consumer._coordinator.request_rejoin()
        self._assigned = None
        self._start_recovery()

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._lost = True
        self.on_partitions_revoked(lost)

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        assert self._consumer
        self._consumer.pause(*assigned)
        self._assigned, self._group_metadata = set(assigned), self._consumer.group_metadata()
        self._start_recovery()

    def _start_recovery(self) -> None:
        self.ready, self._changelog_ends = False, None
        self.generation += 1

    def owns(self, key: str) -> bool:
        return self.ready and self._cluster.partition(key) in self._partitions

    def _connected(self) -> KafkaConsumer:
        if self._consumer is None:
            cluster = self._cluster
            require_topics(cluster, self._group if self._stateful else None)
            self._consumer = cluster.consumer(
                group_id=cluster.name(self._group),
                # Gives a member the same partition partitions of every topic.
                partition_assignment_strategy=[RangePartitionAssignor],
                session_timeout_ms=1000 * max(cluster.timeout, _MIN_SESSION_TIMEOUT),
                heartbeat_interval_ms=min(3000, 100 * cluster.timeout),
                request_timeout_ms=1000 * max(cluster.timeout, _MIN_SESSION_TIMEOUT) + 5000,
                max_poll_records=500 if self._stateful else 10_000,
                max_poll_interval_ms=int(1000 * self._max_poll_interval),
            )
            self._consumer.subscribe([cluster.name(t) for t in self._topics], listener=self)
            self._consumer.topics()  # without metadata, the first assignment would be empty
        return self._consumer

    def poll(self, timeout: float, paused: Collection[PartitionId] = ()) -> list[Record]:
        with self._cluster.translating_errors():
            consumer = self._connected()
            if not self.ready:
                consumer.poll(0 if self._assigned is not None else 100)
                self._recover(consumer)
                return []
            to_pause = {self._cluster.topic_partition(*partition) for partition in paused}
            consumer.resume(*(consumer.paused() - to_pause))
            consumer.pause(*(to_pause & consumer.assignment()))
            batches = consumer.poll(1000 * timeout)
            if not self.ready:
                return []
            for tp, messages in batches.items():
                self._polled[tp] = messages[-1].offset + 1
            if not batches:
                self._skip_markers(consumer)
        return [self._cluster.record(message) for batch in batches.values() for message in batch]

    def unread(self) -> set[PartitionId]:
        consumer, ends = self._connected(), self._end_offsets(list(self._committed))
        with self._cluster.translating_errors():
            behind = [tp for tp, end in ends.items() if (position_of(consumer, tp) or 0) < end]
        return {(self._cluster.unprefixed(tp.topic), tp.partition) for tp in behind}

    def _skip_markers(self, consumer: KafkaConsumer) -> None:
        """Transaction markers and aborted records take offsets, but do not count as lag."""
        for tp, committed in self._committed.items():
            if self._polled.get(tp, 0) <= committed:
                self._committed[tp] = position_of(consumer, tp) or committed

    def _recover(self, consumer: KafkaConsumer) -> None:
        """Restore the committed offsets and state, a little at each call, so that polling goes on."""
        if self._assigned is None:
            return
        cluster, changelog = self._cluster, self._changelog
        if self._changelog_ends is None:
            # 1. Have the broker finish or abort our last transaction, if its outcome is unknown.
            self._writer.open()
            # In a rolling upgrade, one replica may get all of a new topic, so go by the first topic.
            first = cluster.name(self._topics[0])
            self._partitions = {tp.partition for tp in self._assigned if tp.topic == first}
            changelog.keep_only(() if self._lost else self._partitions)
            self._lost = False
            # 2. Get the committed offsets. This waits for any open transaction of the former owner.
            offsets = {tp: consumer.committed(tp, False, 5000) for tp in self._assigned}
            self._committed = {tp: offset for tp, offset in offsets.items() if offset is not None}
            # 3. Only now are the changelog's end offsets final.
            partitions = self._partitions if self._stateful else ()
            ends = self._end_offsets(cluster.topic_partitions(changelog.topic, partitions))
            self._changelog_ends = {tp.partition: end for tp, end in ends.items() if end}
        if self._changelog_ends and not changelog.catch_up(self._changelog_ends):
            return
        changelog.stop_reading()
        starts = offsets_of(consumer.beginning_offsets, self._assigned)
        for tp, start in starts.items():
            # Kafka forgets an idle group's offsets after a week, but the state has them too.
            saved = changelog.offsets.get((cluster.unprefixed(tp.topic), tp.partition), start)
            if self._committed.setdefault(tp, saved) < start:
                logger.warning("%s: retention removed unread records of %s", self._group, tp)
            consumer.seek(tp, max(self._committed[tp], start))
        self._polled, self.ready = {}, True
        logger.info("%s owns the partitions %s", self._group, sorted(self._partitions))

    def commit(
        self, outputs: Sequence[Outgoing], changes: Changes, offsets: Mapping[PartitionId, int]
    ) -> None:
        if not self.ready:
            raise FencedError(f"the group {self._group} is rebalancing")
        cluster, changelog = self._cluster, self._changelog
        rows = list(changelog.records(changes))
        # The broker fences by offset commits, so commit one for each partition whose state changes.
        first = (cluster.topic_partition(self._topics[0], row.partition or 0) for row in rows)
        commits = {tp: self._committed[tp] for tp in first}
        commits |= {cluster.topic_partition(*partition): n for partition, n in offsets.items()}
        if self._stateful:
            rows += [changelog.offset_record(*partition, n) for partition, n in offsets.items()]
        messages = [producer_record(cluster, message) for message in outputs]
        written = self._writer.write([*rows, *messages], commits, self._group_metadata)
        changelog.apply(
            changes, {w.partition or 0: n + 1 for w, n in zip(rows, written, strict=False)}
        )
        changelog.offsets.update(offsets)
        self._committed.update(commits)

    def rewind(self) -> None:
        self._start_recovery()
        if self._consumer:
            self._consumer.pause(*self._consumer.assignment())

    def lag(self) -> dict[str, int]:
        committed, lag = dict(self._committed) if self.ready else {}, Counter[str]()
        for tp, end in self._end_offsets(committed).items():
            lag[self._cluster.unprefixed(tp.topic)] += max(end - committed[tp], 0)
        return dict(lag)

    def close(self) -> None:
        self.ready = False
        if self._consumer:
            with suppress(Exception):  # if the broker is away, the group times us out
                self._consumer.close(timeout_ms=2000)
        self._writer.close()
        self._changelog.close()
