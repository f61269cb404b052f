import io

import numpy as np
import pandas as pd
import pytest

import sunvane
from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.commands import sunvane as command
from support.fleet import SITES, SOLAR, WIND, hours, make_config, reading, readings, write_project

EVE = parse_time("2025-10-25T00:00Z")  # the next day has 25 hours in Berlin
GATE, START = EVE + 10 * HOUR, EVE + 22 * HOUR
END = START + 25 * HOUR
MARKET = {"timezone": "Europe/Berlin", "settlement": "single", "currency": "EUR"}


def send_prices(system, time, ends, **values):
    rows = [{"interval_end": iso(end), "available_at": iso(time), **values} for end in ends]
    assert system.post("prices", rows).status_code < 300


def get(system, route, site="hill", **query):
    return system.await_view().http.get(f"/api/v1/sites/{site}/{route}", params=query)


def test_a_day_is_settled_corrected_and_shown(start):
    system = start(make_config(market={"de": MARKET}, verification={"vendors": ["acme"]}))
    ends = hours(START, END).tolist()
    system.post("readings", [reading(GATE - HOUR, 2)])
    told = {"site": "hill", "vendor": "acme", "issue_time": iso(GATE - HOUR)}
    sent = system.post(
        "forecasts", {**told, "valid_time": [*map(iso, ends[:10])], "mean": [1] * 10}
    )
    assert sent.status_code < 300, sent.text
    system.post("readings", [reading(GATE, 5)])
    send_prices(system, GATE, ends, price=50)
    prices = get(system, "prices", day="2025-10-26").json()
    assert (prices["price"], prices["price_long"]) == ([50] * 25, [None] * 25)

    system.post("readings", [reading(end, 4 + row % 2 * 2) for row, end in enumerate(ends)])
    day = get(system, "money").json()["items"][0]
    assert (day["steps"], day["no_price"], day["revenue"]) == (25, 25, None)

    send_prices(system, END, ends[:-1], price_imbalance=-10)
    system.post("readings", [reading(ends[0], 2, revision=1)])
    money = get(system, "money", by="month").json()
    [month] = money["items"]
    assert (money["currency"], month["period"], month["unsettled"]) == ("EUR", "2025-10", 1)
    assert (month["revenue"], month["imbalance_cost"]) == (24 * 250 + 20, -120)
    assert month["vendors"] == {"acme": {"steps": 10, "revenue": 120, "gain": 2400}}
    steps = pd.read_csv(io.StringIO(get(system, "settlement", day="2025-10-26", format="csv").text))
    assert (steps["revenue"][0], steps["status"].iloc[-1]) == (280, "no-price")
    table = pd.read_csv(io.StringIO(get(system, "money", format="csv", to="2025-10-27").text))
    assert table[["period", "gain_over_acme"]].to_numpy().tolist() == [["2025-10-26", 2400]]
    assert get(system, "money", **{"from": "2025-10-27"}).json()["total"]["revenue"] is None
    assert 'sunvane_revenue{currency="EUR",site="hill",window="day"} 6020.0' in system.metrics()
    assert not system.rejected()


def _write_prices(path, after, until):
    """Simulated quarter-hourly prices, a fifth of them negative, with a spread in the evening."""
    ends = np.arange(after + 900, until + 1, 900)
    noise = np.random.default_rng(3).normal(size=(3, len(ends)))
    price = (20 + 25 * noise[0]).round(2)
    columns = {
        "price": price,
        "price_imbalance": (price - 9 * (ends % DAY > 16 * HOUR) + 4 * noise[1]).round(2),
        "price_intraday": (price + noise[2]).round(2),
    }
    table = pd.DataFrame({"interval_end": map(iso, ends.tolist()), **columns})
    table.drop(index=len(ends) - 30).to_csv(path, index=False)


