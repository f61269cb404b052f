"""Open-Meteo, against a stand-in that fails as the service does."""

import pytest

from sunvane.core.times import DAY, HOUR, MINUTE
from support.feeds import CYCLE, DAY0, FARM, PARK, Polled
from support.stand_ins.open_meteo import OpenMeteo
from support.stand_ins.server import CUT, wind

IFS = {"open_meteo": "ecmwf_ifs"}
TEXAS = {**FARM, "id": "texas", "latitude": 32, "longitude": -100}


def farms(count):
    return [{**FARM, "id": f"farm-{number}"} for number in range(count)]


def test_a_first_start_fetches_the_newest_run_once(serve, tmp_path):
    feed = Polled(service := serve(OpenMeteo), tmp_path, IFS, (FARM, PARK))
    assert [feed.poll(), feed.poll()] == [None, None]
    farm, park = feed.runs
    assert farm.variables["u_100m"][5] == pytest.approx(wind(farm.valid_time[5]), abs=0.01)
    assert (farm.issue_time, set(park.variables["ghi"])) == (DAY0, {100})
    assert [asked.query["run"] for asked in service.asked if asked.query] == [
        "2026-06-01T00:00"
    ] * 2


@pytest.mark.parametrize("lag", [1, 3])
def test_runs_arrive_although_they_are_announced_cycles_before_they_are_held(lag, serve, tmp_path):
    service = serve(OpenMeteo)
    service.lag, service.missing = lag * CYCLE, {DAY0 - CYCLE * (lag - 2)}
    feed = Polled(service, tmp_path, IFS, farms(12))
    feed.poll()
    feed.poll_until(DAY0 + DAY + 7 * HOUR)
    held = range(DAY0 - lag * CYCLE, DAY0 + DAY - lag * CYCLE + 1, CYCLE)
    assert feed.issues == sorted({*held} - service.missing)
    assert len(feed.runs) == 12 * len(feed.issues)
    assert feed.status.failure is None


def test_runs_missed_during_a_stop_are_fetched_the_newest_first(serve, tmp_path):
    feed = Polled(serve(OpenMeteo), tmp_path, {**IFS, "catch_up": "2d"})
    feed.poll()
    feed.restart()
    feed.poll(DAY0 + 3 * DAY + 6 * HOUR)
    assert [run.issue_time for run in feed.runs[1:]] == [
        *range(DAY0 + 3 * DAY, DAY0 + DAY - 1, -CYCLE)
    ]


