"""MET Norway, against a stand-in that holds it to the terms of service."""

import pytest

from sunvane.core.times import HOUR, MINUTE, parse_time
from support.feeds import DAY0, FARM, Polled
from support.stand_ins.met_norway import MetNorway
from support.stand_ins.server import CUT

SOURCE = {"provider": "met-norway", "contact": "ops@example.com"}
FJORD = {**FARM, "id": "fjord", "latitude": 60.123456, "longitude": 5.987654}


def test_each_regions_runs_arrive_within_the_terms_also_over_restarts(serve, tmp_path):
    feed = Polled(service := serve(MetNorway), tmp_path, SOURCE, (FARM, FJORD))
    service.fail("", 503, 502)
    for hour in (11, 12, 13):
        feed.poll_until(DAY0 + hour * HOUR + 40 * MINUTE, 10 * MINUTE)
        feed.restart()
    issues = {
        site: sorted(
            {(run.issue_time + 1743 - DAY0) / HOUR for run in feed.runs if run.site == site}
        )
        for site in ("hill", "fjord")
    }
    assert issues == {"hill": [6, 12], "fjord": [10, 11, 12, 13]}
    assert (service.breaches, feed.degraded, feed.refused) == ([], None, [])
    # A run is dated when it was first received, and a later, shorter copy does not replace it.
    first = [run for run in feed.runs if run.issue_time == DAY0 + 6 * HOUR - 1743]
    assert {(run.available_at, run.valid_time[0]) for run in first} == {
        (DAY0 + 10 * HOUR + 40 * MINUTE + 3, DAY0 + 10 * HOUR)
    }
    assert service.asked[-1].headers["User-Agent"].endswith(" ops@example.com")


def test_a_deprecated_version_is_used_with_a_warning(serve, tmp_path):
    feed = Polled(service := serve(MetNorway), tmp_path, SOURCE)
    service.status = 203
    assert feed.poll() is None
    assert feed.runs
    assert "retiring" in feed.degraded


@pytest.mark.parametrize(
    ("status", "words", "pause"), [(429, "throttling", 10), (403, "contact", 60)]
)
def test_a_refusal_stops_the_requests_at_once_and_loses_nothing(
    status, words, pause, serve, tmp_path
):
    feed = Polled(service := serve(MetNorway), tmp_path, SOURCE, (FARM, FJORD))
    service.fail(
        "",
        (
            302,
            b"",
            {
                "Location": f"{service.url}/weatherapi/locationforecast/2.0/complete?lat=50.2&lon=10.4"
            },
        ),
    )
    service.fail("", (200, service_reply(service), {}), status)
    assert words in feed.poll()
    assert words in feed.poll()
    assert ([run.site for run in feed.runs], len(service.asked)) == (["hill"], 3)
    assert feed.poll(service.clock.now + pause * MINUTE) is None
    assert "fjord" in [run.site for run in feed.runs]


def service_reply(service):
    return service._forecast(("50.2", "10.4"), DAY0 + 5 * HOUR, DAY0 + 10 * HOUR)


@pytest.mark.parametrize("failures", [[422], [(200, b'{"type": "Feature"', {})], [CUT] * 5])
def test_one_sites_bad_reply_costs_no_other(failures, serve, tmp_path):
    feed = Polled(service := serve(MetNorway), tmp_path, SOURCE, (FARM, FJORD))
    service.fail("", *failures)
    assert feed.poll() is None
    assert ([run.site for run in feed.runs], feed.degraded[:11]) == (["fjord"], "feed: hill:")
    feed.poll(service.clock.now + 31 * MINUTE)
    assert ("hill" in [run.site for run in feed.runs], feed.degraded) == (True, None)


def test_a_real_reply(real_files, serve, tmp_path):
    service, london = serve(MetNorway), {**FARM, "latitude": 51.5, "longitude": -0.1}
    service.fail("", (200, (real_files / "metno-london.json").read_bytes(), {}))
    feed = Polled(service, tmp_path, SOURCE, [london])
    feed.poll(now := parse_time("2020-07-20T11:20Z"))
    [run] = feed.runs
    first = {name: v[run.valid_time.index(now - 20 * MINUTE)] for name, v in run.variables.items()}
    assert (run.issue_time, run.available_at) == (parse_time("2020-07-20T01:30:57Z"), now)
    assert (first["temp_air"], first["cloud_cover"]) == (18.8, 0.125)
    assert abs(complex(first["u_10m"], first["v_10m"])) == pytest.approx(2.3, abs=1e-3)