@pytest.mark.slow
def test_live_and_backtest_make_the_same_bids_and_money(undisturbed, tmp_path):
    _write_prices(prices := tmp_path / "prices.csv", EVE - 12 * DAY, END)
    market = {"bidding": "best-value", "price_impact": 1, "price_delay": "3h", "sites": ["both"]}
    tables = {
        "market.de": {**MARKET, **market, "prices": str(prices)},
        "forecast": {"models": ["peen"], "every": "6h"},
        "training": {"refit": "never", "fleet": False},
        "portfolio": [{"id": "both", "sites": ["hill", "field"]}],
    }
    outage = {"site": "hill", "start": iso(START + 17 * HOUR), "end": iso(START + 21 * HOUR)}
    outage |= {"available_capacity": 6, "available_at": iso(EVE + HOUR)}
    whole, early = (
        write_project(tmp_path / str(end), [WIND, SOLAR], EVE - 25 * DAY, end, **tables)
        for end in (END + 7 * HOUR, EVE)
    )
    result = sunvane.backtest(
        whole, iso(EVE), iso(EVE + DAY), issue="day-ahead", availability=pd.DataFrame([outage])
    )
    system = undisturbed(load_config(early)).load()
    system.post("availability", outage)
    rows = [row for site in SITES.values() for row in readings(site, EVE, END + 7 * HOUR)]
    system.post("readings", sorted(rows, key=lambda row: row["interval_end"]))
    system.tell_time(END + DAY + 7 * HOUR)  # by now all prices are known, and the day is archived

    answer = get(system, "money", "both", format="csv", to="2025-10-27")
    live = pd.read_csv(io.StringIO(answer.text))
    replayed = result.tables["money-by-day"].drop(columns=["site", "model"])
    pd.testing.assert_frame_equal(live, replayed, check_dtype=False, rtol=1e-6)
    assert live[["settled", "no_price"]].to_numpy().tolist() == [[24, 1]]
    frozen = system.day_ahead()[0]
    assert np.mean(np.subtract(frozen.bid, frozen.delivered_mean)[19:]) > 2
    first = get(system, "settlement", "both", day="2025-10-26", revision=0).json()  # archived
    assert (first["day"], first["revision"]) == ("2025-10-26", 0)
    assert result.verdict.startswith("both earned ")
    assert "1 of 25 steps of both are not settled: 1 without a price." in result.verdict

    (folder := tmp_path / "report").mkdir()
    period = "--to", iso(EVE + DAY), "--day-ahead"
    command("report", early, "--data", system.folder, *period, "--out", folder)
    reported = pd.read_csv(folder / "tables/money.csv")
    assert reported["revenue"].tolist() == pytest.approx(live["revenue"].tolist())


@pytest.mark.slow
def test_an_intraday_backtest_closes_each_step_on_what_was_known_by_then(tmp_path):
    _write_prices(prices := tmp_path / "prices.csv", EVE, END + 9 * HOUR)
    tables = {"market.de": MARKET, "forecast": {"models": ["persistence"]}}
    project = write_project(tmp_path, [WIND], EVE - 2 * DAY, END, **tables)
    asked = {"issue": "day-ahead", "prices": prices, "intraday": True}
    result = sunvane.backtest(project, iso(EVE), iso(END), **asked)

    power = pd.read_csv(tmp_path / "readings.csv", index_col="interval_end")["power"]
    quarters = pd.read_csv(prices, index_col="interval_end")
    revenue = 0
    for end in hours(START, END).tolist():
        price, imbalance, intraday = quarters.loc[[iso(end - 900 * n) for n in range(4)]].mean()
        # Trading closes an hour before the step, and the forecast before that is an hour older.
        bid, expected = power[iso(GATE)], power[iso(end - 3 * HOUR)]
        trade = max(round((expected - bid) * 10), -int(bid * 10)) / 10
        revenue += bid * price + trade * intraday + (power[iso(end)] - bid - trade) * imbalance
    assert result.tables["money-by-day"]["revenue"][0] == pytest.approx(revenue, abs=0.05)
    assert "Trading after the bid" in result.verdict
    with pytest.raises(sunvane.InputError, match="needs prices for hill"):
        sunvane.backtest(project, iso(EVE), iso(END), issue="day-ahead", intraday=True)
