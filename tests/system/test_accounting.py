"""Ways in which rows were lost or doubled in silence, one at a time."""

import gzip
import json
import os
import shutil
import threading
import time
from itertools import count

import pandas as pd
import pytest

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.engine.inbox import Inbox
from sunvane.engine.scheduler import Scheduler
from sunvane.ingest.pulses import pulses
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing
from sunvane.streams import retry
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.connectors import folders
from sunvane_services.connectors.folders import Watcher
from sunvane_services.hosting.embedded import embedded
from sunvane_services.verification import Verifier
from support.fleet import SITES, T0, WIND, make_config, reading, readings, run, run_rows
from support.system import System

HILL, DALE = SITES["wind"], {**WIND, "id": "dale"}
ALL = [{"id": "all", "sites": ["hill", "dale"]}]
_clock = count(0, 100)


def get(system, path, **params):
    return system.settle().await_view().http.get(f"/api/v1/{path}", params=params).json()


def shown(system, site="hill"):
    return [
        own["power"]
        for own in get(system, f"sites/{site}/readings", **{"from": iso(T0 - 999 * DAY)})["items"]
    ]


def outcome(system, stream, rows, query=""):
    receipt = system.post(f"{stream}{query}", rows).json()
    found = get(system, "receipt", id=receipt["id"])
    assert not found["pending"]
    return found["accepted"], found["rejected"]


def states(system, name, **match):
    return [alert.state for alert in system.alerts(name=name, **match)]


def test_a_delivery_that_fails_after_waiting_for_a_refit_does_not_cost_the_next_its_rows(
    start, monkeypatch
):
    system, sound = start(make_config(models=["climatology"])), Inbox._send_readings

    def faulty(inbox, now):
        return 1 / 0 if now == T0 + DAY + HOUR else sound(inbox, now)

    monkeypatch.setattr(Inbox, "_send_readings", faulty)
    assert outcome(system, "readings", [reading(T0 + h * HOUR, h / 10) for h in (23, 24, 25)]) == (
        0,
        3,
    )
    system.post("readings", [reading(T0 + h * HOUR, h / 10) for h in (26, 27, 28)])
    assert shown(system) == [2.3, 2.4, 2.6, 2.7, 2.8]


def test_a_receipt_gives_the_real_outcome_of_each_kind_of_input(start):
    system = start(
        make_config({**WIND, "neighbours": ["dale"]}, DALE, verification={"vendors": ["acme"]})
    )
    rows = [reading(T0, 4, "dale"), reading(T0 + HOUR, 5, "dale")]
    assert outcome(system, "readings", rows) == (2, 0)
    assert outcome(system, "readings", [rows[0], {**rows[1], "power": 6}, {}]) == (1, 2)
    assert outcome(system, "readings", {**rows[1], "power": 6}, "?revision=1") == (1, 0)
    assert shown(system, "dale") == [4, 6]

    table = run_rows([run(HILL, T0 + HOUR)])
    assert outcome(system, "nwp", table.to_dict("records")) == (84, 0)
    assert outcome(system, "nwp", table.assign(u_100m=1).to_dict("records")) == (0, 84)
    assert outcome(system, "nwp", table.assign(u_100m=1).to_dict("records"), "?revision=1") == (
        84,
        0,
    )

    times = [iso(T0 + hour * HOUR) for hour in (2, 3, 4)]
    offer = {"site": "hill", "issue_time": iso(T0), "valid_time": times, "mean": [1, 2, 3]}
    assert outcome(system, "forecasts", offer) == (1, 0)
    assert outcome(system, "forecasts", {**offer, "valid_time": times[1:], "mean": [2, 3]}) == (
        1,
        0,
    )
    assert outcome(system, "forecasts", {**offer, "mean": [9, 2, 3]}) == (0, 1)


def test_a_reading_fifty_days_late_is_shown_and_is_known_when_it_comes_again(start):
    system = start(make_config(forecast={"every": "24h"}, training={"refit": "never"}))
    system.post("readings", [reading(T0 + day * DAY, 1 + day / 100) for day in range(0, 60, 5)])
    late = reading(T0 + DAY + HOUR, 7)
    assert outcome(system, "readings", late) == (1, 0)
    assert 7 in shown(system)
    before = len(system.inputs("readings"))
    assert outcome(system, "readings", [late, reading(T0, 1)]) == (2, 0)
    assert outcome(system, "readings", [{**late, "power": 8}, reading(T0, 2)]) == (0, 2)
    assert len(system.inputs("readings")) == before


