"""`init`, `fetch`, `status` and the metrics, on stand-ins."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from sunvane import backtest
from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.cli import app
from support.commands import answer, eventually, serving
from support.feeds import CYCLE, FARM, Polled
from support.fetching import PAST, fetch, history, project
from support.stand_ins.buckets import Dwd, Ecmwf, Noaa
from support.stand_ins.met_norway import MetNorway
from support.stand_ins.open_meteo import OpenMeteo
from support.stand_ins.server import wind
from support.system import System


@pytest.fixture
def open_meteo(serve):
    service = serve(OpenMeteo)
    service.archive_start = PAST
    service.source = {"open_meteo": "ecmwf_ifs", "open_meteo_url": service.url}
    return service


def test_fetch_goes_past_a_missing_run_and_fetches_none_twice(open_meteo, tmp_path):
    path = project(tmp_path, [{**FARM, "id": str(n)} for n in range(11)], om=open_meteo.source)
    open_meteo.missing.add(PAST + 12 * HOUR)
    first = fetch(path)
    assert (first.exit_code, "1 runs were not to be had" in first.stderr) == (0, True)
    open_meteo.missing.clear()
    asked = len(open_meteo.asked)
    assert fetch(path).exit_code == 0
    assert {request.query["run"] for request in open_meteo.asked[asked:]} == {"2025-06-01T12:00"}
    runs = history(path)
    assert (len(runs), {run.available_at - run.issue_time for run in runs}) == (44, {9 * HOUR})
    assert "attribution" not in runs[0].variables
    assert all("Open-Meteo.com" in file.read_text() for file in tmp_path.glob("runs/*.csv"))
    assert not [*tmp_path.glob("runs/.downloads/*/*")]
    assert "April 2026" in fetch(path, PAST - DAY, PAST).stderr


def test_fetch_stops_at_a_spent_quota_keeps_what_it_has_and_serves_other_sources(
    open_meteo, serve, tmp_path
):
    service = serve(MetNorway)
    service.clock.now = now = int(time.time())
    norway = {"provider": "met-norway", "contact": "ops@example.com", "url": service.url}
    path = project(tmp_path, om=open_meteo.source, met=norway)
    open_meteo.calls[DAY, now // DAY] = 9998
    result = fetch(path, PAST, now)
    assert re.search(r"Daily API request limit.*\n.*run this again", str(result.exception))
    assert "only its current forecast" in result.stderr
    runs = history(path)
    assert [run.source for run in runs] == ["om", "om", "met"]
    assert runs[-1].available_at >= now
    assert len(open_meteo.asked) == 3


def test_fetch_says_that_dwd_has_no_archive(serve, tmp_path):
    service = serve(Dwd)
    result = fetch(project(tmp_path, icon={"provider": "dwd-icon-eu", "url": service.url}))
    assert ("only a day" in result.stderr, "no run was fetched" in str(result.exception)) == (
        True,
        True,
    )
    assert service.asked == []


@pytest.mark.slow
def test_fetched_runs_are_dated_when_they_could_be_had_and_partial_ones_are_completed(
    serve, tmp_path
):
    service = serve(Noaa)
    source = {"provider": "noaa-gfs", "url": service.url, "lead_step": "6h", "delay": "1h"}
    path, service.late[PAST + 12 * HOUR] = project(tmp_path, gfs=source), 5 * HOUR
    service.absent.append("20250602.*f024")
    assert "1 runs were incomplete" in fetch(path, PAST, PAST + 25 * HOUR).stderr
    on_time, late, partial = history(path)
    assert on_time.available_at == PAST + 6 * HOUR
    assert late.available_at == service.published(late.issue_time, 90) > late.issue_time + 9 * HOUR
    assert None in partial.variables["u_100m"]
    service.absent.clear()
    asked = len(service.asked)
    assert "incomplete" not in fetch(path, PAST, PAST + 25 * HOUR).stderr
    assert None not in history(path)[2].variables["u_100m"]
    assert all("f024" in request.path for request in service.asked[asked:])


@pytest.mark.slow
def test_a_backtest_on_fetched_runs_uses_none_before_it_could_be_had(open_meteo, tmp_path):
    fetch(path := project(tmp_path, om=open_meteo.source))
    ends = pd.to_datetime(np.arange(PAST, PAST + 5 * DAY, HOUR), unit="s", utc=True)
    readings = pd.DataFrame(
        {"site": "hill", "interval_end": ends, "power": np.linspace(1, 2, len(ends))}
    )
    result = backtest(
        path,
        iso(PAST),
        iso(PAST + 2 * DAY),
        models="physical",
        readings=readings,
        first_14_days=True,
    )
    issued = sorted({int(time.timestamp()) for time in result.forecasts["issue_time"]})
    assert issued == [PAST + hours * HOUR for hours in (9, 21, 33, 45)]


def test_a_live_run_follows_its_fetched_copy_and_status_and_metrics_show_the_feed(
    open_meteo, tmp_path
):
    path = project(tmp_path, feed=open_meteo.source)
    open_meteo.clock.now = PAST + 10 * HOUR
    fetch(path, PAST, PAST + 1)
    (data := tmp_path / "data").mkdir()
    system = System(load_config(path), SqliteLog(data / "log.sqlite"), data).load()
    feed = Polled(open_meteo, data / "archive", open_meteo.source, publish=system.log.publish)
    open_meteo.missing.add(PAST + CYCLE)
    feed.poll()
    feed.poll(PAST + 17 * HOUR)
    system.host.report("feed-degraded", "open-meteo", feed.degraded)
    assert system.settle().rejected() == []
    metrics = dict(line.rsplit(" ", 1) for line in system.metrics())
    labels = '{provider="open-meteo",source="feed"}'
    assert float(metrics[f"sunvane_feed_run_timestamp_seconds{labels}"]) == PAST
    assert (
        metrics[f"sunvane_feed_lacking_runs{labels}"],
        metrics[f"sunvane_feed_failing{labels}"],
    ) == ("1.0", "0.0")
    assert any('name="feed-degraded"' in name for name in metrics)
    status = CliRunner().invoke(app, ["status", str(path), "--data", str(data), "--clock", "data"])
    for words in (
        "! feed: the 2025-06-01T06:00:00Z run is late",
        "Weather from feed (open-meteo): newest run 2025-06-01T00:00:00Z",
        "lacks 2025-06-01T06:00:00Z",
        "Open-Meteo.com",
    ):
        assert words in status.stdout
    [shown] = system.await_view().http.get("/api/v1/feeds").json()
    assert [run["issue_time"] for run in shown["lacking"]] == [iso(PAST + CYCLE)]
    assert system.http.get("/api/v1/sites/hill").json()["attribution"] == [shown["attribution"]]
    system.log.close()


def test_init_names_providers_only_for_a_place_that_was_given(tmp_path, monkeypatch):
    CliRunner().invoke(app, ["init", str(tmp_path / "example")])
    assert not any(
        source.provider for source in load_config(tmp_path / "example/sunvane.toml").nwp.values()
    )
    monkeypatch.setattr("sunvane_services.providers.grib.find_spec", lambda name: None)
    result = CliRunner().invoke(app, ["init", str(tmp_path), "--lat", "52.1", "--lon", "5.2"])
    sources = load_config(tmp_path / "sunvane.toml").nwp.values()
    assert [source.provider for source in sources] == ["ecmwf-ifs", "noaa-gfs"]
    assert "`grids` extra" in result.stderr
    assert "`grids` extra" in str(
        CliRunner().invoke(app, ["check", str(tmp_path / "sunvane.toml")]).exception
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wind", "solar"])
def test_from_init_through_fetch_to_a_live_forecast(kind, serve, tmp_path, monkeypatch):
    def sunvane(*arguments):  # in this process, whose libraries and decoder are loaded
        result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
        assert (result.exit_code, "Traceback" in result.stderr) == (0, False), result.stderr
        return result

    monkeypatch.chdir(tmp_path)
    ecmwf, noaa = serve(Ecmwf), serve(Noaa)
    ecmwf.clock.now = now = int(time.time())
    sunvane("init", "--kind", kind, "--lat", 50.2, "--lon", 10.4, "--capacity", 4.2)
    addresses, path = iter([ecmwf.url, noaa.url]), tmp_path / "sunvane.toml"
    path.write_text(re.sub(r"https://[^\"]+", lambda _: next(addresses), path.read_text()))
    assert [source.url for source in load_config(path).nwp.values()] == [ecmwf.url, noaa.url]

    first = now // DAY * DAY - DAY
    sunvane("fetch", path, "--from", iso(first), "--to", iso(first + 1), "--out", "weather")
    assert len([*tmp_path.glob("weather/*.csv")]) == 2
    with serving("run", path, cwd=tmp_path) as http:

        def delivered():
            time.sleep(1)  # rendering the metrics would take the CPU from the download
            stamps = re.findall(
                r"^sunvane_weather_age_seconds\S+ (\S+)", http.get("/metrics").text, re.M
            )
            return len(stamps) == 2 and max(map(float, stamps)) < 14 * HOUR

        def fresh_forecast():
            forecast = answer(http, "sites/my-site/forecast") or {}
            return parse_time(forecast.get("weather_run") or iso(0)) > now - 14 * HOUR and forecast

        eventually(delivered, 120)
        forecast = eventually(fresh_forecast)
        status = sunvane("status", path).stdout
    valid, power = np.array([*map(parse_time, forecast["valid_time"])]), np.array(forecast["mean"])
    assert (len(valid), valid[0] >= now, any(forecast["guessed"] or ())) == (72, True, False)
    if kind == "wind":
        assert np.corrcoef(power, wind(valid))[0, 1] > 0.9
    else:
        assert power[valid % DAY == 12 * HOUR].min() > 0.1
        assert power[valid % DAY == 0].max() < 0.5 * power.max()
    assert all(
        words in status
        for words in ("ecmwf (ecmwf-ifs): newest run", "gfs (noaa-gfs): newest run", "CC BY")
    )
