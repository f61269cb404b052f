"""Fixtures for tests of the dashboard. Mark each module `pytestmark = pytest.mark.slow`."""

import pytest

from support.browser import chromium, tab
from support.served import feed, served, small_fleet


@pytest.fixture(scope="module")
def launched():
    """Not for the whole session: while Playwright runs, no other test can start an event loop."""
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(launched):
    """The browser's own zone is none of the sites', and changes its clocks on another day."""
    options = {"viewport": {"width": 1400, "height": 1000}, "timezone_id": "America/Los_Angeles"}
    with tab(launched, expected="Failed to load resource", **options) as opened:
        opened.set_default_timeout(45_000)
        yield opened


@pytest.fixture(scope="session")
def fleet(tmp_path_factory):
    """`small_fleet` at `NOW`, on the data clock. It is shared: a test that writes serves its own."""
    with served(small_fleet(), tmp_path_factory.mktemp("fleet"), prepare=feed) as server:
        yield server
