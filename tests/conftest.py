import os
import uuid
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from kafka import KafkaAdminClient
from sunvane.core.processes import one_thread
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.sqlite import SqliteLog
from support.broker import Broker
from support.commands import free_port, program
from support.fleet import make_config

SHARED = Path(__file__).resolve().parents[2] / "shared"

one_thread()
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip is a failure in CI: {report.longrepr}"
    return report


def _shared(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the public files are not in ../shared/{name}")
    return SHARED / name


@pytest.fixture(scope="session")
def data():
    return _shared("data")


@pytest.fixture(scope="session")
def market():
    return _shared("market")


@pytest.fixture(scope="session")
def formats():
    return _shared("formats")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    for name in ("mvn", "java", "openssl"):
        program(name)
    node = Broker(tmp_path_factory.mktemp("broker"), [free_port() for _ in range(3)])
    yield node
    node.kill()


@pytest.fixture
def kafka_tables(broker):
    """The configuration of a prefix that is the test's own. Its topics are deleted afterwards."""
    prefix = f"test-{uuid.uuid4().hex[:8]}"
    kafka = {"servers": broker.address, "partitions": 3, "timeout": "8s"}
    yield {"streams": {"prefix": prefix}, "kafka": kafka}
    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        if own := [topic for topic in admin.list_topics() if topic.startswith(prefix)]:
            admin.delete_topics(own)


def _connections(connect):
    opened = []
    yield lambda: opened.append(connect()) or opened[-1]
    for log in opened:
        log.close()


@pytest.fixture
def open_kafka(kafka_tables):
    config = make_config(**kafka_tables)
    create_topics(Cluster(config), [])
    yield from _connections(lambda: KafkaLog(config))


@pytest.fixture
def open_embedded(tmp_path):
    yield from _connections(lambda: SqliteLog(tmp_path / "log.sqlite"))


@pytest.fixture(params=["embedded", pytest.param("kafka", marks=pytest.mark.kafka)])
def open_log(request):
    """Opens the test's log. Each call is another connection, as another process would have."""
    return request.getfixturevalue(f"open_{request.param}")
