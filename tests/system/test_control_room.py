"""The routes of the control room and of the Data page."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.times import DAY, HOUR, MINUTE, iso, parse_time
from sunvane.messages import Alert, Limit, Restriction, Tick, topics
from sunvane.models.availability import by_minute
from sunvane.streams.database import DatabaseRows
from sunvane_services.gateway import snapshot
from sunvane_services.gateway.outlook import (
    available_power,
    forecast_fields,
    limits_after,
    limits_of,
)
from support.fleet import SITES, T0, WIND, make_config, normal_forecast, reading, readings, run
from support.prepared import prepared_config, write_rows

DALE = {**WIND, "id": "dale", "name": "Long Dale", "capacity": 30}
BOTH = [{"id": "both", "sites": ["hill", "dale"]}]
REFUSED = {"name": "input-refused", "subject": "input"}


def get(system, path, token=None, **query):
    headers = {"Authorization": f"Bearer {token * 16}"} if token else {}
    response = system.http.get(f"/api/v1/{path}", params=query, headers=headers)
    assert response.status_code == 200, response.text
    return response.json()


def acknowledge(system, token=None, site="hill", **fields):
    headers = {"Authorization": f"Bearer {token * 16}"} if token else {}
    path = f"/api/v1/{f'sites/{site}/' * bool(site)}acknowledgements"
    response = system.http.post(path, json=REFUSED | fields, headers=headers)
    system.settle().await_view()
    return response


def alert(system, state, detail="", **fields):
    message = Alert(**{"site": "hill"} | REFUSED | fields, state=state, time=T0, detail=detail)
    system.produce(topics.ALERTS, message.encode(), message.site)


@pytest.fixture
def tokens(monkeypatch):
    grants = {
        "a": {"write": True},
        "r": {},
        "h": {"write": True, "sites": ["hill"]},
        "p": {"sites": ["both"]},
    }
    for name in grants:
        monkeypatch.setenv(f"TOKEN_{name}", name * 16)
    return [{"name": name, "env": f"TOKEN_{name}", **more} for name, more in grants.items()]


@pytest.fixture
def running(undisturbed):
    """Two healthy sites and their portfolio, at T0 + 2 h."""
    config = make_config(WIND, DALE, portfolio=BOTH, nwp={"gfs": {"every": "6h"}})
    system = undisturbed(config)
    system.post("nwp", [run(site, T0) for site in config.site])
    system.post("readings", [r for site in config.site for r in readings(site, T0, T0 + 2 * HOUR)])
    return system.tell_time(T0 + 2 * HOUR + 1)


def states(system):
    return {site["id"]: (site["state"], site["reasons"]) for site in get(system, "fleet")["items"]}


@pytest.mark.parametrize(
    ("field", "label"), [("available_capacity", "Outage"), ("set_point", "Set point")]
)
def test_a_site_with_an_announced_limit_is_not_simply_well(running, field, label):
    assert {state for state, _ in states(running).values()} == {"well"}
    entry = {"site": "dale", "start": iso(T0 + 3 * HOUR), "end": iso(T0 + 4 * HOUR), field: 12}
    entry["available_at"] = iso(T0 + 2 * HOUR + 1)
    running.post("availability", entry)
    assert states(running)["dale"] == ("limited", [f"{label} coming"])
    assert get(running, "fleet")["totals"]["available_mw"] == 40

    running.tell_time(T0 + 3 * HOUR + 1)
    assert states(running) == {
        "both": ("limited", [f"Long Dale: {label} in force"]),
        "dale": ("limited", [f"{label} in force"]),
        "hill": ("well", []),
    }
    assert (
        f"MW{' in service' * (label == 'Outage')} until {entry['end']}"
        in get(running, "sites/dale")["attention"][0]
    )
    assert get(running, "fleet")["totals"]["available_mw"] == 22
    [event] = get(running, "fleet/timeline", event=label.lower().replace(" ", "-"))["items"]
    assert [event[name] for name in ("site", "start", "end", "power")] == [
        "dale",
        entry["start"],
        entry["end"],
        12,
    ]

    running.post("availability", entry | {field: None, "revision": 1})
    assert states(running)["dale"] == ("well", [])


_entries = st.tuples(st.integers(0, 40), st.integers(1, 30), st.none() | st.integers(0, 12))


@given(st.lists(_entries, max_size=10))
def test_the_spans_of_a_schedule_are_what_the_forecast_allows_for(entries):
    site, ends = SITES["wind"], T0 + HOUR * np.arange(1, 73)
    limits = [
        Limit(start=T0 + first * HOUR, end=T0 + (first + hours) * HOUR, available_capacity=power)
        for first, hours, power in entries
    ]
    tick = Tick(site=site.id, available_at=T0, models=[], official="", limits=limits)
    shown = np.full(72, site.capacity)
    for span in limits_after({"limits": limits_of(site, tick)}, T0):
        shown[(ends > span.start) & (ends <= span.end)] = span.power
    assert shown == pytest.approx(site.capacity * by_minute(site, limits, ends)[0].mean(axis=1))


def test_a_set_point_for_each_minute_keeps_the_row_small_and_the_site_limited():
    limits = [
        Limit(start=T0 + n * MINUTE, end=T0 + (n + 1) * MINUTE, set_point=1 + n % 7)
        for n in range(4000)
    ]
    tick = Tick(site="hill", available_at=T0, models=[], official="", limits=limits)
    spans = limits_after({"limits": limits_of(SITES["wind"], tick)}, T0)
    assert (len(spans), spans[-1].end, spans[-1].power) == (25, limits[-1].end, 1)


def test_reasons_name_the_feed_and_the_member_at_fault(running):
    hill = running.config.sites["hill"]
    running.post("nwp", run(hill, T0 + 6 * HOUR))
    running.post("readings", readings(hill, T0 + 2 * HOUR, T0 + 10 * HOUR))
    running.tell_time(T0 + 10 * HOUR + 1)
    shown = states(running)
    assert shown["hill"] == ("well", [])
    assert {"Weather feed gfs is stale", "The meter is silent"} <= {*shown["dale"][1]}
    assert {"Long Dale: Weather feed gfs is stale", "Long Dale: The meter is silent"} <= {
        *shown["both"][1]
    }
    findings = get(running, "sites/both/status")["findings"]
    assert {tuple(f["members"]) for f in findings if f["name"] == "member"} == {("dale",)}
    assert [site["id"] for site in get(running, "fleet", search="GFS stale")["items"]] == [
        "both",
        "dale",
    ]

    weather, meters = get(running, "inputs/feeds")["items"]
    assert [weather[name] for name in ("name", "state", "sites", "lacking", "newest")] == [
        "gfs",
        "check",
        2,
        1,
        iso(T0 + 6 * HOUR),
    ]
    assert (weather["problems"], meters["problems"]) == (
        ["Stale at Long Dale"],
        ["Silent at Long Dale"],
    )
    dale, well = get(running, "inputs/sites")["items"]
    assert (dale["state"], dale["last_reading"], dale["weather_run"]) == (
        "check",
        iso(T0 + 2 * HOUR),
        iso(T0),
    )
    last = get(running, "sites/hill/readings")["items"][-1]
    assert (well["state"], well["power"]) == ("well", last["power"])


def test_a_flagged_last_reading_and_a_failing_connector_show_as_input(undisturbed, tmp_path):
    meter = {"scada": {"site": "dale", "watch": str(tmp_path)}}
    system = undisturbed(make_config(WIND, DALE, meter=meter))
    assert {feed["state"] for feed in get(system, "inputs/feeds")["items"]} == {"waiting"}
    assert get(system, "inputs/sites")["states"]["waiting"] == 2
    system.post("readings", reading(T0, 19))
    alert(
        system,
        "raised",
        "the share is gone",
        site="",
        name="connector-failed",
        subject="meter files",
    )
    dale, hill = get(system, "inputs/sites")["items"]
    assert (dale["state"], dale["meters"], dale["problems"][0]) == (
        "urgent",
        ["scada"],
        "the share is gone",
    )
    assert (hill["state"], hill["flags"]) == ("check", ["out-of-range"])
    feeds = {feed["name"]: feed["state"] for feed in get(system, "inputs/feeds")["items"]}
    assert feeds == {"gfs": "waiting", "readings": "well", "meter files": "urgent"}


def test_prices_trades_and_vendors_are_feeds_too(undisturbed, tmp_path):
    market = {"de": {"timezone": "UTC", "sites": ["hill"], "watch_prices": str(tmp_path)}}
    config = make_config(WIND, DALE, market=market, verification={"vendors": ["acme"]})
    system = undisturbed(config).tell_time(T0)

    def shown():
        feeds = get(system, "inputs/feeds")["items"][2:]
        return {feed["kind"]: (feed["state"], feed["sites"], feed["newest"]) for feed in feeds}

    assert {state for state, *_ in shown().values()} == {"waiting"}
    when = {"interval_end": (end := iso(T0 + 5 * HOUR)), "available_at": iso(T0)}
    system.post("prices", {"market": "de", "price": 50, **when})
    system.post("trades", {"site": "hill", "power": 1, **when})
    offer = {"site": "dale", "issue_time": iso(T0), "valid_time": [end], "mean": [5]}
    system.post("forecasts", offer)
    well = {"vendor": ("well", 1, iso(T0)), "prices": ("well", 1, end), "trades": ("well", 1, end)}
    assert shown() == well
    system.tell_time(T0 + 2 * DAY)
    assert [state for state, *_ in shown().values()] == ["check", "check", "well"]

    alert(system, "raised", "gone", site="", name="connector-failed", subject="price files")
    assert [state for state, *_ in shown().values()] == ["check", "urgent", "well"]
    failing = get(system, "fleet", search="connector")["items"]
    assert [site["id"] for site in failing] == ["hill"]


def test_an_unannounced_outage_counts_against_the_power_that_is_available():
    held = Restriction(
        kind="partial-outage", start=T0, last_reading=T0, probability=0.95, share=0.4, cap=None
    )
    status = forecast_fields(normal_forecast("hill", restriction=held))
    assert available_power(SITES["wind"], status, T0) == 10  # not yet sure enough for an alert
    status["raised"] = {"unannounced-outage/plant": {}}
    assert available_power(SITES["wind"], status, T0) == 4


def test_refusals_of_all_sites_are_listed_newest_first(undisturbed, monkeypatch):
    system, now = undisturbed(make_config(WIND, DALE)), time.time()
    for n, site in enumerate(["hill", "dale", "nowhere", "hill"]):
        monkeypatch.setattr(time, "time", lambda n=n: now + n)
        system.post("readings", reading(T0, f"word{n}", site))
    first = get(system, "inputs/refusals", limit=1)
    rest = get(system, "inputs/refusals", after=first["next"])
    assert [item["site"] for item in first["items"] + rest["items"]] == ["hill", "", "dale", "hill"]
    assert ("word3" in first["items"][0]["reason"], first["total"], rest["next"]) == (True, 4, None)
    assert get(system, "inputs/refusals", search="long")["total"] == 1


def test_an_acknowledgement_survives_a_restart_and_a_rebuilt_view_and_hides_nothing(start):
    system = start()
    system.post("readings", reading(T0, "much"))
    [raised] = get(system.await_view(), "fleet/alerts")["items"]
    assert raised["acknowledged_by"] is None
    answer = acknowledge(system, who="Shift B", note="Told the sender").json()
    assert abs(parse_time(answer["time"]) - time.time()) < 60
    start(services=()).log.forget("gateway")
    system = start().settle().await_view()
    changes = {
        "acknowledged_by": "Shift B",
        "acknowledged_at": answer["time"],
        "note": "Told the sender",
    }
    shown = get(system, "fleet/alerts")
    assert (shown["items"], shown["unacknowledged"]) == ([raised | changes], 0)
    assert states(system)["hill"][0] == "check"
    assert any('name="input-refused"' in line and line.endswith("1.0") for line in system.metrics())


def test_an_acknowledgement_lapses_when_the_alert_is_raised_anew_in_the_same_second(undisturbed):
    system = undisturbed(make_config())

    def shown():
        [item] = get(system, "fleet/alerts")["items"]
        return item["acknowledged_by"], item["changed_since"]

    assert acknowledge(system, who="A").status_code == 409
    alert(system, "raised", "one")
    first = get(system, "fleet/alerts")["items"][0]["occurrence"]
    assert acknowledge(system).status_code == 422
    assert acknowledge(system, who="A", occurrence=first).status_code == 202
    alert(system, "raised", "two")
    assert shown() == ("A", True)
    alert(system, "cleared")
    alert(system, "raised", "two")
    assert shown() == (None, False)
    assert acknowledge(system, who="A", occurrence=first).status_code == 409

    # One that is still on its way when the alert is raised anew.
    [late] = [record.value for record in system.log.read(topics.ACKNOWLEDGEMENTS)]
    system.produce(topics.ACKNOWLEDGEMENTS, late, "hill")
    assert shown() == (None, False)
    acknowledge(system, who="B")
    system.produce(topics.ACKNOWLEDGEMENTS, late, "hill")
    assert shown() == ("B", False)


def test_a_token_sees_and_acknowledges_only_its_own_sites(undisturbed, tokens):
    system = undisturbed(make_config(WIND, DALE, portfolio=BOTH, token=tokens))
    rows = [reading(T0, "much", site) for site in ("hill", "dale", "nowhere")]
    system.http.post("/api/v1/readings", json=rows, headers={"Authorization": "Bearer " + "a" * 16})
    alert(system, "raised", "dale is misspelt", site="", name="bad-config", subject="configuration")
    for route in ("fleet", "fleet/places", "fleet/alerts", "inputs/sites", "inputs/refusals"):
        assert "dale" in str(get(system, route, "r"))
        assert "hill" in (shown := str(get(system, route, "h")).lower())
        assert "dale" not in shown
    assert get(system, "inputs/feeds", "h")["items"][0]["sites"] == 1
    assert "2 members: No forecast yet" in get(system, "fleet", "p")["items"][0]["reasons"]
    assert "Long Dale" not in str(
        [get(system, path, "p") for path in ("sites", "status", "sites/both")]
    )
    refused = [
        acknowledge(system, "r"),
        acknowledge(system, "h", site="dale"),
        acknowledge(system, "h", site=""),
    ]
    assert [response.status_code for response in refused] == [403, 403, 403]
    assert acknowledge(system, "h", who="Shift B").json()["who"] == "Shift B (h)"
    assert acknowledge(system, "a", site="", name="bad-config", subject="configuration").is_success
    assert get(system, "fleet/alerts", "r")["unacknowledged"] == 1
    assert get(system, "fleet/alerts", "r", site="dale")["matches"] == 1


@pytest.fixture
def large(undisturbed):
    system = undisturbed(prepared_config(300), clock="wall", services=("gateway",))
    write_rows(system.log, system.config, int(time.time()))
    return system


def test_filters_order_pages_and_totals_agree_with_the_plain_list(large):
    sites = get(large, "sites")["items"]
    megawatts = {site["id"]: 1e-3 if site["unit"] == "kW" else 1 for site in sites}
    query = {"search": "plant s001", "state": ["check", "well"], "sort": "-capacity", "limit": 40}
    wanted = [site for site in sites if site["state"] in query["state"] and "s001" in site["id"]]
    pages = [get(large, "fleet", **query)]
    while pages[-1]["next"]:
        pages.append(get(large, "fleet", **query, after=pages[-1]["next"]))
    wanted.sort(key=lambda site: -site["capacity"] * megawatts[site["id"]])
    assert [site["id"] for page in pages for site in page["items"]] == [
        site["id"] for site in wanted
    ]
    assert (len(pages), pages[0]["matches"]) == (3, len(wanted))
    for total, field in (("capacity_mw", "capacity"), ("next_day_mwh", "next_day_energy")):
        expected = sum(site[field] * megawatts[site["id"]] for site in wanted)
        assert pages[0]["totals"][total] == pytest.approx(expected)
    totals = get(large, "fleet")["totals"]
    assert (totals["sites"], totals["portfolios"], sum(totals["states"].values())) == (300, 3, 303)
    for sort in ("ncrps", "-ncrps"):
        assert get(large, "fleet", sort=sort, limit=400)["items"][-1]["ncrps"] is None
    places = get(large, "fleet/places", portfolio="p1")
    assert (len(places["id"]), places["unplaced"]) == (98, 2)
    assert [
        site["id"]
        for site in get(large, "fleet", placed=False, portfolio="p1", sort="name")["items"]
    ] == ["s00100", "s00150"]
    assert large.http.get("/api/v1/fleet?format=csv&limit=2").text.count("\n") == 3


def test_the_time_lines_lanes_count_its_events(large):
    shown = get(large, "fleet/timeline", limit=5000)
    hours = parse_time(shown["start"]) + HOUR * np.arange(73)
    assert [lane["kind"] for lane in shown["lanes"]] == ["storm", "ramp-up", "ramp-down", "outage"]
    for lane in shown["lanes"]:
        events = [
            (e["site"], parse_time(e["start"]), parse_time(e["end"]))
            for e in shown["items"]
            if e["kind"] == lane["kind"]
        ]
        assert lane["sites"] == len({site for site, *_ in events})
        assert lane["by_hour"] == [
            len({site for site, a, b in events if a < hour + HOUR and b > hour}) for hour in hours
        ]


def test_a_row_that_cannot_be_unpacked_costs_only_its_own_site(large):
    large.log.db.query("UPDATE state SET value = substr(value, 1, 40) WHERE key = 's00001'")
    shown = get(large, "fleet", search="damaged")
    assert [site["id"] for site in shown["items"]] == ["s00001", "p0"]
    assert get(large, "inputs/sites")["states"]["urgent"] == 1


def test_a_next_day_that_has_begun_is_left_out_of_the_total(large):
    write_rows(large.log, large.config, int(time.time()) - DAY)
    totals = get(large, "fleet")["totals"]
    assert (totals["next_day_mwh"], totals["states"]["urgent"]) == (None, 303)


def test_viewers_share_one_reading_of_a_large_fleet_but_see_their_acknowledgement(
    large, monkeypatch
):
    reads, get_many = [], DatabaseRows.get_many
    monkeypatch.setattr(snapshot, "_SECONDS_PER_SITE", 1)
    monkeypatch.setattr(
        DatabaseRows, "get_many", lambda *asked: reads.extend(asked[1]) or get_many(*asked)
    )
    for route in ("fleet", "fleet/places", "fleet/timeline", "fleet/alerts", "inputs/feeds") * 2:
        get(large, route)
    assert sorted(reads) == sorted(["", *large.config.subjects])
    before = get(large, "fleet/alerts")
    first = {name: before["items"][0][name] for name in REFUSED}
    large.http.post(
        f"/api/v1/sites/{before['items'][0]['site']}/acknowledgements", json=first | {"who": "A"}
    )
    assert get(large.settle(), "fleet/alerts")["unacknowledged"] == before["unacknowledged"] - 1
