"""`metrics = "brief"` stays small. tests/deploy/test_monitoring.py runs Grafana's queries on it."""

import pytest

from sunvane.core.times import DAY, iso
from support.fleet import SITES, T0, hours, make_config, readings, run

HILL, MARKET = SITES["wind"], {"timezone": "UTC", "settlement": "single", "currency": "EUR"}


@pytest.mark.parametrize(("preset", "most"), [("light", 90), ("full", 110)])
def test_a_site_with_a_market_and_a_vendor_has_about_100_series(undisturbed, preset, most):
    config = make_config(
        models=None,
        preset=preset,
        market={"de": MARKET},
        verification={"metrics": "brief", "vendors": ["acme"]},
        training={"refit": "never"},
        forecast={"every": "24h"},
    )
    system, ends = undisturbed(config), [iso(end) for end in hours(T0, T0 + 3 * DAY).tolist()]
    system.post("readings", readings(HILL, T0 - DAY, T0))
    system.post("nwp", run(HILL, T0))
    system.post("forecasts", {"issue_time": iso(T0), "valid_time": ends, "mean": [1] * 72})
    prices = {"market": "de", "price": 50, "price_imbalance": 60, "available_at": iso(T0)}
    system.post("prices", [{"interval_end": end, **prices} for end in ends])
    system.post("readings", readings(HILL, T0, T0 + 3 * DAY))

    series = [line for line in system.metrics() if 'site="hill"' in line]
    assert len(series) <= most
    assert any(line.startswith("sunvane_gain_over_vendor") for line in series)
    at_6_hours = [line.split('"')[3] for line in series if 'lead="6h"' in line]
    assert at_6_hours == ["acme", "official", "peen", "persistence"]
