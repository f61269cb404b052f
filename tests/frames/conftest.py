import pandas as pd
import pytest

from sunvane.core.times import DAY
from support import fleet


def frames_of(*sites, days=30):
    """Simulated weather and readings up to T0, as pandas reads the files."""
    start = fleet.T0 - days * DAY
    weather = fleet.run_rows(run for site in sites for run in fleet.runs(site, start, fleet.T0))
    rows = [row for site in sites for row in fleet.readings(site, start, fleet.T0)]
    return weather.reset_index(drop=True), pd.DataFrame(rows)


@pytest.fixture(scope="session")
def _frames():
    return frames_of(fleet.SITES["wind"])


@pytest.fixture
def runs(_frames):
    return _frames[0].copy()


@pytest.fixture
def readings(_frames):
    return _frames[1].copy()
