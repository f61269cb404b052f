"""Ingestion on Kafka, of simulated readings, beside a bare transaction loop and Quix Streams."""

import gc
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson

from kafka import KafkaProducer, OffsetAndMetadata
from speed.peers import Peer
from speed.timing import NotRunError, Row, require, seconds
from sunvane.core.processes import collect_less
from sunvane.core.times import HOUR, MINUTE, iso
from sunvane.messages import topics
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.runner import Runner
from sunvane_services.ingestion import Router, Sequencer
from support.broker import Broker, classpath
from support.commands import free_port
from support.fleet import WIND, make_config

QUIX = Peer("Quix Streams", "quixstreams==3.28.1", Path(".cache/quix"))
_STEP = 15 * MINUTE


def _bare_loop(cluster: Cluster, count: int) -> float:
    """Copies the raw topic to another, as large a batch in each transaction as ingestion takes."""
    consumer = cluster.consumer(group_id=cluster.name("bare"), max_poll_records=10_000)
    producer = KafkaProducer(
        **cluster.options,
        transactional_id=cluster.name("bare"),
        compression_type="zstd",
        batch_size=256 << 10,
        linger_ms=50,
        metrics_enabled=False,
        retry_backoff_ms=10,
    )
    with closing(consumer), closing(producer):
        producer.init_transactions()
        consumer.subscribe([cluster.name(topics.RAW_READINGS)])
        consumer.topics()
        began = None
        while count:
            asked = time.perf_counter()
            if batches := consumer.poll(1000):
                began = began or asked
                producer.begin_transaction()
                for records in batches.values():
                    for record in records:
                        producer.send(
                            cluster.name(topics.REJECTED),
                            record.value,
                            record.key,
                            partition=record.partition,
                        )
                    count -= len(records)
                producer.flush()
                marks = {p: OffsetAndMetadata(r[-1].offset + 1, "", -1) for p, r in batches.items()}
                producer.send_offsets_to_transaction(marks, consumer.group_metadata())
                producer.commit_transaction()
        return time.perf_counter() - began


def _quix(cluster: Cluster, count: int) -> float:
    script = Path(__file__).with_name("quix_side.py")
    asked = cluster.settings.servers, cluster.name(topics.RAW_READINGS), str(count)
    return float(subprocess.check_output([QUIX.install(), "-P", script, *asked]))


def _ingestion(broker: Broker, every: int, count: int) -> tuple[float, Cluster]:
    """Seconds for a backlog of one reading a message, in one thread. The backlog stays for the others."""
    sites = [{**WIND, "id": f"site-{n}", "step": "15min"} for n in range(100)]
    config = make_config(
        *sites, kafka={"servers": broker.address}, streams={"prefix": f"every-{every}"}
    )
    rng, now = np.random.default_rng(0), int(time.time()) // HOUR * HOUR
    messages = [
        Outgoing(
            topics.RAW_READINGS,
            site,
            orjson.dumps(
                {"site": site, "interval_end": iso(end), "power": round(rng.uniform(3, 6), 3)}
            ),
        )
        for end in range(now - count // len(sites) * every, now, every)
        for site in config.sites
    ]
    with closing(KafkaLog(config)) as log:
        create_topics(log.cluster, [Sequencer.group])
        runners = [Runner(log, kind(config, "wall")) for kind in (Router, Sequencer)]
        while not all(runner.member.ready for runner in runners):
            for runner in runners:
                runner.step()
        for start in range(0, count, 20_000):
            log.publish(messages[start : start + 20_000])

        def ingest() -> None:
            while runners[0].handled < count:
                runners[0].step(0.01)
            while runners[1].step(0.01) or any(runners[1].member.lag().values()):
                pass

        ours = seconds(ingest)
        assert not any(log.read(topics.REJECTED))
        return ours, log.cluster


def compare() -> Iterator[Row]:
    require("mvn", "java", "openssl")
    try:
        classpath()
    except subprocess.CalledProcessError:
        raise NotRunError("Maven could not fetch Kafka") from None
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder), [free_port() for _ in range(3)])
        thresholds = gc.get_threshold()
        collect_less()  # as a service does; the bare loop runs in this process too
        try:
            for every, count, target in ((MINUTE, 200_000, 0.5), (_STEP, 60_000, 0.6)):
                work = f"Ingesting {every // MINUTE}-minute readings on Kafka, for 15-minute steps"
                ours, cluster = _ingestion(broker, every, count)
                share = _bare_loop(cluster, count) / ours
                result = f"{share:.2f} of its rate ({count / ours:,.0f} a second)"
                yield Row(work, "A bare transaction loop", result, str(target), share >= target)
            result = f"{_quix(cluster, count) / ours:.2f} of its rate"
            yield Row(
                work, "A keyed, stateful, exactly-once step in Quix Streams", result, "", True
            )
        finally:
            broker.kill()
            gc.set_threshold(*thresholds)  # the benchmarks after this one time no service
            gc.unfreeze()
