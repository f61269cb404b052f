"""Polled runs leave revision 1 to users, unless they follow their own partial version."""

import shutil

import pytest

from sunvane.core.times import HOUR, iso
from sunvane.streams.sqlite import SqliteLog
from support.feeds import DAY0, Polled, config_for
from support.grib_feeds import GFS
from support.stand_ins.buckets import Noaa
from support.system import System


@pytest.fixture
def live(serve, horizon, tmp_path):
    horizon(6)
    service, log = serve(Noaa), SqliteLog(tmp_path / "log.sqlite")
    service.absent.append("202605")
    system = System(config_for(service, GFS), log, tmp_path).load()
    yield (
        Polled(service, tmp_path / "archive", {**GFS, "catch_up": "1d"}, publish=log.publish),
        system,
    )
    log.close()


def correct(system, revision):
    row = {"site": "hill", "source": "feed", "issue_time": iso(DAY0), "revision": revision}
    steps = [{"valid_time": iso(DAY0 + n * HOUR), "u_100m": 1, "v_100m": 0} for n in range(25)]
    system.post("nwp", [row | step for step in steps]).raise_for_status()


def winds(system):
    return [run.variables["u_100m"] for run in system.settle().inputs("weather")]


def test_a_user_replaces_a_whole_run_with_revision_1_and_no_restart_undoes_it(live, tmp_path):
    feed, system = live
    feed.poll(DAY0 + 7.5 * HOUR)
    feed.restart()
    feed.poll()
    correct(system, 1)
    feed.restart()
    feed.poll()
    assert ([run.revision for run in feed.runs], system.settle().rejected()) == ([0, 0, 0], [])
    polled, corrected = winds(system)
    assert (min(polled) > 4, set(corrected)) == (True, {1})

    # Nor does a copy that differs, here by its settings.
    shutil.rmtree(tmp_path / "archive/.downloads")
    source = {**GFS, "lead_step": "3h"}
    changed = Polled(feed.service, tmp_path / "archive", source, publish=system.log.publish)
    changed.poll()
    assert changed.runs[0].variables != feed.runs[0].variables
    assert winds(system) == [polled, corrected]


@pytest.mark.parametrize("state_is_lost", [False, True])
def test_a_whole_run_replaces_its_partial_version_after_a_restart(state_is_lost, live, tmp_path):
    feed, system = live
    feed.service.absent.append("f012")
    feed.poll(DAY0 + 7.5 * HOUR)
    feed.poll()
    feed.service.absent.pop()
    if state_is_lost:
        shutil.rmtree(tmp_path / "archive")
    for _ in range(2):
        feed.restart()
        feed.poll()
    assert ([None in run for run in winds(system)], system.rejected()) == ([True, False], [])
    correct(system, 2)
    assert (set(winds(system)[-1]), system.rejected()) == ({1}, [])
