"""ECMWF, NOAA and DWD, against stand-ins."""

import re

import numpy as np
import pytest

from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, parse_time
from sunvane.readers.weather_files import read_weather
from sunvane_services.providers import ecmwf, noaa, providers_of
from sunvane_services.providers.grib import byte_ranges
from support.feeds import CYCLE, DAY0, FARM, PARK, Polled, config_for
from support.grib_feeds import ENSEMBLES, GFS, SERVICES, at, source, step_of
from support.stand_ins.buckets import GHI, TEMPERATURE, Dwd, Ecmwf, Noaa
from support.stand_ins.server import CUT, StandIn, wind

EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name != "noaa-gfs")) for name in SERVICES]


@pytest.mark.parametrize("provider", EACH)
def test_a_run_has_the_right_values_and_only_needed_fields_are_fetched(provider, serve, tmp_path):
    service = serve(SERVICES[provider])
    feed = Polled(service, tmp_path, source(provider), (FARM, PARK))
    assert feed.poll(DAY0 + 7.5 * HOUR) is None
    farm, park = feed.runs
    assert (farm.issue_time, feed.refused, service.sent_filler) == (DAY0, [], False)
    assert farm.valid_time[-1] >= service.clock.now + CYCLE + 72 * HOUR
    assert at(farm, "u_100m", 12) == pytest.approx(
        wind(DAY0 + 12 * HOUR) + 0.5 * (provider in ENSEMBLES), abs=1e-3
    )
    if provider in ENSEMBLES:
        assert at(farm, "speed_100m_spread", 12) >= 0.5
    assert at(park, "temp_air", 12) == pytest.approx(TEMPERATURE, abs=1e-3)
    second_day = [at(park, "ghi", lead) for lead in range(25, 49)]
    assert np.mean(second_day) == pytest.approx(GHI, rel=0.01)
    asked = len(service.asked)
    feed.poll()
    assert (len(feed.runs), len(service.asked)) == (2, asked)


@pytest.mark.slow
@pytest.mark.parametrize("provider", SERVICES)
def test_a_failing_service_still_yields_every_run_that_could_be_had(
    provider, serve, horizon, tmp_path
):
    horizon(30)
    service = serve(SERVICES[provider])
    first, missing, late, partial = range(DAY0, DAY0 + DAY, CYCLE)
    service.absent += [step_of(missing), step_of(partial, 24), step_of(late + 2 * CYCLE)]
    service.late[late] = 9 * HOUR
    service.fail(step_of(first, 12), 503, CUT, 429)
    service.fail(step_of(late, 30) + r"(?!.*\.(idx|index))", (206, b"<html>" * 9, {}))
    feed = Polled(service, tmp_path, source(provider))
    feed.poll(DAY0 + 8 * HOUR)
    assert feed.issues == [first]

    feed.restart()  # after a stop of most of a day
    feed.poll(partial + 10.5 * HOUR)
    feed.poll_until(partial + 13 * HOUR)
    assert feed.issues == [first, late, partial]
    lacking = {run.issue_time: run.reason for run in feed.status.lacking}
    assert re.match(r"only \d+ of \d+ parts.* 404", lacking[partial])
    assert "404" in lacking[missing]
    assert late not in lacking
    assert "run is late" in feed.degraded
    in_part = next(run for run in feed.runs if run.issue_time == partial)
    assert at(in_part, "u_100m", 24) is None
    assert at(in_part, "u_100m", 48) is not None

    del service.absent[1]
    asked = len(service.asked)
    feed.poll(service.clock.now + HOUR)
    assert at(feed.runs[-1], "u_100m", 24) is not None
    again = [a.path for a in service.asked[asked:] if re.search(step_of(partial), a.path)]
    assert all(re.search(step_of(partial, 24), path) for path in again)
    assert partial not in [run.issue_time for run in feed.status.lacking]


