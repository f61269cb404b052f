"""Whatever is wrong with one run, site or source costs no other, live and in `fetch`."""

import json
import re
from functools import partial

import pytest

from sunvane.core.times import DAY, HOUR, iso
from sunvane.readers import weather_files
from sunvane_services.providers import grib, met_norway, open_meteo
from sunvane_services.providers.http import Timer
from support.feeds import CYCLE, DAY0, FARM, Polled
from support.fetching import fetch, history, project
from support.grib_feeds import GFS, SERVICES, at, source, step_of
from support.stand_ins.buckets import Noaa
from support.stand_ins.met_norway import MetNorway
from support.stand_ins.open_meteo import OpenMeteo
from support.stand_ins.server import CUT

IFS = {"provider": "open-meteo", "model": "ecmwf_ifs"}
NORWAY = {"provider": "met-norway", "contact": "ops@example.com"}
CRASH = b"GRIB\0\0\0\x02crash"
FAULTS = {
    "5xx": 500,
    "cut short": CUT,
    "a page of text": (200, b"<html>", {}),
    "a damaged message": (206, b"GRIB\0\0\0\x02" + bytes(99), {}),
    "a decoder's crash": (206, CRASH, {}),
    "an unforeseen error": (206, b"GRIB unforeseen", {}),
}


@pytest.fixture(autouse=True)
def _short_runs_and_failing_readers(horizon, monkeypatch):
    horizon(-9)  # two or three steps

    def read(data, request):
        if b"unforeseen" in data:
            raise ZeroDivisionError
        return weather_files.read_weather(data, request)

    def run(work, timeout, isolated=weather_files._decoder.run):
        if work.args[0].startswith(CRASH):
            raise ChildProcessError
        return isolated(work, timeout)

    monkeypatch.setattr(grib, "read_weather", read)
    monkeypatch.setattr(met_norway, "read_weather", read)
    monkeypatch.setattr(weather_files._decoder, "run", run)


def break_run(service, issue, fault):
    """Indexes stay sound where the fault is in a message, which keeps its length."""
    if isinstance(service, OpenMeteo):
        service.fail(iso(issue)[:16], *[fault] * 999)
    elif isinstance(fault, tuple) and fault[0] == 206:

        def damaged(asked, answer=service.answer):
            status, body, headers = answer(asked)
            hit = re.search(step_of(issue), asked.path) and body[:3] in (b"GRI", b"BZh")
            return status, fault[1].ljust(len(body))[: len(body)] if hit else body, headers

        service.answer = damaged
    else:
        service.fail(step_of(issue), *[fault] * 999)


def mend(service):
    service.mend()
    vars(service).pop("answer", None)


