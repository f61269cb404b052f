"""Real data through separate processes and three brokers, under faults, against a calm embedded run."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import httpx
import pandas as pd
import pytest
import yaml
from kafka.admin import ConfigResource
from kafka.errors import KafkaTimeoutError

from kafka import KafkaAdminClient, KafkaConsumer
from sunvane.config import load_config
from sunvane.messages import topics
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics, require_topics
from sunvane.streams.log import LogError
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.hosting.host import SERVICES
from support.broker import Broker, cluster
from support.commands import SUNVANE, answer, eventually, free_port, program, running, sunvane
from support.fleet import make_config, toml
from support.system import System, Topics

pytestmark = pytest.mark.kafka
ROOT = Path(__file__).resolve().parents[2]
FARMS = ["farm-1", "farm-2", "farm-3", "farm-4"]
# The service as shipped, except that it is killed just before its nth transaction commits.
KILLED_IN_TRANSACTION = """
import itertools, os, sys, kafka
from sunvane_services.cli import main
count, commit, nth = itertools.count(1), kafka.KafkaProducer.commit_transaction, int(sys.argv.pop(1))
kafka.KafkaProducer.commit_transaction = lambda p: os.kill(os.getpid(), 9) if next(count) == nth else commit(p)
main()
"""


class Replica:
    def __init__(self, stack, folder, arguments, command=SUNVANE, env=None):
        port = free_port()
        self.log = folder / f"{arguments[1].replace('/', '')[-20:]}-{port}.log"
        where = {"SUNVANE_HOST": "127.0.0.1", "SUNVANE_PORT": str(port), "TMPDIR": str(folder)}
        self.process = stack.enter_context(
            running(
                [*command, *arguments],
                env=os.environ | (env or {}) | where,
                stderr=stack.enter_context(self.log.open("w")),
            )
        )
        self.http = stack.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30, trust_env=False)
        )

    def ready(self):
        assert self.process.poll() is None, self.log.read_text()
        return self.http.get("/readyz").is_success

    def stop(self):
        self.process.terminate()
        assert self.process.wait(40) == 0
        assert all(json.loads(line)["level"] for line in self.log.read_text().splitlines())


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """An S3 bucket on a real MinIO."""
    address, key = f"127.0.0.1:{free_port()}", "only-for-tests"
    settings = {
        **dict.fromkeys(["MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"], key),
        **dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], key),
        **dict.fromkeys(["MINIO_UPDATE", "MINIO_BROWSER"], "off"),
        "AWS_ENDPOINT_URL": f"http://{address}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "minio/sunvane").mkdir(parents=True)
    command = [program("minio"), "server", "--quiet", "--address", address, tmp_path / "minio"]
    with running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        eventually(
            lambda: httpx.get(f"http://{address}/minio/health/ready", trust_env=False).is_success
        )
        yield "s3://sunvane"


@pytest.fixture
def brokers(tmp_path):
    """Three nodes. Their defaults for a new topic are Kafka's: one replica, and one in sync."""
    for name in ("mvn", "java", "openssl"):
        program(name)
    with cluster(tmp_path, [free_port() for _ in range(9)]) as nodes:
        yield nodes


def administering(node):
    return closing(KafkaAdminClient(bootstrap_servers=node.address))


def partitions(node, *names):
    """Of these topics or of all, as this node knows them."""
    with administering(node) as admin:
        return [p for topic in admin.describe_topics(names or None) for p in topic["partitions"]]


def check_replication(node, own, caplog):
    """New topics outlast a broker. One that would not gets a warning, and is mended."""
    with administering(node) as admin:

        def in_sync():
            made = [ConfigResource("TOPIC", name) for name in admin.list_topics()]
            settings = admin.describe_configs(made, config_filter="all")["topic"].values()
            return {topic["min.insync.replicas"]["value"] for topic in settings}

        assert {len(partition["replica_nodes"]) for partition in partitions(node)} == {3}
        assert in_sync() == {"2"}
        weak = ConfigResource("TOPIC", own.name(topics.INPUTS), {"min.insync.replicas": "1"})
        admin.alter_configs([weak], raise_on_unknown=False)
        eventually(lambda: require_topics(own) or "min.insync.replicas=1" in caplog.text)
        create_topics(own, [])
        eventually(lambda: in_sync() == {"2"})


