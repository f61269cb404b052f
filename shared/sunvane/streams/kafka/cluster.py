"""One Kafka cluster: its clients, the names of Sunvane's topics, and the partition of each key."""

import os
import ssl
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from kafka.errors import (
    CommitFailedError,
    FencedInstanceIdError,
    IllegalGenerationError,
    KafkaError,
    ProducerFencedError,
    UnknownMemberIdError,
)
from kafka.partitioner import murmur2

from kafka import KafkaConsumer, TopicPartition
from sunvane.config import Config, secret
from sunvane.core.errors import InputError
from sunvane.streams.log import FencedError, LogError, Record

_FENCED = (
    CommitFailedError,
    FencedInstanceIdError,
    IllegalGenerationError,
    ProducerFencedError,
    UnknownMemberIdError,
)


@lru_cache(maxsize=1 << 17)
def partition_for(key: str, partitions: int) -> int:
    """The Java client's default partitioner. State is partitioned by it, so it must never change."""
    return int(murmur2(key.encode()) & 0x7FFFFFFF) % partitions


def offsets_of(
    lookup: Callable[..., Any], topic_partitions: Collection[TopicPartition]
) -> dict[Any, int]:
    """Call a consumer's `beginning_offsets` or `end_offsets`."""
    try:
        return dict(lookup(list(topic_partitions), 3000)) if topic_partitions else {}
    except KeyError as error:  # how the client reports a partition without a leader
        raise LogError(f"no broker leads {error}") from None


def position_of(consumer: KafkaConsumer, topic_partition: TopicPartition) -> int | None:
    """The next offset to read, if known.

    This reads a private attribute, so kafka-python's version is capped. The public `position` may
    wait for the network, and checks every assigned partition at each call.
    """
    state = consumer._subscription.assignment.get(topic_partition)
    return int(state.position.offset) if state and state.position else None


class Cluster:
    def __init__(self, config: Config) -> None:
        self.settings, self.streams = config.kafka, config.streams
        self.timeout = config.kafka.timeout
        self.options: dict[str, Any] = {
            "bootstrap_servers": self.settings.servers,
            "client_id": "sunvane",
            "bootstrap_timeout_ms": 5000,
            "reconnect_backoff_max_ms": 2000,
            **self._security(),
        }

    def _security(self) -> dict[str, Any]:
        settings, options = self.settings, dict[str, Any]()
        protocol = "SSL" if settings.tls else "PLAINTEXT"
        if settings.tls:
            try:
                context = options["ssl_context"] = ssl.create_default_context(
                    cafile=settings.ca_file
                )
                if settings.cert_file:
                    password = os.environ.get("SUNVANE_KAFKA_KEY_PASSWORD", "")
                    context.load_cert_chain(settings.cert_file, settings.key_file, password)
            except OSError as error:
                raise InputError(f"kafka.ca_file, cert_file or key_file: {error}") from None
        if settings.sasl:
            protocol = f"SASL_{protocol}"
            options["sasl_mechanism"] = settings.sasl
            for name in ("username", "password"):
                options[f"sasl_plain_{name}"] = secret(
                    f"SUNVANE_KAFKA_{name.upper()}", "kafka.sasl"
                )
        return {**options, "security_protocol": protocol}

    def name(self, topic: str) -> str:
        return f"{self.streams.prefix}.{topic}"

    def unprefixed(self, name: str) -> str:
        return name[len(self.streams.prefix) + 1 :]

    def partition(self, key: str) -> int:
        return partition_for(key, self.settings.partitions)

    def topic_partition(self, topic: str, partition: int) -> TopicPartition:
        return TopicPartition(self.name(topic), partition)

    def topic_partitions(self, topic: str, partitions: Iterable[int]) -> list[TopicPartition]:
        return [self.topic_partition(topic, partition) for partition in partitions]

    def record(self, message: Any) -> Record:
        key = None if message.key is None else message.key.decode(errors="replace")
        return Record(
            self.unprefixed(message.topic),
            message.partition,
            message.offset,
            key,
            message.value or b"",
            message.timestamp / 1000,
            misplaced=key is None or self.partition(key) != message.partition,
        )

    def consumer(self, **options: Any) -> KafkaConsumer:
        defaults = {
            "metrics_enabled": False,
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "allow_auto_create_topics": False,
            "fetch_max_wait_ms": 200,
            "fetch_max_bytes": 8 << 20,
        }
        return KafkaConsumer(**{**self.options, **defaults, **options})

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Turn the client's errors into `LogError`, which a runner retries."""
        try:
            yield
        except _FENCED as error:
            raise FencedError(f"another replica took over: {error}") from error
        except KafkaError as error:
            raise LogError(f"Kafka at {self.settings.servers}: {error}") from error
