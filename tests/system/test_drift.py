import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.topics import RAW_FORECASTS
from support.fleet import SITES, SOLAR, T0, WIND, make_config, reading, readings, run, write_project
from support.system import System

QUIET = {"forecast": {"models": ["persistence"], "every": "24h"}, "training": {"refit": "never"}}


@pytest.fixture
def settled(open_embedded, tmp_path):
    def begin(site, **tables):
        path = write_project(tmp_path / "p", [site], T0 - 90 * DAY, T0, **(QUIET | tables))
        return System(load_config(path), open_embedded(), tmp_path).load()

    return begin


def live(system, first, last, power=1, feed=1):
    [site] = system.config.site
    for day in range(T0 + first * DAY, T0 + last * DAY, DAY):
        made = run(site, day)
        made["variables"] |= {
            n: [feed * v for v in c] for n, c in made["variables"].items() if n[0] in "uvg"
        }
        system.http.post("/api/v1/nwp", json=made)
        rows = readings(site, day, day + DAY)
        system.http.post(
            "/api/v1/readings", json=[{**r, "power": power * r["power"]} for r in rows]
        )
    return system.tell_time(T0 + last * DAY).alerts(name="drift")


@pytest.mark.parametrize(
    ("site", "fault", "cause"),
    [
        (SOLAR, {"power": 0.7}, "plant"),
        (SOLAR, {"feed": 1.3}, "weather-feed"),
        (WIND, {"power": 0.7}, "plant"),
    ],
)
def test_an_alert_names_the_start_size_and_cause_and_clears_itself(settled, site, fault, cause):
    system = settled(site, alerts={"refit": True})
    assert not live(system, 0, 5)
    [raised] = live(system, 5, 25, **fault)
    assert (raised.state, raised.cause) == ("raised", cause)
    assert abs(raised.start - T0 - 5 * DAY) <= 5 * DAY
    assert -0.45 < raised.size < -0.05
    assert len(system.inputs("refit")) == 2
    assert any(
        line.startswith(f'sunvane_alert{{cause="{cause}",name="drift"') for line in system.metrics()
    )
    assert [alert.state for alert in live(system, 25, 45)] == ["raised", "cleared"]


def test_neighbours_help_to_find_a_wind_feed_that_is_too_high(open_embedded, tmp_path):
    names = ["a", "b", "c"]
    sites = [{**WIND, "neighbours": names}, *({**WIND, "id": name} for name in names)]
    path = write_project(tmp_path / "p", sites, T0 - 90 * DAY, T0, **QUIET)
    system = System(load_config(path), open_embedded(), tmp_path).load()
    for day in range(T0, T0 + 6 * DAY, DAY):
        runs = [run(site, day) for site in system.config.site]
        runs[0]["variables"] = {n: [1.3 * v for v in c] for n, c in runs[0]["variables"].items()}
        system.http.post("/api/v1/nwp", json=runs)
        rows = [row for site in system.config.site for row in readings(site, day, day + DAY)]
        system.http.post("/api/v1/readings", json=rows)
    [alert] = system.tell_time(T0 + 6 * DAY).alerts(name="drift")
    assert (alert.site, alert.cause) == ("hill", "weather-feed")


def test_another_source_helps_and_is_not_blamed(open_embedded, tmp_path):
    system = System(make_config(nwp={"gfs": {}, "icon": {}}, **QUIET), open_embedded(), tmp_path)
    hill = SITES["wind"]
    for day in range(T0 - 70 * DAY, T0 + 6 * DAY, DAY):
        runs = [run(hill, day), run(hill, day, source="icon")]
        factor = 1.3 if day >= T0 else 1
        runs[0]["variables"] = {n: [factor * v for v in c] for n, c in runs[0]["variables"].items()}
        system.http.post("/api/v1/nwp", json=runs)
        system.http.post("/api/v1/readings", json=readings(hill, day, day + DAY))
    alerts = system.tell_time(T0 + 6 * DAY).alerts(name="drift")
    assert [(alert.subject, alert.cause) for alert in alerts] == [("weather gfs", "weather-feed")]


def test_a_stuck_meter_alerts_within_a_day_and_clears_when_it_moves(start):
    system = start()
    system.post("readings", [reading(T0 + h * HOUR, 4.2) for h in range(14)])
    [alert] = system.alerts(name="drift")
    assert (alert.cause, alert.start) == ("meter", T0)
    system.post("readings", [reading(T0 + h * HOUR, h / 2) for h in (14, 15)])
    assert system.alerts(name="drift")[-1].state == "cleared"


def test_a_model_that_is_biased_and_beaten_by_a_reference_is_reported(settled):
    system = settled(WIND, forecast={"models": ["peen", "physical"], "every": "24h"})
    live(system, 0, 32, feed=3)
    raised = {alert.name for alert in system.alerts(cause="model")}
    assert raised == {"bias", "calibration", "skill"}


def test_the_webhook_gets_each_alert_once_it_is_up(open_embedded, tmp_path):
    got, statuses = [], [503, 200]

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            got.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(statuses.pop(0))
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        config = make_config(alerts={"webhook": f"http://127.0.0.1:{server.server_port}/"})
        System(config, open_embedded(), tmp_path).post("nwp", run(SITES["wind"], T0, variables={}))
        server.shutdown()
    assert got == [got[0]] * 2
    assert got[0]["text"].startswith("hill: stale-weather (gfs) raised.")


def offer(issue, **more):
    times = [iso(issue + hour * HOUR) for hour in (1, 2, 3)]
    return {
        "site": "hill",
        "model": "acme",
        "issue_time": iso(issue),
        "valid_time": times,
        "mean": [5, 5, 5],
        **more,
    }


def test_a_vendors_forecast_is_published_once_and_scored_beside_ours(start):
    system = start(make_config(verification={"vendors": ["acme"]}))
    assert system.post("forecasts", offer(T0)).status_code == 202
    system.produce(RAW_FORECASTS, offer(T0))
    system.produce(RAW_FORECASTS, offer(T0, mean=[4, 4, 4]))
    assert "unknown vendor" in system.post("forecasts", offer(T0, model="blend")).text
    system.post("readings", [reading(T0 + HOUR, 4), reading(T0 + 2 * HOUR, 8)])
    assert (len(system.forecasts(model="acme")), len(system.rejected())) == (1, 2)
    assert (system.score("acme").n, system.score("acme").mae) == (2, 2)


def test_a_vendor_gets_no_credit_for_hours_that_were_over_when_it_sent_them(start):
    system, hour = (
        start(make_config(verification={"vendors": ["acme"]}), clock="wall"),
        int(time.time()) // HOUR * HOUR,
    )
    system.post("forecasts", offer(hour - HOUR))
    assert system.forecasts(model="acme")[0].valid_time[0] > hour
