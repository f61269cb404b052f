"""Creates Sunvane's topics, and checks their partitions and cleanup policies."""

import logging
from collections.abc import Iterable
from contextlib import closing, suppress

from kafka.admin import ConfigResource
from kafka.errors import (
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
)

from kafka import KafkaAdminClient
from sunvane.config.tables import Streams
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.messages import topics
from sunvane.streams.catalogue import ALL_TOPICS, retention
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.log import LogError

logger = logging.getLogger(__name__)


def topic_settings(streams: Streams, topic: str) -> dict[str, str]:
    if topic.startswith(topics.STATE):
        # Only closed segments are compacted, so they are kept small.
        return {
            "cleanup.policy": "compact",
            "segment.bytes": str(64 << 20),
            "segment.ms": str(6 * HOUR * 1000),
        }
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(1000 * retention(topic, streams.retention)),
        "segment.ms": str(6 * HOUR * 1000),
        # Input is available from when the broker received it, whatever the producer's clock says.
        "message.timestamp.type": "LogAppendTime",
    }


def _partition_counts(cluster: Cluster, admin: KafkaAdminClient) -> dict[str, int]:
    """Of the topics that exist. All but the raw ones must be co-partitioned."""
    counts = {
        topic: len(described["partitions"])
        for described in admin.describe_topics()
        if described["name"] == cluster.name(topic := cluster.unprefixed(described["name"]))
        and (topic in ALL_TOPICS or topic.startswith(topics.STATE))
    }
    for topic, count in counts.items():
        if topic not in topics.RAW and count != cluster.settings.partitions:
            raise InputError(
                f"the topic {cluster.name(topic)} has {count} partitions, but kafka.partitions is "
                f"{cluster.settings.partitions}; a site's messages and state must share a partition"
            )
    return counts


def _create(cluster: Cluster, admin: KafkaAdminClient, wanted: list[str]) -> None:
    new = {
        cluster.name(topic): {
            "num_partitions": cluster.settings.partitions,
            "replication_factor": cluster.settings.replication or -1,
            "configs": topic_settings(cluster.streams, topic),
        }
        for topic in wanted
    }
    if new:
        with suppress(TopicAlreadyExistsError):  # another replica was quicker
            admin.create_topics(new, wait_for_metadata=True)


def create_topics(cluster: Cluster, groups: Iterable[str]) -> dict[str, int]:
    """Create what is missing, and bring the rest's settings up to date. Returns partition counts."""
    wanted = [*ALL_TOPICS, *(topics.STATE + group for group in groups)]
    with cluster.translating_errors(), closing(KafkaAdminClient(**cluster.options)) as admin:
        counts = _partition_counts(cluster, admin)
        _create(cluster, admin, [topic for topic in wanted if topic not in counts])
        if existing := [topic for topic in wanted if topic in counts]:
            outcome = admin.alter_configs(
                [
                    ConfigResource(
                        "TOPIC", cluster.name(topic), topic_settings(cluster.streams, topic)
                    )
                    for topic in existing
                ],
                raise_on_unknown=False,
            )
            for name, result in outcome["topic"].items():
                if result != "OK":
                    raise LogError(f"the settings of {name} could not be changed: {result}")
    return {topic: counts.get(topic, cluster.settings.partitions) for topic in wanted}


def _check_cleanup(cluster: Cluster, admin: KafkaAdminClient, wanted: list[str]) -> None:
    """State must never expire, and no other topic may be compacted. Either would silently lose data."""
    resources = [ConfigResource("TOPIC", cluster.name(topic)) for topic in wanted]
    try:
        described = admin.describe_configs(resources, config_filter="all")["topic"]
    except TopicAuthorizationFailedError:
        logger.warning("the topics' settings cannot be checked without the right to describe them")
        return
    for topic in wanted:
        needed = topic_settings(cluster.streams, topic)["cleanup.policy"]
        policy = (
            described.get(cluster.name(topic), {}).get("cleanup.policy", {}).get("value", needed)
        )
        if policy != needed:
            raise InputError(
                f"the topic {cluster.name(topic)} has cleanup.policy={policy}, and would lose data; it "
                f"needs {needed}. Run `sunvane topics create`, or see `sunvane topics list`"
            )


def require_topics(cluster: Cluster, group: str | None = None) -> None:
    """Check the topics, and create missing internal ones, such as an added model's changelog."""
    wanted = [*ALL_TOPICS, *([topics.STATE + group] if group else [])]
    with cluster.translating_errors(), closing(KafkaAdminClient(**cluster.options)) as admin:
        counts = _partition_counts(cluster, admin)
        missing = [topic for topic in wanted if topic not in counts]
        advice = "run `sunvane topics create`, or give `sunvane topics list` to whoever may create topics"
        if public := [topic for topic in missing if not topic.startswith("internal.")]:
            raise LogError(f"no topic {cluster.name(public[0])}; {advice}")
        try:
            _create(cluster, admin, missing)
        except (TopicAuthorizationFailedError, PolicyViolationError) as error:
            raise LogError(
                f"{cluster.name(missing[0])} cannot be created ({error}); {advice}"
            ) from None
        _check_cleanup(cluster, admin, [topic for topic in wanted if topic in counts])


def forget_group(cluster: Cluster, group: str) -> None:
    """Delete a group and its changelog topic, which its next member creates again."""
    with cluster.translating_errors(), closing(KafkaAdminClient(**cluster.options)) as admin:
        [outcome] = dict(admin.delete_groups([cluster.name(group)])).values()
        if outcome not in ("OK", "GroupIdNotFoundError"):
            raise InputError(f"stop every {group} first: Kafka answers {outcome}")
        if topics.STATE + group in _partition_counts(cluster, admin):
            admin.delete_topics([cluster.name(topics.STATE + group)])