def project(data, folder, **tables):
    """A month of four real farms as history, and what follows it as raw messages, by half days."""
    read = {"nwp": "issue_time", "readings": "interval_end"}
    live = {}
    for stream, column in read.items():
        rows = pd.read_csv(data / f"gefcom2012-wind/{stream}.csv.gz")
        rows = rows[rows[column].between("2009-08-01", "2009-09-25")]
        past = rows[column] < "2009-09-03T01"
        rows[past].to_csv(folder / f"{stream}.csv", index=False)
        for start, part in rows[~past].groupby(pd.to_datetime(rows[column]).dt.ceil("12h")):
            live[start, stream == "nwp"] = Outgoing(
                f"raw.{stream}", "", part.to_csv(index=False).encode()
            )
    sites = [{"id": farm, "kind": "wind", "capacity": 1} for farm in FARMS]
    common = {
        "history": {stream: f"{stream}.csv" for stream in read},
        "nwp.ecmwf": {},
        "forecast": {"models": ["persistence", "anen"], "every": "6h"},
        "market.de": {"timezone": "Europe/Berlin"},
        "portfolio": [{"id": "both", "sites": FARMS[:2]}],
        "site": sites,
    }
    for name, more in {"calm": {}, "sunvane": tables}.items():
        (folder / f"{name}.toml").write_text(toml({**common, **more}))
    return [live[key] for key in sorted(live)]


def test_faults_lose_and_double_nothing(data, brokers, bucket, tmp_path, caplog):
    servers = ",".join(node.address for node in brokers)
    kafka = {"servers": servers, "partitions": 3, "replication": 3, "timeout": "8s"}
    storage = {"archive": f"{bucket}/archive", "models": f"{bucket}/models"}
    messages = project(data, tmp_path, kafka=kafka, storage=storage)
    messages.insert(9, Outgoing(topics.RAW_READINGS, "", b"\x81 not a table"))
    calm = System(
        load_config(tmp_path / "calm.toml"), SqliteLog(tmp_path / "calm/log"), tmp_path / "calm"
    )
    calm.load().log.publish(messages)
    expected = calm.settle().outcome()
    assert min(calm.score("anen", farm).n for farm in FARMS) > 1000

    path, rng = tmp_path / "sunvane.toml", random.Random(0)
    assert not sunvane("topics", "create", path).stderr
    with ExitStack() as stack:
        patient = make_config(kafka=kafka | {"timeout": "1m"})
        log = stack.enter_context(closing(KafkaLog(patient)))
        check_replication(brokers[0], log.cluster, caplog)

        def start(name, killed_at=None):
            command = (
                [sys.executable, "-c", KILLED_IN_TRANSACTION, killed_at] if killed_at else SUNVANE
            )
            return Replica(stack, tmp_path, ["service", name, path, "--clock", "data"], command)

        def send(count):
            assert count <= len(messages), "a fault would meet an idle system"
            for _ in range(count):
                eventually(publish_next)

        def publish_next():
            with suppress(LogError):  # it may have counted, and then the repeat must change nothing
                log.publish(messages[:1])
                return messages.pop(0)

        def all_ready():
            eventually(lambda: all(replica.ready() for replica in replicas.values()), 120)

        # Each service is killed inside a transaction.
        replicas = {name: start(name, 1 if name == "training" else 3) for name in SERVICES}
        doomed, last_death = dict(replicas), [time.monotonic()]
        send(4)

        def replace_the_dead():
            for name in [name for name in doomed if doomed[name].process.poll() is not None]:
                assert doomed.pop(name).process.returncode == -signal.SIGKILL
                replicas[name] = start(name)
                send(2)
                last_death[0] = time.monotonic()
            # On a busy machine, a service may have taken all its input in fewer transactions.
            if time.monotonic() > last_death[0] + 15 and len(doomed) < 3:
                send(1)
                last_death[0] += 5
            return not doomed

        eventually(replace_the_dead, 150)
        all_ready()

        # Each is killed at a random point.
        send(12)
        for name in rng.sample(SERVICES, len(SERVICES)):
            time.sleep(rng.uniform(0, 0.4))
            replicas[name].process.kill()
        replicas = {name: start(name) for name in SERVICES}
        all_ready()

        # A second replica of everything joins, is frozen past the timeout, resumes, and leaves.
        second = start(",".join(SERVICES))
        send(6)
        eventually(lambda: "owns the partitions" in second.log.read_text() and second.ready(), 120)
        send(8)
        time.sleep(0.7)
        second.process.send_signal(signal.SIGSTOP)
        send(4)
        time.sleep(load_config(path).kafka.timeout + 4)
        second.process.send_signal(signal.SIGCONT)
        send(4)
        eventually(second.ready, 120)
        send(4)
        second.stop()

        # The leader of a busy partition, the transaction coordinator and the group coordinator are
        # killed in turn. Forecasts go on without each.
        def official():
            with suppress(LogError):
                return log.written(topics.OFFICIAL)
            return 0

        for topic, number in (
            (log.cluster.name(topics.INPUTS), log.cluster.partition(FARMS[0])),
            ("__transaction_state", 0),
            ("__consumer_offsets", 0),
        ):
            eventually(lambda: all(len(p["isr_nodes"]) == 3 for p in partitions(brokers[0])))
            [led] = (p for p in partitions(brokers[0], topic) if p["partition_index"] == number)
            send(3)
            time.sleep(rng.uniform(0, 0.5))
            (leader := brokers[led["leader_id"]]).kill()
            log.publish([messages.pop(0)])  # it finds the successor, without an error
            before = eventually(official)
            send(2)
            eventually(lambda before=before: official() > before)
            if topic != "__consumer_offsets":
                leader.start()

        # The other two are killed as well, and all come back.
        send(2)
        for node in brokers:
            node.kill()
        with ThreadPoolExecutor() as threads:
            list(threads.map(Broker.start, brokers))

        send(len(messages))
        for farm in (*FARMS, "both"):
            wanted = expected["scores"][farm].model_dump(mode="json")
            gateway = replicas["gateway"].http
            eventually(lambda f=farm, w=wanted, g=gateway: answer(g, f"sites/{f}/scores") == w, 90)
        for replica in replicas.values():
            assert "sunvane_handled_total" in replica.http.get("/metrics").text
            replica.stop()
        found = Topics(log)
        assert found.outcome() == expected
        assert [r.payload for r in found.rejected()] == [r.payload for r in calm.rejected()]
        for kind in ("refit", "tick"):
            assert len(found.inputs(kind)) == len(calm.inputs(kind))
    archived = pd.read_parquet(f"{bucket}/archive/readings/farm-1")
    assert archived.equals(pd.read_parquet(tmp_path / "calm/archive/readings/farm-1"))


