from contextlib import ExitStack

import pytest

from sunvane.core.times import HOUR
from support.feeds import DAY0
from support.stand_ins.server import Clock


@pytest.fixture
def serve():
    """Starts stand-ins on one clock, at 10:30 on the first day."""
    clock = Clock(DAY0 + 10.5 * HOUR)
    with ExitStack() as stack:
        yield lambda stand_in: stack.enter_context(stand_in(clock))


@pytest.fixture
def horizon(monkeypatch):
    """Sets the hours that GRIB runs must reach, for tests that need only a few steps."""
    return lambda hours: monkeypatch.setattr(
        "sunvane_services.providers.grib.HORIZON", hours * HOUR
    )


@pytest.fixture
def real_files(formats):
    if not (folder := formats.parent / "field/feeds").is_dir():
        pytest.skip("the public files are not in ../shared/field/feeds")
    return folder


@pytest.fixture(autouse=True)
def _no_key(monkeypatch):
    monkeypatch.delenv("SUNVANE_OPEN_METEO_KEY", raising=False)