@pytest.mark.parametrize("days", [0, 90])
def test_a_changed_set_point_needs_a_revision_and_a_new_one_is_added(start, days):
    system = start()
    assert outcome(system, "readings", reading(T0, 3)) == (1, 0)
    system.post("readings", [reading(T0 + days * DAY + hour * HOUR, hour) for hour in (1, 2)])
    assert outcome(system, "readings", reading(T0, 3, set_point=3)) == (1, 0)
    assert outcome(system, "readings", reading(T0, 3, set_point=9)) == (0, 1)
    assert [own.measured for own in system.inputs("readings")][-1] == {"set_point": [3]}


class Watched:
    """A project folder whose meter and source are watched."""

    def __init__(self, home, **meter):
        self.home, self.meter = home, meter
        (home / "in").mkdir(parents=True)
        (home / "nwp").mkdir()
        self.start()

    def start(self, home=None):
        if hasattr(self, "system"):
            self.system.log.close()
        self.home = self.home.rename(home) if home else self.home
        tables = {
            "meter": {"m": {"watch": str(self.home / "in"), **self.meter}},
            "nwp": {"gfs": {"watch": str(self.home / "nwp"), "run_files": 1}},
        }
        config = make_config({**WIND, "timezone": "UTC"}, **tables)
        self.system = System(config, SqliteLog(self.home / "data/log.sqlite"), self.home / "data")
        outlet = self.system.host._outlet(config, threading.Event())
        self.watchers = [Watcher(outlet, stream) for stream in ("readings", "nwp")]
        return self

    def look(self):
        return [watcher.look(next(_clock)) for _ in range(3) for watcher in self.watchers][-2]

    def write(self, text, name="in/log.csv"):
        (self.home / name).write_text(text)
        os.utime(self.home / name, (stamp := next(_clock), stamp))
        self.look()
        return self.system.settle()

    def powers(self, *powers, set_point=""):
        rows = "".join(f"hill,{iso(T0 + h * HOUR)},{p},{set_point}\n" for h, p in enumerate(powers))
        return shown(self.write("site,interval_end,power,set_point\n" + rows))


def test_a_file_corrects_only_what_it_has_itself_changed(tmp_path):
    project = Watched(tmp_path / "a")
    project.powers(1, 2)
    project.system.post("readings?revision=1", reading(T0, 9))
    assert project.start().powers(1, 2, 3) == [9, 2, 3]
    assert project.start(tmp_path / "b").powers(1, 2.5, 3) == [9, 2.5, 3]
    project.write("site,interval_end,power\n", "in/other.csv")
    (project.home / "in/log.csv").unlink()
    project.look()
    assert project.powers(1, 2.6, 3) == [9, 2.6, 3]
    project.powers(1, 2.6, 3, set_point=3)
    assert get(project.system, "sites/hill/readings")["items"][-1]["flags"] == ["curtailed"]
    assert not project.system.rejected()


def test_a_file_with_two_rows_for_one_time_says_so_and_does_not_undo_a_correction(tmp_path):
    project = Watched(tmp_path / "a")
    text = f"site,interval_end,power\nhill,{iso(T0)},1\nhill,{iso(T0)},2\n"
    assert shown(project.write(text)) == [2]
    assert ["later row" in own.reason for own in project.system.rejected()] == [True]
    project.system.post("readings?revision=5", reading(T0, 9))
    assert shown(project.start().write(f"{text}hill,{iso(T0 + HOUR)},4\n")) == [9, 4]


def test_a_weather_file_that_is_only_touched_does_not_undo_a_correction(tmp_path):
    project, table = Watched(tmp_path), run_rows([run(HILL, T0)])
    project.write(table.to_csv(index=False), "nwp/run.csv")
    project.system.post("nwp?revision=1", table.assign(u_100m=1).to_dict("records"))
    for u, wanted in ((table["u_100m"], 1), (2, 2)):
        system = project.write(table.assign(u_100m=u).to_csv(index=False), "nwp/run.csv")
        assert system.inputs("weather")[-1].variables["u_100m"][5] == wanted


TURBINES = "Turbine,Time,Power (MW)\n" + "".join(
    f"{name},2025-05-01 0{hour}:00,{hour}\n"
    for hour in (1, 2, 3)
    for name in "ABC"
    if (name, hour) != ("C", 2)
)