def test_a_client_that_never_finds_the_brokers_again_is_replaced(kafka_tables, monkeypatch):
    clients, end_offsets = [], KafkaConsumer.end_offsets

    def all_but_the_first(client, *asked):
        clients.append(client)
        if client is clients[0]:
            raise KafkaTimeoutError
        return end_offsets(client, *asked)

    with closing(KafkaLog(make_config(**kafka_tables))) as log:
        create_topics(log.cluster, [])
        monkeypatch.setattr(KafkaConsumer, "end_offsets", all_but_the_first)
        with pytest.raises(LogError):
            log.written(topics.OFFICIAL)
        assert log.written(topics.OFFICIAL) == 0


def test_the_compose_files_own_commands_bring_up_the_demo(broker, kafka_tables, tmp_path):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    own = {
        name: service for name, service in services.items() if service["image"] == "sunvane:local"
    }
    # Only what a container would supply is replaced: its mounts and the broker's name.
    mounted = (ROOT / own["topics"]["volumes"][0].split(":")[0]).read_text()
    (tmp_path / "sunvane.toml").write_text(mounted + toml({"streams": kafka_tables["streams"]}))
    places = {"/etc/sunvane/sunvane.toml": str(tmp_path / "sunvane.toml"), "/data": str(tmp_path)}
    with ExitStack() as stack:
        replicas = {}
        for name, service in own.items():
            arguments = [places.get(word, word) for word in service["command"].split()]
            env = {
                k: v.replace("kafka:9092", broker.address)
                for k, v in service["environment"].items()
            }
            replicas[name] = Replica(stack, tmp_path, arguments, env=env)
            if name == "topics":
                assert replicas.pop(name).process.wait(60) == 0
        gateway = replicas["gateway"].http
        for site in ("north-ridge", "long-meadow"):
            eventually(lambda site=site: answer(gateway, f"sites/{site}/scores"), 240)
        assert answer(gateway, "sites")["simulated"]
        eventually(lambda: all(replica.ready() for replica in replicas.values()))
        scraped = yaml.safe_load((ROOT / "deploy/prometheus.yml").read_text())["scrape_configs"][0]
        assert {t.split(":")[0] for t in scraped["static_configs"][0]["targets"]} == set(SERVICES)
