"""`combined` and vendors as the official forecast, through the services and against a backtest."""

import numpy as np
import pandas as pd
import pytest

from sunvane.config import load_config
from sunvane.core.site import Site
from sunvane.core.sun import night
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.tables import forecast_table
from sunvane_services.demo.simulation import Plant
from support.commands import sunvane
from support.fleet import SOLAR, T0, WIND, hours, make_config, readings, run, write_project

VENDORS = {"vendors": ["acme", "poor"]}
END = T0 + 2 * DAY
KEY = ["site", "model", "issue_time", "valid_time"]


def vendor(name, issue, sites=(WIND,), of=None, reach=48 * HOUR, mean=None):
    """Simulated: the true power of these sites together, with small errors or large ones."""
    valid = hours(issue, issue + reach)
    true = sum(Plant(Site(**site)).power(valid) for site in sites)
    noise = np.random.default_rng(issue).normal(0, {"acme": 0.4, "poor": 4}[name], len(valid))
    values = np.maximum(true + noise, 0).round(3) if mean is None else np.full(len(valid), mean)
    return {
        "site": of or sites[0]["id"],
        "model": name,
        "issue_time": iso(issue),
        "valid_time": list(map(iso, valid.tolist())),
        "mean": values.tolist(),
    }


def vendors_of(day):
    return [
        vendor(name, day + 2 * HOUR, *subject)
        for name in VENDORS["vendors"]
        for subject in ([(WIND,)], [(WIND, SOLAR), "both"])
    ]


def project(folder, until):
    """A site that pools, and a portfolio of it and another that pools too."""
    sites = [{**WIND, "official": "combined"}, SOLAR]
    files = {"nwp": "nwp.csv", "readings": "readings.csv", "forecasts": "forecasts.csv"}
    tables = {
        "forecast": {
            "models": ["persistence", "physical"],
            "every": "12h",
            "quantiles": [10, 50, 90],
        },
        "nwp.gfs": {"delay": "4h"},
        "portfolio": [{"id": "both", "sites": ["hill", "field"], "official": "combined"}],
    }
    path = write_project(
        folder, sites, T0 - 8 * DAY, until, history=files, verification=VENDORS, **tables
    )
    rows = [row for day in range(T0 - 5 * DAY, until, DAY) for row in vendors_of(day)]
    pd.concat(map(pd.DataFrame, rows)).to_csv(folder / "forecasts.csv", index=False)
    return path


def backtest(path):
    out = path.parent / "out"
    options = ("--models", "combined", "--sites", "hill,both", "--refit", "never", "--out", out)
    sunvane("backtest", path, "--from", iso(T0), "--to", iso(END), *options)
    return pd.read_parquet(out / "forecasts.parquet").sort_values(KEY, ignore_index=True)


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    return (path := project(tmp_path_factory.mktemp("all"), END)).parent / "out", backtest(path)


@pytest.mark.slow
def test_live_with_a_restart_equals_the_backtest(replayed, start, tmp_path):
    config = load_config(project(tmp_path / "p", T0))
    config = config.changed(training=config.training.model_copy(update={"refit": "never"}))
    system = start(config).load()
    for day in range(T0, END, DAY):
        for stream, rows in [
            ("readings", [r for s in config.site for r in readings(s, day, day + 2 * HOUR)]),
            ("forecasts", vendors_of(day)),
            (
                "readings",
                [r for s in config.site for r in readings(s, day + 2 * HOUR, day + 4 * HOUR)],
            ),
            ("nwp", [run(site, day) for site in config.site]),
            ("readings", [r for s in config.site for r in readings(s, day + 4 * HOUR, day + DAY)]),
        ]:
            assert system.post(stream, rows).status_code == 202
        system = start(config).load()
    pooled = [f for f in system.official(model="combined") if f.issue_time < END]
    live = forecast_table(pooled).to_pandas().sort_values(KEY, ignore_index=True)
    assert live.groupby("site")["issue_time"].nunique().to_dict() == {"both": 10, "hill": 10}
    pd.testing.assert_frame_equal(live, replayed[1], check_exact=True)
    assert len(system.inputs("vendor")) == 2 * 7  # the history was not taken again
    assert not system.rejected()


@pytest.mark.slow
def test_changing_the_future_changes_no_earlier_forecast(replayed, tmp_path):
    path, cut = project(tmp_path, END), iso(T0 + DAY)
    for name, time, value in [
        ("readings", "interval_end", "power"),
        ("forecasts", "issue_time", "mean"),
    ]:
        table = pd.read_csv(tmp_path / f"{name}.csv")
        table.loc[table[time] > cut, value] *= 0.6
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    changed, before = backtest(path), replayed[1]["issue_time"] <= cut
    pd.testing.assert_frame_equal(changed[before], replayed[1][before], check_exact=True)
    assert not changed[~before].equals(replayed[1][~before])


@pytest.mark.slow
def test_the_report_shows_what_each_vendor_is_worth(replayed):
    weights = pd.read_csv(replayed[0] / "tables/weights.csv").set_index(["site", "lead", "input"])
    for site in ("hill", "both"):
        day = weights.sort_index().loc[site, "12-24h"]
        assert day["weight"].sum() == pytest.approx(1, abs=1e-3)
        assert day["weight"]["acme"] > 0.6 > 0.15 > day["weight"]["poor"]
        assert day["loss_without"]["acme"] > 1 > 0.05 > day["loss_without"]["poor"]
    assert "The inputs of combined" in (replayed[0] / "report.html").read_text()


def following(official, *sites, **tables):
    """No weather, and one vendor."""
    forecast = {"official": official, "every": "6h", "quantiles": [10, 50, 90]}
    tables = {"verification": {"vendors": ["acme"]}, "nwp": {}, **tables}
    return make_config(*sites, models=["physical"], forecast=forecast, **tables)


