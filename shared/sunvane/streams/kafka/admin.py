"""Creates Sunvane's topics, and checks their partitions, replicas and cleanup policies."""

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

_Replicas = list[list[int]]  # for each partition of a topic, the brokers that hold it


def topic_settings(streams: Streams, topic: str, replicas: int | None = None) -> dict[str, str]:
    # By a broker's default, a leader that has lost its followers goes on acknowledging writes alone.
    in_sync = {"min.insync.replicas": str(replicas // 2 + 1)} if replicas and replicas > 2 else {}
    if topic.startswith(topics.STATE):
        # Only closed segments are compacted, so they are kept small.
        return in_sync | {
            "cleanup.policy": "compact",
            "segment.bytes": str(64 << 20),
            "segment.ms": str(6 * HOUR * 1000),
        }
    return in_sync | {
        "cleanup.policy": "delete",
        "retention.ms": str(1000 * retention(topic, streams.retention)),
        "segment.ms": str(6 * HOUR * 1000),
        # Input is available from when the broker received it, whatever the producer's clock says.
        "message.timestamp.type": "LogAppendTime",
    }


def _existing(cluster: Cluster, admin: KafkaAdminClient) -> dict[str, _Replicas]:
    """The topics that exist. All but the raw ones must be co-partitioned."""
    existing = {
        topic: [partition["replica_nodes"] for partition in described["partitions"]]
        for described in admin.describe_topics()
        if described["name"] == cluster.name(topic := cluster.unprefixed(described["name"]))
        and (topic in ALL_TOPICS or topic.startswith(topics.STATE))
    }
    for topic, partitions in existing.items():
        if topic not in topics.RAW and (count := len(partitions)) != cluster.settings.partitions:
            raise InputError(
                f"the topic {cluster.name(topic)} has {count} partitions, but kafka.partitions is "
                f"{cluster.settings.partitions}; a site's messages and state must share a partition"
            )
    return existing


def _replication(partitions: _Replicas) -> int:
    return min(map(len, partitions), default=0)


def _create(cluster: Cluster, admin: KafkaAdminClient, wanted: list[str]) -> None:
    new = {
        cluster.name(topic): {
            "num_partitions": cluster.settings.partitions,
            "replication_factor": cluster.settings.replication or -1,
            "configs": topic_settings(cluster.streams, topic, cluster.settings.replication),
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
        existing = _existing(cluster, admin)
        _create(cluster, admin, [topic for topic in wanted if topic not in existing])
        if updates := [
            ConfigResource(
                "TOPIC",
                cluster.name(topic),
                topic_settings(cluster.streams, topic, _replication(existing[topic])),
            )
            for topic in wanted
            if topic in existing
        ]:
            outcome = admin.alter_configs(updates, raise_on_unknown=False)
            for name, result in outcome["topic"].items():
                if result != "OK":
                    raise LogError(f"the settings of {name} could not be changed: {result}")
        _check_replication(cluster, _existing(cluster, admin))
    partitions = cluster.settings.partitions
    return {topic: len(existing[topic]) if topic in existing else partitions for topic in wanted}


def _check_replication(cluster: Cluster, existing: dict[str, _Replicas]) -> None:
    """A broker's default is one replica, however many brokers there are."""
    brokers = {node for partitions in existing.values() for nodes in partitions for node in nodes}
    least = cluster.settings.replication or min(len(brokers), 2)
    if weak := [topic for topic in existing if _replication(existing[topic]) < least]:
        logger.warning(
            "%d topics, such as %s, have fewer than %d replicas, so a lost broker may lose data. "
            "kafka.replication applies to new topics; for these, use kafka-reassign-partitions.sh",
            len(weak),
            cluster.name(weak[0]),
            least,
        )


def _check_settings(
    cluster: Cluster, admin: KafkaAdminClient, wanted: dict[str, _Replicas]
) -> None:
    """State must never expire, and no other topic may be compacted. Either would silently lose data."""
    resources = [ConfigResource("TOPIC", cluster.name(topic)) for topic in wanted]
    try:
        described = admin.describe_configs(resources, config_filter="all")["topic"]
    except TopicAuthorizationFailedError:
        logger.warning("the topics' settings cannot be checked without the right to describe them")
        return
    weak = []
    for topic, partitions in wanted.items():
        own = topic_settings(cluster.streams, topic, _replication(partitions))
        actual = own | {n: s["value"] for n, s in described.get(cluster.name(topic), {}).items()}
        if "min.insync.replicas" in own and actual["min.insync.replicas"] == "1":
            weak.append(cluster.name(topic))
        if (policy := actual["cleanup.policy"]) != (needed := own["cleanup.policy"]):
            raise InputError(
                f"the topic {cluster.name(topic)} has cleanup.policy={policy}, and would lose data; it "
                f"needs {needed}. Run `sunvane topics create`, or see `sunvane topics list`"
            )
    if weak:
        logger.warning(
            "%d topics, such as %s, have min.insync.replicas=1, so a lost leader may lose data; "
            "run `sunvane topics create`",
            len(weak),
            weak[0],
        )


def require_topics(cluster: Cluster, group: str | None = None) -> None:
    """Check the topics, and create those that an added model or a later release needs."""
    wanted = [*ALL_TOPICS, *([topics.STATE + group] if group else [])]
    with cluster.translating_errors(), closing(KafkaAdminClient(**cluster.options)) as admin:
        existing = _existing(cluster, admin)
        missing = [topic for topic in wanted if topic not in existing]
        advice = "run `sunvane topics create`, or give `sunvane topics list` to whoever may create topics"
        if core := [topic for topic in missing if topic in topics.CORE]:
            raise LogError(f"no topic {cluster.name(core[0])}; {advice}")
        try:
            _create(cluster, admin, missing)
        except (TopicAuthorizationFailedError, PolicyViolationError) as error:
            raise LogError(
                f"{cluster.name(missing[0])} cannot be created ({error}); {advice}"
            ) from None
        if public := [cluster.name(t) for t in missing if not t.startswith("internal.")]:
            logger.warning("created the missing topics %s", ", ".join(public))
        _check_replication(cluster, existing)
        _check_settings(cluster, admin, {t: existing[t] for t in wanted if t in existing})


def forget_group(cluster: Cluster, group: str) -> None:
    """Delete a group and its changelog topic, which its next member creates again."""
    with cluster.translating_errors(), closing(KafkaAdminClient(**cluster.options)) as admin:
        [outcome] = dict(admin.delete_groups([cluster.name(group)])).values()
        if outcome not in ("OK", "GroupIdNotFoundError"):
            raise InputError(f"stop every {group} first: Kafka answers {outcome}")
        if topics.STATE + group in _existing(cluster, admin):
            admin.delete_topics([cluster.name(topics.STATE + group)])