def test_a_run_is_followed_as_it_appears_and_a_restart_fetches_no_step_again(serve, tmp_path):
    service = serve(Noaa)
    service.absent.append("20260531")
    feed = Polled(service, tmp_path, {**GFS, "catch_up": "1d"})
    feed.poll(DAY0 + 4 * HOUR + 20 * MINUTE)
    assert feed.runs == []

    sleep, before = service.clock.sleep, len(service.asked)

    def stopped_midway(seconds):
        if len(service.asked) > before + 8:
            raise InterruptedError

    service.clock.sleep = stopped_midway
    feed.restart()
    with pytest.raises(InterruptedError):
        feed.poll(DAY0 + 5 * HOUR)
    service.clock.sleep = sleep
    feed.restart()
    feed.poll()
    [run] = feed.runs
    assert None not in run.variables["u_100m"]
    assert run.available_at == service.clock.now
    fetched = [(a.path, a.headers["Range"]) for a in service.asked if "Range" in a.headers]
    assert len({path for path, _ in fetched if fetched.count((path, _)) > 1}) <= 1

    # A damaged part, or a log that lost the run, costs one step.
    min(tmp_path.glob(".downloads/feed/*")).write_bytes(b"junk")
    before = len(service.asked)
    feed.restart()
    feed.poll()
    assert feed.runs[1].variables == run.variables
    assert len({a.path.removesuffix(".idx") for a in service.asked[before:]}) == 1


@pytest.mark.parametrize(
    ("trouble", "words"),
    [("down", "ConnectError"), ("busy", "503"), ("denied", "403"), ("no ranges", "byte ranges")],
)
def test_an_outage_is_reported_after_few_requests(trouble, words, serve, tmp_path):
    service = serve(Noaa)
    feed = Polled(service, tmp_path, GFS)
    service.serves_ranges = trouble != "no ranges"
    service.fail("", *{"busy": [503], "denied": [403]}.get(trouble, []) * 99)
    if trouble == "down":
        service.__exit__()
    assert words in feed.poll(DAY0 + 8 * HOUR)
    assert words in feed.status.failure
    # At worst five attempts at three parts of each of three runs.
    assert len(service.asked) <= (45 if trouble in ("busy", "no ranges") else 1)


def test_an_index_without_the_wind_or_from_another_file_is_named(serve, tmp_path):
    service = serve(Noaa)
    [provider] = providers_of(config_for(service, GFS), service.clock.timer())
    wind_at = "1:{}:d=2026060100:UGRD:100 m above ground:anl:\n2:{}:d=2026060100:VGRD:100 m above ground:anl:"
    for index, words in {
        "1:0:d=2026060100:TMP:2 m above ground:anl:": "lacks UGRD:100 m",
        "<html>": "index is damaged",
        wind_at.format(7, 90): "does not match its index",
    }.items():
        service.fail("idx", (200, index.encode(), {}))
        with pytest.raises(InputError, match=words):
            provider.parts(DAY0)["0h"]()


@pytest.mark.parametrize("day", ["2026-05-11", "2026-05-13"])
def test_the_paths_before_and_after_ifs_cycle_50r1(day, serve):
    service, issue = serve(Ecmwf), parse_time(f"{day}T06:00Z")
    for name, members in (("ecmwf-ifs", {0}), ("ecmwf-ens", {0, 1, 2, 3})):
        [provider] = providers_of(config_for(service, {"provider": name}), service.clock.timer())
        last = [part() for key, part in provider.parts(issue).items() if key.startswith("90h")]
        assert {field.member for fields in last for field in fields} == members
        assert not [key for key in provider.parts(issue) if key.startswith("93h")]


def test_dwd_is_not_asked_for_runs_that_it_has_dropped_and_a_site_outside_costs_no_other(serve):
    service = serve(Dwd)
    sites = FARM, {**FARM, "id": "texas", "latitude": 32, "longitude": -100}
    config = config_for(service, {"provider": "dwd-icon-eu", "lead_step": "1h"}, sites)
    [provider] = providers_of(config, service.clock.timer())
    with pytest.raises(InputError, match="only a day"):
        provider.parts(DAY0 - DAY)
    parts = provider.parts(DAY0)
    assert ("77h-u" in parts, "80h-u" in parts, "81h-u" in parts) == (True, False, True)
    [field] = parts["1h-u"]()
    assert field.values[0] == pytest.approx([wind(DAY0 + HOUR), np.nan], abs=1e-3, nan_ok=True)