def test_an_official_vendor_is_followed_as_far_as_it_reaches(start):
    system, sent = start(following("acme")), vendor("acme", T0, reach=24 * HOUR)
    system.post("readings", readings(Site(**WIND), T0 - 2 * HOUR, T0))
    system.post("forecasts", sent)
    [forecast] = system.tell_time(T0).official()
    assert forecast.model == "acme"
    assert forecast.mean[:24] == forecast.quantiles["q50"][:24] == pytest.approx(sent["mean"])
    assert forecast.fallback == [None] * 24 + ["no-vendor"] * 48
    assert forecast.guessed == [False] * 24 + [True] * 48
    assert [f.mean for f in system.forecasts(model="acme")] == [sent["mean"]]
    assert [f.issue_time for f in system.forecasts(model="combined")] == [T0]
    weights = system.await_view().http.get("/api/v1/sites/hill/weights").json()["items"]
    assert {"input": "acme", "lead": "12-24h", "weight": 1, "loss_without": None} in weights


@pytest.mark.parametrize("subject", ["field", "group"])
def test_bounds_night_and_limits_hold_whatever_a_vendor_says(start, subject):
    portfolio = [{"id": "group", "sites": ["field"], "official": "acme"}]
    system, site = start(following("acme", SOLAR, portfolio=portfolio)), Site(**SOLAR)
    limit = {"site": "field", "start": iso(T0), "end": iso(T0 + DAY), "set_point": 2}
    system.post("availability", [{**limit, "available_at": iso(T0 - 9 * DAY)}])
    system.post("readings", readings(site, T0 - HOUR, T0))
    system.post("forecasts", vendor("acme", T0, [SOLAR], of=subject, mean=9000))
    forecast = system.tell_time(T0).official(site=subject)[-1]
    dark = night(site, np.array(forecast.valid_time[:48]))
    assert dark.any()
    assert forecast.mean[:48] == forecast.quantiles["q90"][:48] == np.where(dark, 0, 10).tolist()
    assert max(forecast.delivered_mean[:24]) == max(forecast.delivered_quantiles["q90"][:24]) == 2
    assert forecast.delivered_mean[24:] == forecast.mean[24:]


def test_a_vendor_alone_makes_a_bid_and_its_silence_makes_none(start):
    system = start(following("combined", market={"m": {"timezone": "UTC", "step": "30min"}}))
    system.post("readings", readings(Site(**WIND), T0 + 8 * HOUR, T0 + 9 * HOUR))
    system.post("forecasts", vendor("acme", T0 + 9 * HOUR, mean=4))
    system.tell_time(T0 + 13 * HOUR).tell_time(T0 + DAY + 13 * HOUR)
    [day] = system.day_ahead()
    assert (day.model, day.bid, set(day.fallback)) == ("combined", [4] * 48, {None})
    assert [alert.state for alert in system.alerts(name="no-bid")] == ["raised"]


def test_a_clock_that_is_set_back_leaves_no_trace(start, undisturbed):
    site, last = Site(**WIND), []
    for system in (start(following("combined")), undisturbed(following("combined"))):
        system.post("forecasts", vendor("acme", T0))
        system.post("readings", readings(site, T0 - HOUR, T0 + 7 * HOUR))
        if not last:
            system.post("readings", readings(site, T0 + 30 * HOUR, T0 + 37 * HOUR))
            order = Delivery(site="hill", received_at=T0, rewind=T0 + 7 * HOUR)
            system.produce(topics.DELIVERIES, order.encode(), "hill")
        system.post("readings", readings(site, T0 + 7 * HOUR, T0 + 19 * HOUR))
        last.append(system.official()[-1])
    assert last[0].issue_time - last[1].issue_time < 5  # it avoids the times that were used
    assert last[0].quantiles == last[1].quantiles


def test_vendors_that_are_only_scored_cost_nothing_more(start):
    system = start(make_config(verification=VENDORS, forecast={"every": "24h"}))
    system.post("forecasts", vendor("acme", T0))
    system.post("readings", readings(Site(**WIND), T0 - HOUR, T0 + 13 * HOUR))
    assert "model-combined" not in [runner.service.group for runner in system.host.runners]
    assert ([tick.available_at for tick in system.inputs("tick")], system.inputs("vendor")) == (
        [T0],
        [],
    )
    assert system.await_view().http.get("/api/v1/sites/hill/weights").status_code == 404


@pytest.mark.slow
def test_a_day_ahead_backtest_writes_the_official_bids_and_promotion_changes_them(tmp_path):
    files = {"readings": "readings.csv", "forecasts": "acme.csv"}
    tables = {"verification": VENDORS, "market.m": {"timezone": "UTC", "step": "30min"}}
    site = {**WIND, "models": ["physical"], "official": "combined"}
    path = write_project(tmp_path, [site], T0 - DAY, END, history=files, **tables)
    pd.DataFrame(vendor("acme", T0, mean=4)).to_csv(tmp_path / "acme.csv", index=False)
    sunvane("models", "promote", path, "acme", "--force")
    period = ("--from", iso(T0), "--to", iso(T0 + DAY))
    sunvane("backtest", path, *period, "--issue", "day-ahead", "--out", tmp_path)
    assert {*pd.read_parquet(tmp_path / "forecasts.parquet")["model"]} == {"acme", "combined"}
    assert pd.read_csv(tmp_path / "bids.csv").to_dict("list") == {
        "site": ["hill"] * 48,
        "valid_time": [iso(T0 + DAY + n * HOUR // 2) for n in range(1, 49)],
        "bid": [4] * 48,
    }
