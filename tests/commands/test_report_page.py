import pytest

from sunvane.core.times import DAY
from support.browser import browser
from support.commands import sunvane
from support.fleet import T0, WIND, write_project

pytestmark = pytest.mark.slow


def test_the_report_draws_offline_and_markup_stays_text(tmp_path):
    name = "</script><img src=x onerror=alert(1)>"
    config = write_project(tmp_path, [{**WIND, "id": name}], T0 - 20 * DAY, T0)
    period = ("--from", "2025-04-20", "--to", "2025-04-28", "--models", "peen,qr")
    sunvane("backtest", config, *period, "--out", tmp_path)
    with browser(offline=True) as page:
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("#fan canvas")
        assert len(page.query_selector_all("#comparisons canvas")) >= 12
        assert name in page.inner_text("main")
        assert not page.query_selector("img")
