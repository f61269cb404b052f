"""What only Kafka can get wrong."""

import json
import os
import sys
from contextlib import closing
from pathlib import Path

import pytest

from kafka import KafkaAdminClient, KafkaProducer
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.topics import INPUTS, OFFICIAL
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics
from sunvane.streams.kafka.cluster import Cluster, partition_for
from sunvane.streams.log import LogError
from support.broker import PASSWORD, USER
from support.commands import eventually, running, sunvane
from support.fleet import T0, WIND, make_config, reading, toml
from support.system import System

pytestmark = pytest.mark.kafka
FLEET = [{**WIND, "id": f"site-{number}"} for number in range(8)]


def joined(log):
    member = log.join("g", [INPUTS])
    eventually(lambda: member.poll(0.1) or member.ready)
    return member


def aborted(broker, topic, key, value, partition):
    with closing(KafkaProducer(bootstrap_servers=broker.address, transactional_id=topic)) as other:
        other.init_transactions()
        other.begin_transaction()
        other.send(topic, value, key, partition=partition).get(10)
        other.abort_transaction()


def test_the_partitioner_is_the_java_clients():
    # Hashes from the tests of Kafka's own Utils.murmur2.
    for key, hashed in {"21": -973932308, "foobar": -790332482, "abc": 479470107}.items():
        assert partition_for(key, 1009) == (hashed & 0x7FFFFFFF) % 1009


def test_a_state_log_that_ends_in_an_aborted_transaction_restores_without_it(open_kafka, broker):
    log = open_kafka()
    joined(log).commit([], {"a": {"row": b"committed"}}, {})
    log.close()
    aborted(
        broker,
        log.cluster.name("internal.state.g"),
        b"a\0row",
        b"aborted",
        log.cluster.partition("a"),
    )
    assert joined(open_kafka()).rows.get("a", "row") == b"committed"


def test_offsets_that_kafka_forgot_come_back_with_the_state(open_kafka, broker):
    log = open_kafka()
    log.publish([Outgoing(INPUTS, "a", b"1"), Outgoing(INPUTS, "a", b"2")])
    member = joined(log)
    first = eventually(lambda: member.poll(0.1))[0]
    member.commit([], {}, {(INPUTS, first.partition): first.offset + 1})
    log.close()
    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        assert set(admin.delete_groups([log.cluster.name("g")]).values()) == {"OK"}
    member = joined(open_kafka())
    assert eventually(lambda: member.poll(0.1))[0].value == b"2"


def test_partition_counts_that_disagree_are_refused(open_kafka, kafka_tables):
    kafka_tables["kafka"]["partitions"] = 5
    with closing(KafkaLog(make_config(**kafka_tables))) as log:
        with pytest.raises(InputError, match=r"has 3 partitions, but kafka\.partitions is 5"):
            joined(log)
        with pytest.raises(InputError, match="has 3 partitions"):
            create_topics(log.cluster, [])


def test_outside_producers_may_use_any_partition_and_compression(open_kafka, broker, tmp_path):
    system = System(make_config(), open_kafka(), tmp_path)
    name = system.log.cluster.name
    for number, codec in enumerate(["gzip", "snappy", "lz4"]):
        with closing(
            KafkaProducer(bootstrap_servers=broker.address, compression_type=codec)
        ) as other:
            row = json.dumps(reading(T0 + number * HOUR, number)).encode()
            other.send(name("raw.readings"), row, partition=number, timestamp_ms=1).get(10)
            other.send(name("inputs"), b"no key", partition=number).get(10)
    system.settle()
    assert {r.payload for r in system.rejected()} == {"no key"}
    assert [
        p
        for r in system.log.read(INPUTS)
        if b'"readings"' in r.value
        for p in json.loads(r.value)["power"]
    ] == [0, 1, 2]


