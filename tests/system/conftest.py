import pytest

from sunvane.streams.sqlite import SqliteLog
from support.fleet import make_config
from support.system import System


@pytest.fixture
def start(open_log, tmp_path):
    """Starts every service on the test's log. A second call is a restart."""
    started = []

    def begin(config=None, **more):
        if started:
            started.pop().log.close()
        started.append(System(config or make_config(), open_log(), tmp_path, **more))
        return started[-1]

    return begin


@pytest.fixture
def undisturbed(tmp_path_factory):
    """Starts every service on an embedded log of its own, to compare with."""

    def begin(config, **more):
        folder = tmp_path_factory.mktemp("undisturbed")
        return System(config, SqliteLog(folder / "log.sqlite"), folder, **more)

    return begin
