"""One member of a consumer group."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka.coordinator.assignors.range import RangePartitionAssignor

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from sunvane.messages import topics as names
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka.admin import require_topics
from sunvane.streams.kafka.changelog import Changelog
from sunvane.streams.kafka.cluster import Cluster, offsets_of, position_of
from sunvane.streams.kafka.writer import Writer, addressed
from sunvane.streams.log import Changes, FencedError, Partition, Record

logger = logging.getLogger(__name__)

_SHORTEST_SESSION = 6  # seconds; a broker with default settings refuses less

Ends = Callable[[Collection[TopicPartition]], dict[TopicPartition, int]]


class KafkaMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        cluster: Cluster,
        group: str,
        topics: Sequence[str],
        max_poll_interval: float,
        ends: Ends,
    ) -> None:
        self._cluster, self._group, self._topics = cluster, group, topics
        self._patience, self._ends = max_poll_interval, ends
        self._stateful = not set(topics) <= {*names.RAW, names.RETRIES}
        self._state, self._writer = Changelog(cluster, group), Writer(cluster)
        self._consumer: KafkaConsumer | None = None
        self.rows, self.generation, self.ready = self._state.rows, 0, False
        self._assigned: set[TopicPartition] | None = None
        self._numbers: set[int] = set()
        self._lost = False
        self._state_ends: dict[int, int] | None = None
        self._membership: Any = None
        self._done: dict[TopicPartition, int] = {}  # all before these offsets is committed
        self._polled: dict[TopicPartition, int] = {}

    # The client calls these three from within `poll`, on its own thread, so they must not block.

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        assert self._consumer
        # kafka-python 3.0 abandons a join that new metadata caused, if a poll times out during it.
        self._consumer._coordinator.request_rejoin()
        self._assigned = None
        self._unsettle()

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._lost = True
        self.on_partitions_revoked(lost)

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        assert self._consumer
        self._consumer.pause(*assigned)
        self._assigned, self._membership = set(assigned), self._consumer.group_metadata()
        self._unsettle()

    def _unsettle(self) -> None:
        self.ready, self._state_ends = False, None
        self.generation += 1

    def owns(self, key: str) -> bool:
        return self.ready and self._cluster.partition(key) in self._numbers

    def _connected(self) -> KafkaConsumer:
        if self._consumer is None:
            cluster = self._cluster
            require_topics(cluster, self._group if self._stateful else None)
            self._consumer = cluster.consumer(
                group_id=cluster.name(self._group),
                # Gives a member the same partition numbers of every topic.
                partition_assignment_strategy=[RangePartitionAssignor],
                session_timeout_ms=1000 * max(cluster.timeout, _SHORTEST_SESSION),
                heartbeat_interval_ms=min(3000, 100 * cluster.timeout),
                request_timeout_ms=1000 * max(cluster.timeout, _SHORTEST_SESSION) + 5000,
                max_poll_records=500 if self._stateful else 10_000,
                max_poll_interval_ms=int(1000 * self._patience),
            )
            self._consumer.subscribe([cluster.name(t) for t in self._topics], listener=self)
            self._consumer.topics()  # without metadata, the first assignment would be empty
        return self._consumer

    def poll(self, timeout: float, paused: Collection[Partition] = ()) -> list[Record]:
        with self._cluster.reaching():
            consumer = self._connected()
            if not self.ready:
                consumer.poll(0 if self._assigned is not None else 100)
                self._recover(consumer)
                return []
            held = {self._cluster.place(*partition) for partition in paused}
            consumer.resume(*(consumer.paused() - held))
            consumer.pause(*(held & consumer.assignment()))
            batches = consumer.poll(1000 * timeout)
            if not self.ready:
                return []
            for place, messages in batches.items():
                self._polled[place] = messages[-1].offset + 1
            if not batches:
                self._pass_markers(consumer)
        return [self._cluster.record(message) for batch in batches.values() for message in batch]

    def unread(self) -> set[Partition]:
        consumer, ends = self._connected(), self._ends(list(self._done))
        with self._cluster.reaching():
            places = [p for p, end in ends.items() if (position_of(consumer, p) or 0) < end]
        return {(self._cluster.short(place.topic), place.partition) for place in places}

    def _pass_markers(self, consumer: KafkaConsumer) -> None:
        """Offsets of markers and aborted records are no lag."""
        for place, done in self._done.items():
            if self._polled.get(place, 0) <= done:
                self._done[place] = position_of(consumer, place) or done

    def _recover(self, consumer: KafkaConsumer) -> None:
        """One step towards the committed offsets and state. Polling goes on between the steps."""
        if self._assigned is None:
            return
        cluster, state = self._cluster, self._state
        if self._state_ends is None:
            # 1. Settle our own last transaction, if its outcome is unknown.
            self._writer.open()
            # While replicas are replaced one by one, a new one may get all of a topic that is new.
            first = cluster.name(self._topics[0])
            self._numbers = {place.partition for place in self._assigned if place.topic == first}
            state.keep_only(() if self._lost else self._numbers)
            self._lost = False
            # 2. Get the offsets. This waits for a former owner's transaction that could yet commit.
            found = {place: consumer.committed(place, False, 5000) for place in self._assigned}
            self._done = {place: offset for place, offset in found.items() if offset is not None}
            # 3. Only now is the end of the state known.
            places = [cluster.place(state.topic, n) for n in self._numbers if self._stateful]
            self._state_ends = {p.partition: end for p, end in self._ends(places).items() if end}
        if self._state_ends and not state.catch_up(self._state_ends):
            return
        state.stop_reading()
        starts = offsets_of(consumer.beginning_offsets, self._assigned)
        for place, start in starts.items():
            # Kafka forgets an idle group's offsets after a week, but the state has them too.
            kept = state.offsets.get((cluster.short(place.topic), place.partition), start)
            if self._done.setdefault(place, kept) < start:
                logger.warning("%s: retention removed unread records of %s", self._group, place)
            consumer.seek(place, max(self._done[place], start))
        self._polled, self.ready = {}, True
        logger.info("%s owns the partitions %s", self._group, sorted(self._numbers))

    def commit(
        self, outputs: Sequence[Outgoing], changes: Changes, offsets: Mapping[Partition, int]
    ) -> None:
        if not self.ready:
            raise FencedError(f"the group {self._group} is rebalancing")
        cluster, state = self._cluster, self._state
        rows = list(state.writes(changes))
        # The offsets are what the broker fences, so each partition that is written commits one.
        first = (cluster.place(self._topics[0], write.partition or 0) for write in rows)
        marks = {place: self._done[place] for place in first}
        marks |= {cluster.place(*partition): offset for partition, offset in offsets.items()}
        if self._stateful:
            rows += [state.offset_write(*partition, n) for partition, n in offsets.items()]
        messages = [addressed(cluster, message) for message in outputs]
        written = self._writer.write([*rows, *messages], marks, self._membership)
        state.apply(changes, {w.partition or 0: n + 1 for w, n in zip(rows, written, strict=False)})
        state.offsets.update(offsets)
        self._done.update(marks)

    def rewind(self) -> None:
        self._unsettle()
        if self._consumer:
            self._consumer.pause(*self._consumer.assignment())

    def lag(self) -> dict[str, int]:
        done, behind = dict(self._done) if self.ready else {}, Counter[str]()
        for place, end in self._ends(done).items():
            behind[self._cluster.short(place.topic)] += max(end - done[place], 0)
        return dict(behind)

    def close(self) -> None:
        self.ready = False
        if self._consumer:
            with suppress(Exception):  # if the broker is away, the group times us out
                self._consumer.close(timeout_ms=2000)
        self._writer.close()
        self._state.close()