def test_a_missing_run_that_comes_as_status_200_is_missing_and_costs_one_call(serve, tmp_path):
    service = serve(OpenMeteo)
    feed = Polled(service, tmp_path, IFS, farms(40))
    feed.poll()
    service.missing.add(DAY0 + CYCLE)
    feed.poll(DAY0 + 16.5 * HOUR)
    assert service.calls[HOUR, (DAY0 + 16 * HOUR) // HOUR] == 1
    assert "does not have this run" in feed.degraded

    # With the first site outside the model, only the streamed reply tells.
    feed = Polled(service, tmp_path / "other", {"open_meteo": "icon_eu"}, [TEXAS, *farms(11)])
    service.missing.add(DAY0 + 9 * HOUR)
    assert feed.poll() is None
    assert (feed.issues, service.clock.pauses) == ([DAY0 + 3 * HOUR], [])


@pytest.mark.parametrize(
    "model",
    [
        "best_match",
        "ncep_gfs_global",
        "dwd_icon_global",
        "gfs_seamless",
        "knmi_seamless",
        "future_seamless",
    ],
)
def test_models_without_a_folder_of_their_name_get_live_runs(model, serve, tmp_path):
    feed = Polled(serve(OpenMeteo), tmp_path, {"open_meteo": model})
    feed.poll(DAY0 + 8 * HOUR)
    feed.poll_until(DAY0 + 18 * HOUR)
    assert (feed.issues, feed.status.lacking) == ([DAY0, DAY0 + CYCLE, DAY0 + 2 * CYCLE], [])


@pytest.mark.parametrize(("every", "hours"), [({}, [3, 6, 9]), ({"every": "6h"}, [0, 6])])
def test_of_an_hourly_model_only_archived_runs_are_asked_for(every, hours, serve, tmp_path):
    service = serve(OpenMeteo)
    feed = Polled(service, tmp_path, {"open_meteo": "knmi_harmonie_arome_europe", **every})
    feed.poll(service.clock.now)
    feed.poll_until(DAY0 + 15 * HOUR)
    assert feed.issues == [DAY0 + hour * HOUR for hour in hours]
    assert len([asked for asked in service.asked if asked.query]) == len(hours)


@pytest.mark.parametrize("refuses", [False, True])
def test_a_site_outside_a_regional_model_costs_only_its_own_run(refuses, serve, tmp_path):
    service = serve(OpenMeteo)
    service.refuses_outside = refuses
    feed = Polled(service, tmp_path, {"open_meteo": "icon_eu"}, [*farms(2), TEXAS, FARM])
    assert feed.poll() is None
    assert {run.site for run in feed.runs if run.valid_time} == {"farm-0", "farm-1", "hill"}
    assert [(r.site, "outside" in r.reason) for r in feed.refused] == [("texas", True)]


@pytest.mark.parametrize(
    ("key", "model", "words"),
    [
        ("mistyped", "ecmwf_ifs", "API key is invalid"),
        ("standard", "ecmwf_ifs", "Professional"),
        ("professional", "ecmwf_fis", "check model"),
    ],
)
def test_a_wrong_key_plan_or_model_is_no_missing_run(
    key, model, words, serve, tmp_path, monkeypatch
):
    monkeypatch.setenv("SUNVANE_OPEN_METEO_KEY", key)
    feed = Polled(service := serve(OpenMeteo), tmp_path, {"open_meteo": model})
    failure = feed.poll()
    assert (words in failure, key in failure) == (True, False)
    assert (feed.status.lacking, len(service.asked)) == ([], 2)


@pytest.mark.parametrize(("period", "calls"), [(HOUR, 5000), (DAY, 10_000)])
def test_a_quota_that_others_spent_is_waited_out_without_requests(period, calls, serve, tmp_path):
    feed = Polled(service := serve(OpenMeteo), tmp_path, IFS)
    feed.poll()
    service.clock.now = DAY0 + 11 * HOUR + 15 * MINUTE
    service.calls[period, service.clock.now // period] = calls
    assert "limit exceeded" in feed.poll()
    asked, reset = len(service.asked), (service.clock.now // period + 1) * period
    assert "no request before" in feed.poll(reset - 5 * MINUTE)
    assert len(service.asked) == asked
    assert feed.poll(reset + 2 * MINUTE) is None
    assert feed.issues == [*range(DAY0, int(reset - 5 * HOUR), CYCLE)]


@pytest.mark.slow
def test_failures_are_retried_and_the_free_quota_is_kept(serve, tmp_path):
    service = serve(OpenMeteo)
    service.fail(
        "forecast", 503, (200, b"[{Unexpected error while streaming data: timeout", {}), CUT
    )
    feed = Polled(service, tmp_path, IFS, farms(620))
    assert feed.poll() is None
    assert (len(feed.runs), service.clock.pauses[:3]) == (620, [1, 2, 4])
    assert 50 < sum(service.clock.pauses[3:]) < 61
    assert len(service.asked) == 1 + 3 + 14  # and none was refused for the quota


@pytest.mark.parametrize(
    ("model", "heights"),
    [
        ("ecmwf_ifs", {10, 100}),
        ("knmi_harmonie_arome_europe", {10, 100}),
        ("dwd_icon", {10, 80, 100}),
    ],
)
def test_wind_at_80_m_is_kept_only_where_it_is_more_than_a_share_of_100_m(
    model, heights, serve, tmp_path
):
    feed = Polled(serve(OpenMeteo), tmp_path, {"open_meteo": model})
    feed.poll()
    assert {int(name[2:-1]) for name in feed.runs[0].variables if name.startswith("u_")} == heights


def test_a_new_site_gets_the_newest_run_and_damaged_state_is_survived(serve, tmp_path):
    Polled(service := serve(OpenMeteo), tmp_path, IFS).poll()
    feed = Polled(service, tmp_path, IFS, (FARM, PARK))
    feed.poll()
    assert [(run.site, run.issue_time) for run in feed.runs] == [("hill", DAY0), ("park", DAY0)]
    (tmp_path / "feed-feed.json").write_text('{"format": 1, "delivered": 5}')
    feed.poll(DAY0 + 12 * HOUR)
    assert feed.status.newest_run == DAY0 + CYCLE
    assert all(path.name.startswith(str(DAY0 + CYCLE)) for path in tmp_path.glob(".downloads/*/*"))
    (tmp_path / "feed-feed.json").write_text('{"format": 2}')
    assert "later Sunvane" in feed.status.failure
