import pandas as pd
import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.commands import sunvane
from support.fleet import SITES, WIND, make_config, reading, readings, run, write_project

EVE = parse_time("2025-10-25T00:00Z")  # the next day has 25 hours in Berlin
GATE, FIRST = EVE + 10 * HOUR, EVE + 23 * HOUR
MARKET = {"timezone": "Europe/Berlin", "step": "15min"}
CHANGE = {
    "day": "2025-10-26",
    "who": "desk",
    "why": "=icing",
    "valid_time": [iso(FIRST)],
    "power": [1],
}


def test_the_day_is_frozen_at_the_gate_delivered_overridden_and_scored(start, tmp_path):
    system = start(make_config(market={"de": {**MARKET, "folder": str(tmp_path / "bids")}}))
    system.post("readings", [reading(GATE - HOUR, 2), reading(GATE, 5), reading(GATE + HOUR, 7)])
    [frozen] = system.day_ahead()
    assert (frozen.issue_time, str(frozen.day), frozen.bid) == (GATE, "2025-10-26", [5] * 100)

    system.await_view()
    for _ in range(2):
        assert system.http.post("/api/v1/sites/hill/overrides", json=CHANGE).status_code == 202
    first, second = system.settle().day_ahead()
    assert (first, second.bid[2:5]) == (frozen, [5, 1, 5])
    assert [(o.who, o.time, o.why) for o in second.overrides] == [("desk", GATE + HOUR, "=icing")]
    delivered = pd.read_csv(tmp_path / "bids/hill_2025-10-26_r1.csv")
    assert (delivered["bid"].tolist(), delivered["overridden_why"][3]) == (second.bid, "'=icing")

    system.post("readings", [reading(FIRST, 4)])
    assert [system.score(name).mae for name in ("day-ahead", "day-ahead-override")] == [1, 0]
    late = system.await_view().http.post("/api/v1/sites/hill/overrides", json=CHANGE)
    assert (late.status_code, "is over" in late.text) == (422, True)


def test_an_alert_comes_before_a_gate_that_would_rest_on_stale_weather(start):
    config = make_config(models=["physical"], market={"de": MARKET}, nwp={"gfs": {"every": "6h"}})
    system = start(config)
    system.post("nwp", run(SITES["wind"], EVE - 6 * HOUR))
    system.tell_time(GATE - HOUR - 1)
    system.post("nwp", run(SITES["wind"], GATE - HOUR))
    assert [(a.state, a.time) for a in system.alerts(name="stale-day-ahead")] == [
        ("raised", GATE - 2 * HOUR),
        ("cleared", GATE - HOUR),
    ]


def test_a_day_ahead_backtest_equals_the_live_product_and_reports_costs(start, tmp_path):
    tables = {
        "market.de": {**MARKET, "cost_long": 3, "cost_short": 1},
        "forecast": {"models": ["peen", "persistence"], "official": "peen"},
    }
    whole, early = (
        write_project(tmp_path / str(end), [WIND], EVE - 30 * DAY, end, **tables)
        for end in (EVE + 3 * DAY, EVE)
    )
    period = ("--from", iso(EVE), "--to", iso(EVE + DAY), "--issue", "day-ahead")
    sunvane("backtest", whole, *period, "--out", tmp_path)
    replayed = pd.read_parquet(tmp_path / "forecasts.parquet").query("model == 'peen'")
    system = start(load_config(early)).load()
    system.post("readings", readings(SITES["wind"], EVE, GATE + HOUR))
    [live] = system.day_ahead()
    assert (live.mean, live.quantiles["q75"]) == (
        replayed["mean"].tolist(),
        replayed["q75"].tolist(),
    )
    costs = pd.read_csv(tmp_path / "tables/imbalance-cost.csv").set_index("model")
    assert costs.loc["peen", ["n", "bid_level"]].tolist() == [25, 0.75]
    assert costs.loc["persistence", "cost"] == pytest.approx(
        costs.loc["persistence", "cost_of_median"]
    )
