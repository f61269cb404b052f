"""Topics and brokers that someone else has set up."""

import shlex
from contextlib import closing

import pytest
from kafka.admin import ConfigResource

from kafka import KafkaAdminClient
from sunvane.config import load_config
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.topics import INPUTS
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics, require_topics
from sunvane.streams.kafka.cluster import Cluster
from support.commands import eventually, sunvane
from support.fleet import T0, WIND, make_config, reading, toml
from support.system import System

pytestmark = pytest.mark.kafka


def test_the_listed_topics_are_all_that_is_needed_and_a_wrong_cleanup_is_refused(
    broker, kafka_tables, tmp_path
):
    tables = {**kafka_tables, "forecast": {"models": ["persistence"]}, "site": [WIND]}
    (path := tmp_path / "sunvane.toml").write_text(toml(tables))
    wanted = {}
    for words in map(shlex.split, sunvane("topics", "list", path).stdout.splitlines()):
        settings = dict(
            words[n + 1].split("=") for n, word in enumerate(words) if word == "--config"
        )
        count = int(words[words.index("--partitions") + 1])
        wanted[words[words.index("--topic") + 1]] = {
            "num_partitions": count,
            "replication_factor": 1,
            "configs": settings,
        }
    config, prefix = load_config(path), kafka_tables["streams"]["prefix"]
    with (
        closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin,
        closing(KafkaLog(config)) as log,
    ):
        admin.create_topics(wanted, wait_for_metadata=True)
        system = System(config, log, tmp_path).settle()
        system.post("readings", [reading(T0, 1), reading(T0 + HOUR, 2)])
        assert system.official()
        assert {topic for topic in admin.list_topics() if topic.startswith(prefix)} == set(wanted)

        state = ConfigResource(
            "TOPIC", f"{prefix}.internal.state.ingestion", {"cleanup.policy": "delete"}
        )
        admin.alter_configs([state], raise_on_unknown=False)
        with pytest.raises(InputError, match=r"cleanup\.policy=delete, and would lose data"):
            eventually(lambda: require_topics(log.cluster, "ingestion"), 10)


def test_topics_with_fewer_replicas_than_configured_get_a_warning_and_stay_writable(
    open_kafka, kafka_tables, tmp_path, caplog
):
    kafka_tables["kafka"]["replication"] = 3
    (path := tmp_path / "sunvane.toml").write_text(toml({**kafka_tables, "site": [WIND]}))
    assert all(
        "--replication-factor 3" in line and "min.insync.replicas=2" in line
        for line in sunvane("topics", "list", path).stdout.splitlines()
    )
    create_topics(Cluster(load_config(path)), [])
    assert "have fewer than 3 replicas" in caplog.text
    open_kafka().publish([Outgoing(INPUTS, "hill", b"{}")])


def test_a_short_timeout_asks_for_no_shorter_session_than_a_default_broker_allows(
    open_kafka, kafka_tables
):
    config = make_config(**{**kafka_tables, "kafka": {**kafka_tables["kafka"], "timeout": "2s"}})
    with closing(KafkaLog(config)) as log:
        member = log.join("probe", [INPUTS])
        eventually(lambda: member.poll(0.1) or member.ready)
