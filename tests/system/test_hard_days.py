"""Outages, storms and broken feeds, from input to alerts, bids and the API."""

import time

import numpy as np
import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.ingest.pulses import pulses
from sunvane.messages import topics
from sunvane.messages.internal import DeskMessage
from sunvane.models.physical import Physical
from support.fleet import (
    SITES,
    T0,
    WIND,
    make_config,
    normal_forecast,
    reading,
    readings,
    run,
    write_project,
)
from support.system import System

HILL, GATE = SITES["wind"], T0 + 12 * HOUR
DALE = {**WIND, "id": "dale"}
ALL = [{"id": "all", "sites": ["hill", "dale"]}]
MARKET = {"utc": {"timezone": "UTC"}}


def blowing(speed, issue=T0, site=HILL, **more):
    return run(site, issue, variables={"speed_100m": np.resize(speed, 84).tolist()}, **more)


def physical(*sites, **tables):
    return make_config(*sites, models=["physical"], **tables)


def api(system, path, **params):
    return system.await_view().http.get(f"/api/v1/{path}", params=params).json()


def states(system, name, **match):
    return [alert.state for alert in system.alerts(name=name, **match)]


def test_a_storm_is_warned_of_for_the_site_and_its_portfolio_until_it_is_called_off(start):
    system = start(physical(WIND, DALE, portfolio=ALL))
    dale = system.config.sites["dale"]

    def runs(issue, first):
        storm = np.where(np.isin(np.arange(84), range(first, first + 6)), 32, 12)
        system.post("nwp", [blowing(storm, issue), blowing(12, issue, dale)])

    runs(T0, 20)
    [own], [shared] = (system.alerts(name="storm", site=name) for name in ("hill", "all"))
    assert (own.start, own.end, own.probability) == (T0 + 20 * HOUR, T0 + 26 * HOUR, 1)
    assert (own.size, shared.size) == pytest.approx((-1, -0.5), abs=0.03)
    assert "shuts down about" in own.detail
    names = [w["name"] for w in api(system, "sites/hill/warnings")["items"]]
    assert sorted(names) == ["ramp", "ramp", "storm"]
    assert any('name="storm",site="hill"' in line for line in system.metrics())

    runs(T0 + HOUR, 19)
    runs(T0 + 2 * HOUR, 40)
    runs(T0 + 3 * HOUR, 99)
    assert states(system, "storm", site="hill") == ["raised", "raised", "cleared"]


def test_a_new_site_in_a_steady_wind_gets_no_ramp_alert(start):
    system = start(make_config(models=["blend"]))
    system.post("nwp", blowing(10 + 0.1 * np.sin(np.arange(84))))
    assert set(system.official()[-1].fallback) == {"untrained"}
    assert not system.alerts(name="ramp")


def test_a_storm_stop_is_flagged_as_such_and_is_scored(start):
    system = start(physical())
    system.post("nwp", blowing([30] * 12 + [14] * 72))
    system.post("readings", [reading(T0 + hour * HOUR, 0) for hour in range(1, 17)])
    assert {tuple(r["flags"]) for r in api(system, "sites/hill/readings")["items"]} == {("storm",)}
    assert system.score("physical").n == 16
    assert not system.alerts(name="unannounced-outage")


def test_a_run_without_wind_counts_as_missing(start):
    system = start(physical(nwp={"gfs": {"every": "6h"}}))
    system.post("nwp", run(HILL, T0))
    windless = {"variables": {"quality": [1] * 84}}
    system.post("nwp", run(HILL, T0, revision=1, **windless))
    system = start(system.config)
    system.post("nwp", run(HILL, T0 + 12 * HOUR, **windless))
    latest = system.tell_time(T0 + 13 * HOUR).official()[-1]
    assert (latest.weather_run, latest.fallback[0]) == (T0, "stale-weather")
    assert states(system, "stale-weather") == ["raised"]
    assert ["has no wind" in own.reason for own in system.rejected()] == [True, True]


def test_a_source_that_never_had_wind_holds_the_users_own_predictors(start):
    system = start(physical())
    system.post("nwp", [run(HILL, T0 + d * DAY, variables={"index": [d] * 84}) for d in (0, 1)])
    assert (len(system.inputs("weather")), system.rejected()) == (2, [])


@pytest.fixture
def trained(open_embedded, tmp_path):
    tables = {
        "forecast": {"models": ["blend"], "every": "6h"},
        "model.blend": {"effort": 0.2},
        "training": {"refit": "never"},
    }
    path = write_project(tmp_path / "p", [WIND], T0 - 60 * DAY, T0, **tables)
    return System(load_config(path), open_embedded(), tmp_path).load()


def test_a_lost_height_raises_an_alert(trained):
    lower = {n.replace("100", "10"): v for n, v in run(HILL, T0)["variables"].items()}
    trained.post("nwp", run(HILL, T0, variables=lower))
    trained.post("nwp", run(HILL, T0 + 6 * HOUR))
    assert states(trained, "degraded-weather") == ["raised", "cleared"]


