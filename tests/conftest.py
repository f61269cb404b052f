import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from sunvane.processes import one_thread
from sunvane.streams.sqlite import SqliteLog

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


@pytest.fixture
def open_log(tmp_path):
    """Opens the test's log. Each call is another connection, as another process would have."""
    opened = []

    def connect():
        opened.append(SqliteLog(tmp_path / "log.sqlite"))
        return opened[-1]

    yield connect
    for log in opened:
        log.close()