def test_the_real_indexes_give_the_needed_ranges(real_files):
    def ranges(entries, names):
        return byte_ranges(entry for entry in entries if entry.parameter in names)

    gfs = noaa.parse_index((real_files / "gfs.t00z.pgrb2.0p25.f007.idx").read_bytes())
    known = {entry.parameter for entry in gfs}
    assert known >= {
        n for table in (noaa.Gfs.required, noaa.Gfs.optional) for v in table.values() for n in v
    }
    [(start, end)] = ranges(gfs, noaa.Gfs.required["wind"])
    assert (start, 1.9e6 < end - start < 2.1e6) == (497_993_509, True)
    assert ranges(gfs, ["APCP:surface"]) == [(428_200_066, 428_448_703)]  # 6–7 h, not 0–7 h
    assert ranges(gfs, ["TCDC:entire atmosphere"]) == [(446_359_275, 447_193_389)]
    gefs = noaa.parse_index((real_files / "gep01.t00z.pgrb2s.0p25.f015.idx").read_bytes())
    assert ranges(gefs, ["DSWRF:surface", "PRMSL:mean sea level"]) == [
        (13_566_894, 13_785_243),
        (17_007_489, None),
    ]
    ifs = ecmwf.parse_index((real_files / "20231201000000-0h-oper-fc.index").read_bytes())
    assert ranges(ifs, ["st", "r", "u"]) == [(422_217, 422_217 + 276_625)]
    assert {"10u", "10v", "2t", "sp", "tp"} <= {entry.parameter for entry in ifs}


def test_byte_ranges_of_a_real_file_give_what_the_whole_file_does(real_files, serve):
    path = real_files / "gfswave.t18z.atlocn.0p16.f001.grib2"

    class OneFile(StandIn):
        def answer(self, asked):
            first, last = map(int, re.findall(r"\d+", asked.headers["Range"]))
            return 206, path.read_bytes()[first : last + 1], {}

    service, names = serve(OneFile), ("UGRD:surface", "VGRD:surface")
    at_sea = {**FARM, "latitude": 36, "longitude": -74}
    config = config_for(service, {**GFS, "variables": {"u": "u_10m", "v": "v_10m"}}, [at_sea])
    [provider] = providers_of(config)
    index = noaa.parse_index(path.with_suffix(".grib2.idx").read_bytes())
    entries, issue = [e for e in index if e.parameter in names], parse_time("2023-08-23T18:00Z")
    fields = provider.read_messages(service.url, issue, entries, names)
    whole = {
        f.name: f.values.item() for f in read_weather(path.read_bytes(), provider.request).fields
    }
    assert {f.name: f.values.item() for f in fields} == {n: whole[n] for n in ("u_10m", "v_10m")}
    assert [asked.headers["Range"] for asked in service.asked] == ["bytes=100527-184545"]
    with pytest.raises(InputError, match="belongs to the 2023-08-23T18"):
        provider.read_messages(service.url, DAY0, entries, names)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"provider": "ecmwf-if"}, "nwp.feed: unknown provider .* did you mean 'ecmwf-ifs'"),
        ({"provider": "noaa-gfs", "members": 5}, "takes no members"),
        ({"provider": "met-norway"}, "set contact"),
        ({"provider": "open-meteo"}, "set model"),
        ({"provider": "noaa-gfs", "open_meteo": "icon_eu"}, "either open_meteo"),
        ({"provider": "noaa-gfs", "lead_step": "4h"}, "1h, 3h or 6h"),
        ({"provider": "met-norway", "contact": "a@b.org\r\nHost: c"}, "pattern"),
        ({}, "url has no effect without provider"),
    ],
)
def test_wrong_settings_are_refused_before_any_request(table, words, serve):
    with pytest.raises(ValueError, match=words):
        providers_of(config_for(serve(Noaa), table))


def test_a_missing_grib_library_is_named_at_the_start(serve, monkeypatch):
    monkeypatch.setattr("sunvane_services.providers.grib.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"nwp\.feed: noaa-gfs .*sunvane\[grids\]"):
        providers_of(config_for(serve(Noaa), GFS))