def test_delivered_power_follows_a_partial_outage_and_counts_it_once(trained):
    rng = np.random.default_rng(0)
    for day in range(T0, T0 + 3 * DAY, DAY):
        trained.post("nwp", blowing(rng.uniform(14, 15, 84), day))
        rows = [reading(day + h * HOUR, rng.uniform(3.7, 3.9)) for h in range(1, 25)]
        trained.post("readings", rows)
    found = trained.official()[-1]
    assert (found.restriction.kind, found.restriction.share) == (
        "partial-outage",
        pytest.approx(0.4, abs=0.02),
    )
    assert found.mean[24] > 7
    assert found.delivered_mean[0] == pytest.approx(3.8, abs=0.4)
    trained.post("readings", reading(T0 + 3 * DAY + HOUR, 9.5))
    assert trained.tell_time(T0 + 3 * DAY + 6 * HOUR).official()[-1].restriction is None
    assert states(trained, "unannounced-outage") == ["raised", "cleared"]


@pytest.mark.parametrize(("power", "kind"), [(0, "outage"), (3, "curtailment")])
def test_delivered_power_follows_an_unannounced_stop_until_a_sound_reading(start, power, kind):
    system = start(physical())
    system.post("nwp", blowing(14))
    powers = [9.1, 9.2, *(power * (1 + hour * 1e-4) for hour in range(13))]
    system.post("readings", [reading(T0 + h * HOUR, p) for h, p in enumerate(powers, 1)])
    system = start(system.config).tell_time(T0 + 15 * HOUR)
    found = system.official()[-1]
    assert (found.restriction.kind, found.restriction.start) == (kind, T0 + 2 * HOUR)
    assert min(found.mean[:60]) > 9
    assert found.delivered_quantiles["q50"][0] == pytest.approx(power, abs=0.01)
    assert found.delivered_mean[0] < power + 0.7 < 8 < found.delivered_mean[60]
    assert (np.diff(found.delivered_mean[:60]) > -0.01).all()
    system.post("readings", reading(T0 + 16 * HOUR, 9.4))
    found = system.tell_time(T0 + 16 * HOUR).official()[-1]
    assert (found.delivered_mean, found.delivered_quantiles) == (found.mean, None)
    assert states(system, "unannounced-outage") == ["raised", "cleared"]


@pytest.mark.parametrize(("power", "cap"), [(3.5, 3.5), (3.512, None)])
def test_one_round_value_for_hours_is_a_set_point_and_any_other_a_stuck_meter(start, power, cap):
    system = start(physical())
    system.post("nwp", blowing(14))
    system.post("readings", [reading(T0 + hour * HOUR, power) for hour in range(1, 10)])
    found = system.official()[-1].restriction
    assert (found and found.cap) == cap


def test_an_announced_outage_ends_when_it_was_said_to(start):
    system = start(physical())
    system.post("nwp", blowing(14))
    entry = {"site": "hill", "start": iso(T0), "end": iso(T0 + 12 * HOUR), "available_capacity": 0}
    system.post("availability", entry)
    system.post("readings", [reading(T0 + hour * HOUR, 0) for hour in range(1, 13)])
    found = system.tell_time(T0 + 14 * HOUR).official()[-1]
    assert found.delivered_mean == found.mean
    assert not system.alerts(name="unannounced-outage")


@pytest.mark.parametrize("clock", ["wall", "data"])
def test_a_posted_outage_is_reissued_at_once_with_its_portfolio(start, clock):
    now = int(time.time()) if clock == "wall" else T0 + 20 * MINUTE
    hour, system = now // HOUR * HOUR, start(physical(WIND, DALE, portfolio=ALL), clock=clock)
    system.post("nwp", [blowing(14, hour, site) for site in system.config.site])
    system.log.publish(pulses(system.config, now, clock))
    entry = {"site": "hill", "start": iso(hour), "end": iso(hour + DAY)}
    for revision, (left, total) in enumerate([(0, 9.5), (None, 19)]):
        system.post("availability", {**entry, "available_capacity": left, "revision": revision})
        own, shared = (system.official(site=name)[-1] for name in ("hill", "all"))
        assert (own.delivered_mean[1], shared.delivered_mean[1]) == pytest.approx(
            (total - 9.5, total)
        )
        assert shared.issue_time < now + MINUTE
        assert not any(shared.fallback)
        listed = api(system, "sites/hill/availability")["items"]
        assert [own["available_capacity"] for own in listed] == [0] * (left == 0)
    count = len(system.official())
    system.post("availability", {**entry, "available_capacity": None, "revision": 1})
    assert len(system.official()) == count
    assert not system.alerts(name="late-member")