def test_a_silent_turbine_is_named_and_the_rest_can_be_scaled_up(tmp_path):
    system = Watched(tmp_path / "a", sum_by="Turbine", parts=3).write(TURBINES)
    assert shown(system) == [3, 9]
    [refusal] = system.rejected()
    assert all(words in refusal.reason for words in ("2 of 3", "'C' is silent", "min_parts"))
    only_two = "".join(line for line in TURBINES.splitlines(True) if line[0] != "C")
    assert "only 2 of 3" in system.http.post("/api/v1/readings", content=only_two).text

    system = Watched(tmp_path / "b", sum_by="Turbine", parts=3, min_parts=2).write(TURBINES)
    found = get(system, "sites/hill/readings")["items"]
    assert [(own["power"], own["flags"]) for own in found] == [(3, []), (6, ["scaled"]), (9, [])]
    system.http.post("/api/v1/readings", content=TURBINES + "C,2025-05-01 02:00,1\n")
    assert (shown(system), system.rejected()) == ([3, 5, 9], [])


def pair(system, *hours):
    system.post(
        "readings",
        [reading(T0 + h * HOUR, 1 + h / 99, site) for h in hours for site in ("hill", "dale")],
    )


def test_a_lone_stamp_far_ahead_is_refused_and_a_second_one_confirms_it(start):
    system = start(make_config(WIND, DALE, portfolio=ALL))
    pair(system, 0, 1)
    assert outcome(system, "readings", reading(T0 + 300 * DAY, 1)) == (0, 1)
    assert "ingestion.max_jump" in system.rejected()[0].reason
    pair(system, 2, 3)
    assert [system.official(site=name)[-1].issue_time for name in ("hill", "all")] == [
        T0 + 2 * HOUR
    ] * 2
    assert not system.alerts(name="late-member")
    assert outcome(system, "readings", reading(T0 + 300 * DAY + HOUR, 1)) == (1, 0)


def test_a_clock_that_has_leapt_on_bad_data_is_noticed_and_can_be_set_back(start):
    system = start(
        make_config(
            WIND, DALE, portfolio=ALL, forecast={"every": "6h"}, training={"refit": "never"}
        )
    )
    pair(system, 0, 1)
    system.post("readings", [reading(T0 + 300 * DAY + h * HOUR, 9) for h in (0, 1)])
    pair(system, 2)
    assert states(system, "clock-ahead") == ["raised"]
    system.produce(
        topics.DELIVERIES, Delivery(site="hill", received_at=0, rewind=0).encode(), "hill"
    )
    pair(system, *range(2, 14))
    assert states(system, "clock-ahead") == ["raised", "cleared"]
    assert (max(shown(system)) < 2, len(system.rejected())) == (True, 2)
    for name, power in (("hill", 1 + 12 / 99), ("all", 2 + 24 / 99)):
        latest = get(system, f"sites/{name}/forecast")
        assert (latest["issue_time"][:16], latest["mean"][0]) == (
            "2025-05-01T12:00",
            pytest.approx(power, abs=1e-4),
        )
    assert system.score("official").n


def test_a_start_with_the_machines_clock_ahead_is_undone_when_that_is_put_right(start):
    config = make_config(WIND, DALE, portfolio=ALL, market={"utc": {"timezone": "UTC"}})
    system, today = start(config, clock="wall"), int(time.time()) // DAY * DAY
    system.post("readings", [reading(today - HOUR, 2, site) for site in ("hill", "dale")])
    now, gate = int(time.time()) + MINUTE, today + DAY + 12 * HOUR
    for moment in (now, gate + 30 * DAY, gate + 30 * DAY + HOUR, now + MINUTE, gate):
        system.log.publish(pulses(config, moment, "wall"))
        system.settle()
    assert states(system, "clock-ahead", site="hill") == ["raised", "cleared"]
    for name in ("hill", "all"):
        assert get(system, f"sites/{name}/forecast")["issue_time"][:16] == iso(gate)[:16]
        assert get(system, f"sites/{name}/day-ahead")["day"] == iso(gate + DAY)[:10]
    assert not system.rejected()


