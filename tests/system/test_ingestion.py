import base64
import time

import pandas as pd

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.topics import RAW_NWP, RAW_READINGS
from support.fleet import SITES, T0, WIND, make_config, reading, readings, run, write_project

HILL = SITES["wind"]


def test_raw_topics_take_any_key_and_a_repeat_changes_nothing(start):
    system = start()
    for key in (None, "anything"):
        system.produce(RAW_NWP, run(HILL, T0), key)
        system.produce(RAW_READINGS, reading(T0 + HOUR, 4), key)
    assert [m.power for m in system.inputs("readings")] == [[4]]
    assert len(system.inputs("weather")) == len(system.forecasts()) == 1
    assert not system.rejected()


def test_what_is_refused_is_kept_whole_and_the_rest_goes_on(start):
    system, junk = start(), b"\x81\xff" * 300_000
    system.produce(RAW_READINGS, junk)
    assert base64.b64decode("".join(part.payload for part in system.rejected())) == junk
    receipt = system.post("readings", [reading(T0, "high"), reading(T0 + HOUR, 4)]).json()
    assert (receipt["accepted"], receipt["rejected"]) == (1, 1)
    [refused] = system.rejected(site="hill")
    assert '"high"' in refused.payload
    assert refused.reason == "power: 'high' is not a number"
    assert [m.power for m in system.inputs("readings")] == [[4]]


def test_a_changed_run_needs_a_higher_revision(start):
    system, changed = start(), {**run(HILL, T0 + DAY)["variables"]}
    system.post("nwp", run(HILL, T0))
    system.post("nwp", run(HILL, T0, variables=changed))
    assert "higher revision" in system.rejected()[0].reason
    system.post("nwp", run(HILL, T0, variables=changed, revision=1))
    assert len(system.inputs("weather")) == 2
    assert [f.issue_time for f in system.forecasts()] == [T0, T0 + 1]


def test_scheduled_forecasts_appear_while_the_meter_is_silent(start):
    system = start()
    system.post("readings", reading(T0, 4))
    system.tell_time(T0 + 2 * HOUR)
    official = system.official()
    assert [f.issue_time for f in official] == [T0, T0 + HOUR, T0 + 2 * HOUR]
    assert [f.fallback[0] for f in official] == [None, None, "stale-reading"]


def test_the_schedule_can_follow_the_sites_step(start):
    system = start(make_config({**WIND, "step": "15min"}, forecast={"every": "15min"}))
    system.post("readings", reading(T0, 4))
    system.tell_time(T0 + HOUR)
    assert [len(f.valid_time) for f in system.official()] == [288] * 5


def test_an_empty_run_keeps_the_one_before_reports_its_age_and_alerts(start):
    system = start()
    system.post("nwp", run(HILL, T0))
    system.post("nwp", run(HILL, T0 + 6 * HOUR, variables={"u_100m": [None] * 84}))
    system.tell_time(T0 + 7 * HOUR)
    latest = system.official()[-1]
    assert (latest.weather_run, latest.weather_age_seconds) == (T0, 7 * HOUR)
    assert "is empty" in system.alerts(name="stale-weather", state="raised")[0].detail
    system.post("nwp", run(HILL, T0 + 12 * HOUR))
    assert [alert.state for alert in system.alerts(name="stale-weather")] == ["raised", "cleared"]


def test_a_site_issues_once_its_neighbours_run_is_in_or_the_deadline_passes(start):
    config = make_config({**WIND, "neighbours": ["dale"]}, {**WIND, "id": "dale"})
    system, (hill, dale) = start(config), config.site
    system.post("nwp", run(hill, T0))
    system.post("nwp", run(dale, T0, available_at=iso(T0 + 120)))
    system.post("nwp", run(hill, T0 + 6 * HOUR))
    system.tell_time(T0 + 7 * HOUR)
    issued = [f.issue_time - T0 for f in system.forecasts(site="hill")]
    assert issued == [120, 6 * HOUR + 600]


def test_on_the_wall_clock_input_is_stamped_when_it_arrives(start):
    system, began = start(clock="wall"), int(time.time())
    system.post("readings", reading(T0, 4, available_at=iso(T0)))
    assert began - 1 <= system.inputs("readings")[0].available_at <= time.time() + 1


def test_unknown_sites_add_no_metric_series(start):
    system = start()
    system.post("readings", readings(HILL, T0, T0 + 3 * HOUR))
    before = {line.rsplit(" ", 1)[0] for line in system.metrics()}
    system.post("readings", [reading(T0, 1, f"site-{n}") for n in range(10_000)])
    assert {line.rsplit(" ", 1)[0] for line in system.metrics()} == before
    assert 'sunvane_rejected_total{site=""} 10000.0' in system.metrics()


def test_history_is_loaded_once_archived_and_trained_on(start, tmp_path):
    models = {"forecast": {"models": ["climatology"]}}
    config = load_config(write_project(tmp_path / "p", [WIND], T0 - 10 * DAY, T0, **models))
    start(config).load()
    system = start(config).load()
    assert not system.forecasts()
    [activation] = system.inputs("activation")
    archived = pd.read_parquet(tmp_path / "archive/readings/hill")
    assert archived["power"].tolist() == pd.read_csv(tmp_path / "p/readings.csv")["power"].tolist()
    system.post("nwp", run(HILL, T0))
    [forecast] = system.forecasts()
    assert forecast.model_version == activation.versions["climatology"]
    assert abs(forecast.mean[0] - archived["power"].mean()) < 1e-4