def test_a_reissue_does_not_wait_for_a_member_that_is_late(start):
    system = start(physical(WIND, DALE, portfolio=ALL))
    system.post("nwp", [blowing(14, T0, site) for site in system.config.site])
    system.post("readings", reading(T0 + HOUR, 9, available_at=iso(T0 + HOUR + MINUTE)))
    entry = {"site": "hill", "start": iso(T0), "end": iso(T0 + DAY), "available_capacity": 0}
    system.post("availability", entry)
    assert system.official(site="all")[-1].delivered_mean[0] == pytest.approx(9.5)
    system.tell_time(T0 + HOUR + 2 * MINUTE)
    assert not system.alerts(name="late-member")
    assert system.official(site="all")[-1].members[0].issue_time == T0 + HOUR


def test_availability_is_listed_from_the_archive_too(start):
    system = start(make_config(forecast={"every": "24h"}))
    entry = {
        "site": "hill",
        "start": iso(T0),
        "end": iso(T0 + 90 * DAY),
        "set_point": 4,
        "id": "a/b",
    }
    system.post("availability", entry)
    system.post("readings", [reading(T0 + day * DAY, 1) for day in range(1, 40, 2)])
    system.post("availability", {**entry, "id": "later", "available_at": iso(T0 + 40 * DAY)})
    page = api(system, "sites/hill/availability", limit=1)
    assert [(own["id"], own["set_point"]) for own in page["items"]] == [("a/b", 4)]
    assert api(system, "sites/hill/availability", after=page["next"])["items"][0]["id"] == "later"


def override(system, powers, site="hill"):
    ends = [iso(T0 + DAY + (1 + number) * HOUR) for number in range(len(powers))]
    change = {"day": "2025-05-02", "who": "me", "why": "test", "valid_time": ends, "power": powers}
    response = system.await_view().http.post(f"/api/v1/sites/{site}/overrides", json=change)
    system.settle()
    return response


def test_a_site_without_data_gets_no_bid_until_a_trader_gives_every_step(start, tmp_path):
    market = {"utc": {"timezone": "UTC", "folder": str(tmp_path / "bids")}}
    system = start(
        make_config(models=["blend"], market=market, portfolio=[{"id": "all", "sites": ["hill"]}])
    )
    system.tell_time(GATE - 3 * HOUR).tell_time(GATE + HOUR)
    assert (system.day_ahead(), list(tmp_path.glob("bids/*"))) == ([], [])
    assert {alert.site for alert in system.alerts(name="no-bid")} == {"hill", "all"}
    summary = api(system, "sites/hill")
    assert summary["next_day_energy"] is None
    assert any("only a guess" in text for text in summary["attention"])
    assert all(day["guessed"] for day in api(system, "sites/hill/energy")["days"])

    override(system, [2] * 23)
    assert not system.day_ahead()
    override(system, [3] * 24)
    [product] = system.day_ahead()
    assert (product.bid, product.guessed) == ([3] * 24, None)
    assert states(system, "no-bid", site="hill")[-1] == "cleared"


def test_an_override_beyond_the_plant_is_refused(start):
    sites = [{**WIND, "capacity": 12}, {**DALE, "capacity_before": [["2025-06-01", 4]]}]
    system = start(physical(*sites, portfolio=ALL, market=MARKET)).tell_time(T0)
    for site, most in (("hill", 12), ("dale", 4), ("all", 16)):
        refused = override(system, [most + 0.5], site)
        assert (refused.status_code, f"from 0 to {most} MW" in refused.text) == (422, True)
        assert override(system, [most], site).status_code == 202


def test_any_fallback_at_the_gate_raises_an_alert_and_shows_in_queries(start, monkeypatch):
    system = start(physical(market=MARKET))
    system.post(
        "readings", [{**r, "available_at": iso(T0)} for r in readings(HILL, T0 - 8 * DAY, T0)]
    )
    system.post("nwp", run(HILL, T0))
    assert api(system, "sites/hill/probability", event="above", power=1)["fallbacks"] == []
    system.tell_time(GATE - HOUR)
    before = len(system.alerts(name="stale-day-ahead"))
    monkeypatch.setattr(Physical, "predict_run", lambda *_: 1 / 0)
    [alert] = system.tell_time(GATE).alerts(name="stale-day-ahead")[before:]
    assert "model-error" in alert.detail
    found = api(system, "sites/hill/probability", event="above", power=1)
    assert (found["fallbacks"], found["fallback_share"]) == (["model-error"], 1)


def test_forecasts_that_come_late_do_not_reopen_a_frozen_day(start):
    system = start(make_config(market=MARKET), clock="wall", services=["desk"])

    def issue(hour):
        forecast = normal_forecast("hill", hour - 4, 0.5, issue=T0 + hour * HOUR)
        system.produce(topics.OFFICIAL, forecast.encode(), "hill")

    issue(9)
    system.produce(topics.DESK, DeskMessage(time=GATE + 21 * MINUTE).encode(), "hill")
    for hour in (10, 11, 12):
        issue(hour)
    assert [(own.revision, own.bid[0]) for own in system.day_ahead()] == [(0, pytest.approx(5))]