def test_a_log_that_is_put_back_behind_its_archive_doubles_no_forecast_and_reads_files_again(
    tmp_path,
):
    project = Watched(tmp_path / "a")
    project.powers(*[1] * 3)
    project.system.log.db.query("VACUUM INTO ?", str(tmp_path / "copy"))
    project.system.post("nwp", run(HILL, T0, available_at=iso(T0 + 2 * HOUR + MINUTE)))
    powers = project.powers(*[1] * 3, *(2 + hour / 10 for hour in range(25)))
    project.system.log.close()
    shutil.copy(tmp_path / "copy", project.home / "data/log.sqlite")
    project.start().look()
    assert shown(project.system) == powers
    archived = pd.read_parquet(project.home / "data/archive/official/hill")
    assert not archived.duplicated(["issue_time", "valid_time"]).any()


@pytest.mark.parametrize(
    ("rows", "limit"), [(1_000_000, "700,000 rows"), (10_002, "10,000 of its rows are bad")]
)
def test_a_flood_of_bad_rows_is_one_refusal(start, rows, limit):
    system, body = start(), gzip.compress(b"site,interval_end,power\n" + b"x,2025-05-01,1\n" * rows)
    response = system.http.post("/api/v1/readings", content=body)
    assert (response.status_code, limit in response.text) == (422, True)
    assert len(system.settle().rejected()) == 1


@pytest.mark.parametrize("damage", [b"", b"{cut", b"[]", b'{"format": 1, "of m": {"files": 3}}'])
def test_a_damaged_ledger_costs_only_a_second_reading(tmp_path, damage):
    project = Watched(tmp_path)
    project.powers(1, 2)
    (tmp_path / "data/archive/watched-readings.json").write_bytes(damage)
    assert project.start().powers(1, 2, 3) == [1, 2, 3]


def test_a_file_that_cannot_be_opened_is_reported_and_tried_again(tmp_path, monkeypatch):
    project = Watched(tmp_path)
    with monkeypatch.context() as patched:
        patched.setattr(folders, "load", lambda path, real=folders.load: real(f"{path}/.."))
        assert project.powers(1) == []
        assert "log.csv" in project.look()
    assert (project.look(), shown(project.system)) == (None, [1])


def test_a_refused_file_is_tried_again_when_its_settings_change(tmp_path):
    project = Watched(tmp_path)
    assert project.write(
        "Time,A (MW),B (MW)\n2025-05-01 01:00,1,2\n2025-05-01 02:00,3,4\n"
    ).rejected(site="hill")
    assert any("refused" in text for text in get(project.system, "sites/hill")["attention"])
    project.meter = {"column": "B"}
    project.start().look()
    assert shown(project.system) == [2, 4]


def test_a_failing_connector_shows_in_readiness_attention_and_an_alert(tmp_path):
    system = Watched(tmp_path).system
    system.host.report("connector-failed", "meter files", "the share is gone")
    assert "the share is gone" in system.http.get("/readyz").text
    while any([runner.step() for runner in system.host.runners]):  # noqa: C419
        pass
    assert "the share is gone" in system.http.get("/api/v1/sites/hill").json()["attention"]
    system.host.report("connector-failed", "meter files", None)
    assert states(system.settle(), "connector-failed") == ["raised", "cleared"]


def test_a_retried_pulse_is_not_taken_for_a_clock_that_was_set_back(start, monkeypatch):
    system, now = start(clock="wall"), int(time.time())

    def pulse(*seconds):
        for own in seconds:
            system.log.publish(pulses(system.config, now + own, "wall"))
            system.settle()

    pulse(0)
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "_advance", lambda *_: 1 / 0)
        pulse(MINUTE)
    pulse(2 * HOUR)
    before = system.inputs("tick")
    system.log.publish(list(retry.orders(system.log)))
    assert system.settle().inputs("tick") == before
    assert states(system, "service-failed") == ["raised", "cleared"]


def test_a_damaged_state_row_costs_only_its_own_site(open_embedded, tmp_path):
    system = System(make_config(WIND, DALE), open_embedded(), tmp_path)
    pair(system, 0, 1)
    system.log.db.query(
        "UPDATE state SET value = x'017b' WHERE key = 'hill' AND name IN ('inbox', 'status')"
    )
    metrics = system.metrics()
    assert 'sunvane_damaged_state{group="ingestion",site="hill"} 1.0' in metrics
    assert any(line.startswith('sunvane_clock_timestamp_seconds{site="dale"}') for line in metrics)
    assert [own["urgency"] for own in system.http.get("/api/v1/sites").json()["items"]][1] == 2
    pair(system, 2)
    assert [own.site for own in system.rejected() if own.failure.group == "ingestion"] == ["hill"]