def test_only_a_sites_new_owner_exports_its_metrics(open_kafka, tmp_path):
    config = make_config(*FLEET)
    first = System(config, open_kafka(), tmp_path)
    rows = [reading(T0 + h * HOUR, h, site["id"]) for site in FLEET for h in range(3)]
    first.post("readings", rows)

    def exported(system):
        return {line for line in system.metrics() if line.startswith("sunvane_nmae")}

    def runners():
        return [
            r for s in (first, second) for r in s.host.runners if r.service.group == "verification"
        ]

    before, second = (
        exported(first),
        System(config, open_kafka(), tmp_path, services=["verification"]),
    )
    eventually(lambda: [r.step(0.05) for r in runners()] and exported(first) and exported(second))
    assert not exported(first) & exported(second)
    assert exported(first) | exported(second) == before
    old, new = (runner.member for runner in runners())
    assert not any(old.rows.get(site, "scores") for site in config.sites if new.owns(site))


def test_tls_and_sasl(open_kafka, kafka_tables, broker, monkeypatch):
    secure = {"servers": broker.secure_address, "tls": True, "sasl": "SCRAM-SHA-512"}

    def send(**more):
        tables = {**kafka_tables, "kafka": {**kafka_tables["kafka"], **secure, **more}}
        with closing(KafkaLog(make_config(**tables))) as log:
            log.publish([Outgoing(INPUTS, "a", b"1")])
            member = joined(log)
            return eventually(lambda: member.poll(0.1))[0].value

    monkeypatch.setenv("SUNVANE_KAFKA_USERNAME", USER)
    with pytest.raises(InputError, match="SUNVANE_KAFKA_PASSWORD"):
        send()
    monkeypatch.setenv("SUNVANE_KAFKA_PASSWORD", PASSWORD)
    assert send(ca_file=str(broker.certificate)) == b"1"
    with pytest.raises(LogError):
        send()  # the certificate is not trusted
    monkeypatch.setenv("SUNVANE_KAFKA_PASSWORD", "wrong")
    with pytest.raises(LogError):
        send(ca_file=str(broker.certificate))


def test_topics_are_created_brought_up_to_date_and_shown(kafka_tables, tmp_path):
    (path := tmp_path / "sunvane.toml").write_text(toml({**kafka_tables, "site": [WIND]}))
    create_topics(Cluster(make_config(**kafka_tables)), [])
    assert "internal.state.model-qr" in sunvane("topics", "create", path).stdout
    with closing(KafkaLog(make_config(**kafka_tables))) as log:
        for value in (b"1", b"2", b"3"):
            log.publish([Outgoing(OFFICIAL, "a", value)])
    assert sunvane("topics", "tail", path, "-n", 2).stdout.split() == ["2", "3"]


def test_the_faust_ramp_watcher_sees_committed_forecasts_only(open_kafka, broker, tmp_path):
    system = System(make_config(), open_kafka(), tmp_path).tell_time(T0)
    [flat], cluster = system.official(), system.log.cluster

    def ramp(size):
        return flat.model_copy(update={"mean": [1, 1, *[1 + size] * 70]}).encode()

    aborted(broker, cluster.name(OFFICIAL), b"hill", ramp(9), cluster.partition("hill"))
    system.log.publish([Outgoing(OFFICIAL, "hill", ramp(7))])
    example = Path(__file__).resolve().parents[2] / "examples/ramp_watcher.py"
    settings = {
        "SUNVANE_KAFKA": broker.address,
        "SUNVANE_PREFIX": cluster.streams.prefix,
        "RAMP": "5",
    }
    command, said = [sys.executable, example, "worker", "--without-web"], tmp_path / "said"
    with (
        said.open("w") as out,
        running(command, env=os.environ | settings, cwd=tmp_path, stderr=out),
    ):
        eventually(lambda: "hill: +7 MW in the hour to 2025-05-01T03:00:00Z" in said.read_text())
    assert "+9" not in said.read_text()