@pytest.fixture
def fetch_on(monkeypatch, tmp_path):
    """`fetch` from midnight on, with the stand-in's clock."""

    def run(service, table, runs, sites=(FARM,)):
        clock = partial(Timer, lambda: service.clock.now, service.clock.sleep)
        monkeypatch.setattr("sunvane_services.providers.http.Timer", lambda **_: clock())
        path = project(tmp_path, sites, feed={**table, "url": service.url, "every": "6h"})
        result = fetch(path, DAY0, DAY0 + runs * CYCLE)
        return result, [(run.issue_time - DAY0) // CYCLE for run in history(path)]

    return run


@pytest.mark.parametrize(
    "provider",
    [*(pytest.param(name, marks=pytest.mark.slow) for name in SERVICES), "open-meteo"],
)
def test_a_broken_run_costs_no_other(provider, serve, fetch_on, tmp_path):
    service = serve(SERVICES.get(provider, OpenMeteo))
    table = source(provider) if provider in SERVICES else IFS
    broken, start = DAY0 + CYCLE, DAY0 + 8 * HOUR
    feed = Polled(service, tmp_path, table)
    feed.poll(start)
    for fault in FAULTS.values():
        mend(service)
        break_run(service, broken, fault)
        service.clock.now = max(service.clock.now, DAY0 + 20 * HOUR)
        result, fetched = fetch_on(service, table, 3)
        assert (result.exit_code, fetched) == (0, [0, 2])
        assert "1 runs were not to be had" in result.stderr
    if provider in SERVICES:
        service.late[broken + 2 * CYCLE] = DAY
    # Live, the newest run comes first, so this one stands in the way of the one before it.
    for fault in FAULTS.values():
        mend(service)
        break_run(service, broken + CYCLE, fault)
        feed.restart()
        assert feed.poll(DAY0 + 22.5 * HOUR) is None
        assert feed.issues == [DAY0, broken]
        assert [run.issue_time for run in feed.status.lacking] == [broken + CYCLE]
    mend(service)
    feed.restart()
    feed.poll(DAY0 + 22.9 * HOUR)
    assert (broken + CYCLE in feed.issues, feed.status.lacking) == (True, [])


def test_three_failing_runs_are_an_outage_and_still_bar_no_earlier_run(serve, tmp_path):
    feed = Polled(service := serve(OpenMeteo), tmp_path, IFS)
    feed.poll()
    for number in (2, 3, 4):
        break_run(service, DAY0 + number * CYCLE, 500)
    assert "newest 3 runs failed" in feed.poll(DAY0 + DAY + 10.5 * HOUR)
    assert "500" in feed.poll()
    assert feed.issues == [DAY0, DAY0 + CYCLE]


def test_fetch_gives_up_only_at_three_failing_runs_in_a_row(serve, fetch_on):
    service = serve(OpenMeteo)
    service.clock.now = DAY0 + 4 * DAY
    for number in (1, 3, 4, 6, 7, 8):
        break_run(service, DAY0 + number * CYCLE, 502)
    for _ in range(2):  # the second time, the sound runs between them are not asked for
        result, fetched = fetch_on(service, IFS, 12)
        assert fetched == [0, 2, 5]
        assert "set --from after 2026-06-03T00:00:00Z" in str(result.exception)


def test_a_stretch_of_failing_steps_is_passed_after_few_requests(serve, horizon, tmp_path):
    horizon(72)
    feed = Polled(service := serve(Noaa), tmp_path, GFS)
    service.fail(pattern := r"20260601/00.*f0(1[28]|2|3|42|54|6)", *[500] * 999)
    service.absent.append("202605")
    feed.poll(DAY0 + 8 * HOUR)
    assert len([asked for asked in service.asked if re.search(pattern, asked.path)]) == 6 * 5
    feed.poll()
    [run] = feed.runs
    assert [at(run, "u_100m", lead) is None for lead in (6, 30, 72, 90)] == [0, 1, 0, 0]


def test_an_error_in_one_reply_or_source_of_open_meteo_costs_no_other(serve, tmp_path, monkeypatch):
    service = serve(OpenMeteo)
    feed = Polled(service, tmp_path, IFS)
    feed.config.nwp["other"] = feed.config.nwp["feed"]
    feed.restart()
    (tmp_path / "feed-feed.json").write_text('{"format": 2}')
    meta = {"last_run_initialisation_time": 10**12, "last_run_availability_time": 0}
    service.fail("meta", (200, json.dumps(meta).encode(), {}))
    fields_of = open_meteo.fields_of
    monkeypatch.setattr(
        open_meteo, "fields_of", lambda *given: 1 / 0 if given[2] > DAY0 else fields_of(*given)
    )
    assert re.fullmatch("feed: .* from a later Sunvane", feed.poll(DAY0 + 16.5 * HOUR))
    assert [(run.source, run.issue_time) for run in feed.runs] == [("other", DAY0)]
    assert "ZeroDivisionError" in feed.degraded


@pytest.mark.parametrize("fault", [*FAULTS, "from the future"])
def test_a_broken_reply_of_met_norway_costs_one_site(fault, serve, fetch_on, tmp_path):
    service, sites = serve(MetNorway), [FARM, {**FARM, "id": "fjord", "latitude": 60}]
    future = 200, service._forecast(("50.2", "10.4"), DAY0 + 9 * DAY, DAY0 + 9 * DAY), {}
    failures = [FAULTS.get(fault, future)] * (5 if fault in ("5xx", "cut short") else 1)
    service.fail("", *failures)
    feed = Polled(service, tmp_path, NORWAY, sites)
    assert feed.poll() is None
    assert ([run.site for run in feed.runs], feed.degraded[:11]) == (["fjord"], "feed: hill:")
    service.fail("", *failures)
    result, fetched = fetch_on(service, NORWAY, 4, sites)
    assert (result.exit_code, len(fetched), "hill:" in result.stderr) == (0, 1, True)


def test_three_failing_sites_are_an_outage_of_met_norway_and_bar_no_other(serve, tmp_path):
    sites = [{**FARM, "id": str(number), "latitude": 50 + number} for number in range(4)]
    feed = Polled(service := serve(MetNorway), tmp_path, NORWAY, sites)
    service.fail("", *[500] * 15)
    assert ("500" in feed.poll(), len(service.asked)) == (True, 15)
    assert (feed.poll(), [run.site for run in feed.runs]) == (None, ["3"])