def test_a_damaged_file_is_named_with_a_remedy_and_a_damaged_lock_is_harmless(tmp_path):
    with embedded(make_config(), tmp_path, "data"):
        for name in ("lock", "archive/archive.json"):
            (tmp_path / name).write_bytes(b"\x00junk" * 300)
    with (
        pytest.raises(InputError, match=f"{name} is damaged.*delete it"),
        embedded(make_config(), tmp_path, "data"),
    ):
        pass


def test_a_damaged_archive_file_is_named_by_the_api_and_a_damaged_list_of_loads_is_survived(
    start, tmp_path
):
    system = start(make_config(forecast={"every": "24h"}))
    system.post("readings", readings(HILL, T0, T0 + 4 * DAY))
    (path := min(tmp_path.glob("archive/official/hill/*"))).write_bytes(b"PAR1")
    response = system.await_view().http.get("/api/v1/sites/hill/forecasts")
    assert (response.status_code, f"{path.name} is damaged" in response.text) == (503, True)
    (tmp_path / "archive/loaded.json").write_text("[1, ")
    assert system.host.load_history() is None


def test_an_emptied_log_is_reported_and_the_models_are_trained_from_the_archive(tmp_path):
    config = make_config(models=["climatology"])
    with_data = System(config, SqliteLog(tmp_path / "first.sqlite"), tmp_path)
    with_data.post("readings", readings(HILL, T0, T0 + 2 * DAY + HOUR))
    system = System(config, SqliteLog(tmp_path / "second.sqlite"), tmp_path).load()
    assert states(system, "log-lost") == ["raised"]
    latest = system.tell_time(T0 + 2 * DAY + 2 * HOUR).official()[-1]
    assert (latest.mean, latest.fallback[0]) == (with_data.official()[-1].mean, None)


def test_a_fault_in_a_service_is_no_bad_input_and_its_record_is_retried_once(start, monkeypatch):
    system, sound = start(), Verifier.handle
    system.post("nwp", run(HILL, T0))
    monkeypatch.setattr(
        Verifier, "handle", lambda v, r, c: 1 / 0 if b'"readings"' in r.value else sound(v, r, c)
    )
    system.post("readings", reading(T0 + HOUR, 4))
    [failure] = system.rejected()
    assert (failure.kind, failure.failure.group, system.scores()) == ("error", "verification", None)
    assert (states(system, "service-failed"), states(system, "input-refused")) == (["raised"], [])
    monkeypatch.undo()
    for _ in range(2):
        system.log.publish(list(retry.orders(system.log)))
        assert system.settle().score("persistence").n == 1
    assert (states(system, "service-failed"), len(system.inputs("readings"))) == (
        ["raised", "cleared"],
        1,
    )


def test_a_refusal_raises_an_alert_that_clears_after_a_quiet_hour(start):
    system = start()
    system.post("readings", [reading(T0, 1), reading(T0 + HOUR, "high")])
    status = get(system, "sites/hill/status")
    assert "'high' is not a number" in status["refused"][0]["reason"]
    assert "input-refused" in [own["name"] for own in status["findings"]]
    [sequencer] = [r for r in system.host.runners if r.service.group == "ingestion"]
    sequencer.member.commit(
        [], {"hill": {"refused": b"\x01" + json.dumps(time.time() - 2 * HOUR).encode()}}, {}
    )
    assert states(system.tell_time(T0 + HOUR), "input-refused") == ["raised", "cleared"]


def test_input_may_use_an_alias(start):
    system = start(
        make_config({**WIND, "aliases": ["WF-0042"]}, DALE, verification={"vendors": ["acme"]})
    )
    system.log.publish(
        [Outgoing(topics.RAW_READINGS, None, json.dumps(reading(T0, 4, "WF-0042")).encode())]
    )
    system.post("nwp", {**run(HILL, T0), "site": "WF-0042"})
    system.post(
        "forecasts",
        {"site": "WF-0042", "issue_time": iso(T0), "valid_time": [iso(T0 + DAY)], "mean": [1]},
    )
    assert (shown(system, "WF-0042"), system.rejected()) == ([4], [])
    assert {own.model for own in system.forecasts(site="hill")} == {"persistence", "acme"}


@pytest.mark.parametrize("topic", ["plant/#/power", "plant+", "$share/group", "$share//a", ""])
def test_an_invalid_mqtt_filter_is_a_mistake_in_the_configuration(topic):
    with pytest.raises(ValueError, match="not an MQTT topic filter"):
        Config.model_validate({"site": [WIND], "meter": {"m": {"mqtt": topic}}})
