"""Writes records and offsets to Kafka in one transaction."""

import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from kafka.errors import KafkaConnectionError

from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition
from sunvane.messages import topics
from sunvane.messages.outgoing import Outgoing, check_size
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.log import LogError


class ProducerRecord(NamedTuple):
    topic: str
    partition: int | None
    key: bytes | None
    value: bytes | None


def producer_record(cluster: Cluster, message: Outgoing) -> ProducerRecord:
    check_size(message)
    topic, key, value = message
    partition = None if key is None or topic in topics.RAW else cluster.partition(key)
    return ProducerRecord(topic, partition, None if key is None else key.encode(), value)


def _survive_a_dead_coordinator(producer: KafkaProducer) -> None:
    """Have the producer repeat a request for which it could not reach the coordinator.

    In kafka-python 3.0, the sender does so if `await_ready` returns False. But that raises, upon which
    the request is dropped and the transaction hangs. There is no public way, so the version is capped.
    """
    client = producer._sender._client
    await_ready = client.await_ready

    def is_reached(node: object, timeout_ms: int) -> bool:
        try:
            return bool(await_ready(node, timeout_ms))
        except KafkaConnectionError:
            time.sleep(0.1)  # the brokers name the dead one until they have chosen another
            return False

    client.await_ready = is_reached


class TransactionalWriter:
    """A transactional producer that is replaced after any failure.

    Each has a unique transactional id, since the consumer group fences a replica that lost its
    partitions (KIP-447). A replacement keeps the id, so the broker first ends any open transaction.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._id = cluster.name(uuid.uuid4().hex)
        self._producer: KafkaProducer | None = None

    def open(self) -> KafkaProducer:
        if self._producer is None:
            cluster = self._cluster
            with cluster.translating_errors():
                producer = KafkaProducer(
                    **cluster.options,
                    transactional_id=self._id,
                    transaction_timeout_ms=1000 * cluster.timeout,
                    max_block_ms=1000 * cluster.timeout,
                    compression_type=cluster.settings.compression.removeprefix("none") or None,
                    allow_auto_create_topics=False,
                    batch_size=256 << 10,
                    linger_ms=50,
                    metrics_enabled=False,
                    retry_backoff_ms=10,
                )
                try:
                    _survive_a_dead_coordinator(producer)
                    producer.init_transactions()
                except BaseException:
                    producer.close(0)
                    raise
            self._producer = producer
        return self._producer

    def write(
        self,
        records: Sequence[ProducerRecord],
        offsets: Mapping[TopicPartition, int] | None = None,
        group_metadata: Any = None,
    ) -> list[int]:
        """Commit all or nothing, and return the records' offsets. After an error, the outcome is unknown."""
        producer, outcome = self.open(), Future[list[int]]()

        def transact() -> None:
            try:
                producer.begin_transaction()
                sent = [
                    producer.send(self._cluster.name(r.topic), r.value, r.key, None, r.partition)
                    for r in records
                ]
                producer.flush(self._cluster.timeout)
                written = [future.get(0).offset for future in sent]
                if offsets:
                    commits = {tp: OffsetAndMetadata(n, "", -1) for tp, n in offsets.items()}
                    producer.send_offsets_to_transaction(commits, group_metadata)
                producer.commit_transaction()
                outcome.set_result(written)
            except BaseException as error:
                outcome.set_exception(error)
                with suppress(Exception):  # spares readers the wait for the broker's timeout
                    producer.abort_transaction()

        # The client blocks for as long as the broker is unreachable, so it runs in a thread.
        thread = threading.Thread(target=transact, name="transaction", daemon=True)
        thread.start()
        try:
            with self._cluster.translating_errors():
                return outcome.result(self._cluster.timeout + 1)
        except BaseException as error:
            thread.join(1)
            self.close()
            if isinstance(error, TimeoutError):
                raise LogError(
                    f"Kafka at {self._cluster.settings.servers} does not answer"
                ) from None
            raise

    def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer:
            with suppress(Exception):
                producer.close(0)
