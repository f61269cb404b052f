"""Retention and compaction: beside readers, a backup and a crash, and never at training's cost."""

import shutil
import threading
from itertools import count

import pandas as pd
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import sunvane
from sunvane.config import load_config
from sunvane.config.tables import Storage
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.state import MemoryStore
from sunvane.models.features import MAX_TRAINING_SPAN
from sunvane.storage import upkeep
from sunvane.storage.archive import Archive
from sunvane.storage.folder import Folder
from sunvane_services.archiving import upkeep as daily
from sunvane_services.cli import app
from sunvane_services.gateway.past import Past
from sunvane_services.hosting.embedded import embedded
from sunvane_services.maintenance.backup import backup, restore
from support.archives import OFFICIAL, add_run, filled, forecast
from support.commands import eventually
from support.fleet import SITES, T0, WIND, make_config, toml

HILL, NOW = SITES["wind"], T0 + 200 * DAY
# Three files in each of May and June, and seven in August.
DAYS = [T0 + day * DAY for day in (0, 14, 30, 31, 45, 60, *range(100, 107))]
COMPACT = Storage(compact=True)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return filled(tmp_path_factory.mktemp("original"), DAYS)


@pytest.fixture
def archive(original, tmp_path):
    return Archive(str(shutil.copytree(str(original.folder), tmp_path / "archive")))


def prune(archive, settings=COMPACT, now=NOW, kinds=upkeep.KINDS):
    steps = [step for kind in kinds for step in upkeep.plan(archive, settings, kind, "hill", now)]
    for step in steps:
        step.run(archive)
    return steps


def contents(archive, kinds=("official", "readings", "nwp")):
    return [[table.to_pylist() for table in archive.tables(kind, "hill")] for kind in kinds]


def issued(archive):
    return [own.issue_time for own in OFFICIAL.from_table(archive.read("official", "hill"))]


def test_nothing_is_done_unless_it_is_set(archive):
    assert not prune(archive, Storage())


@pytest.mark.parametrize("location", ["{}", "memory://{}"])
def test_compaction_changes_nothing_that_a_reader_sees(location, original, tmp_path):
    archive = filled(location.format(tmp_path), DAYS)
    assert len(prune(archive)) == 6
    assert (len(archive.files("official", "hill")), prune(archive)) == (2 + 7, [])
    assert contents(archive) == contents(original)
    assert archive.reaches("hill") == DAYS[-1]
    assert len(archive.site_data("hill", DAYS[4]).runs) == 9
    past = Past(HILL, MemoryStore(), archive)
    for day in DAYS[:7]:
        assert past.forecast(as_of=day) == past.forecast(as_of=day + HOUR) == forecast(day, 2)
    assert past.forecast(as_of=T0 - 1) is None
    assert [own.issue_time for own in past.forecasts("official", T0 + 1, DAYS[5])] == DAYS[1:5]


def test_a_log_that_is_replayed_into_a_compacted_month_doubles_and_loses_nothing(archive):
    prune(archive)
    first, second, late = (forecast(time, 2) for time in (DAYS[0], DAYS[1], DAYS[1] - HOUR))
    archive.write_new(OFFICIAL, "hill", 1, DAYS[0], [first])  # as before
    archive.write_new(OFFICIAL, "hill", 2, DAYS[1], [late, second])  # the same name, and more in it
    archive.write_new(OFFICIAL, "hill", 9, DAYS[3], [forecast(DAYS[3], 2)])  # another name
    expected = sorted([*DAYS, late.issue_time])
    assert issued(archive) == expected
    assert len(prune(archive)) == 1
    assert (issued(archive), len(archive.files("official", "hill"))) == (expected, 9)


def test_a_crash_at_any_point_loses_nothing_and_the_next_run_finishes(
    original, tmp_path, monkeypatch
):
    expected = contents(original, ["official"])
    for crash_at in count():
        archive, calls = (
            Archive(str(shutil.copytree(str(original.folder), tmp_path / str(crash_at)))),
            count(),
        )
        for name in ("write", "delete"):
            act = getattr(archive.folder, name)

            def failing(*arguments, act=act, calls=calls, at=crash_at):
                if next(calls) == at:
                    raise OSError("killed")
                act(*arguments)

            monkeypatch.setattr(archive.folder, name, failing)
        try:
            prune(archive, kinds=["official"])
            break
        except OSError:
            assert contents(archive, ["official"]) == expected
            prune(archive, kinds=["official"])
        assert (contents(archive, ["official"]), len(archive.files("official", "hill"))) == (
            expected,
            9,
        )
    assert crash_at == 8  # two months, each with a write and three deletions


@pytest.mark.parametrize("backwards", [False, True])
def test_a_reader_in_mid_month_goes_on_after_a_compaction(archive, backwards):
    tables = archive.around("official", "hill", DAYS[5] if backwards else T0)[not backwards]
    seen = [next(tables), next(tables)]
    prune(archive)
    times = [own.issue_time for table in (*seen, *tables) for own in OFFICIAL.from_table(table)]
    assert times == (DAYS[6::-1] if backwards else DAYS)


def test_two_compactions_that_saw_different_files_lose_nothing(archive, monkeypatch):
    may, put = archive.files("official", "hill")[:3], archive.put

    def overtaken(path, table):
        other = Archive(str(archive.folder))
        other.write_new(OFFICIAL, "hill", 99, T0 + DAY, [forecast(T0 + DAY, 2)])
        prune(other)
        put(path, table)

    monkeypatch.setattr(archive, "put", overtaken)
    archive.compact(may)
    assert issued(archive) == sorted([*DAYS, T0 + DAY])


@pytest.fixture
def project(archive, tmp_path):
    def write(**storage):
        tables = {"site": [WIND], "nwp.gfs": {}, "storage": storage}
        (path := tmp_path / "sunvane.toml").write_text(toml(tables))
        return path

    return write


def test_a_backup_during_a_compaction_is_whole(archive, original, project, tmp_path, monkeypatch):
    read, waiting = Folder.read, [archive]

    def interrupted(folder, name):
        if name.startswith("official/hill/2025-05-15") and waiting:
            prune(waiting.pop())
        return read(folder, name)

    monkeypatch.setattr(Folder, "read", interrupted)
    backup(load_config(project()), project(), tmp_path, tmp_path / "copy.zip")
    restore(tmp_path / "copy.zip", tmp_path / "new")
    assert not waiting
    assert contents(Archive(str(tmp_path / "new/archive"))) == contents(original)


@pytest.mark.parametrize(("compacted", "left"), [(False, DAYS[4:]), (True, DAYS[3:])])
def test_old_forecasts_go_by_whole_files_and_no_input_goes_with_them(
    archive, original, compacted, left
):
    prune(archive, Storage(compact=compacted))
    prune(archive, Storage(keep_forecasts="60d", keep_products="40d"))
    assert issued(archive) == left
    assert contents(archive, ["readings", "nwp"]) == contents(original, ["readings", "nwp"])


@pytest.mark.parametrize(
    ("key", "pruned"), [("keep_forecasts", {"position"}), ("keep_products", {"day-ahead"})]
)
def test_positions_go_with_the_forecasts_and_bids_do_not(archive, tmp_path, key, pruned):
    for kind in (kinds := ["position", "day-ahead"]):
        shutil.copytree(tmp_path / "archive/official", tmp_path / "archive" / kind)
    steps = prune(archive, Storage(**{key: "60d"}), kinds=kinds)
    assert {path.split("/")[0] for step in steps for path in step.paths} == pruned


def test_neither_a_long_stop_nor_a_clock_far_ahead_deletes_recent_forecasts(archive):
    ahead = NOW + 3000 * DAY
    for day in range(ahead, ahead + 3 * DAY, DAY):
        archive.write_new(OFFICIAL, "hill", 99, day, [forecast(day, 2)])
    prune(archive, Storage(keep_forecasts="60d"), now=ahead + 3 * DAY)
    assert issued(archive)[:-3] == DAYS[4:]


def test_weather_goes_only_once_training_has_no_use_for_it(archive):
    """By each source's own runs, whenever they were loaded, and a neighbour's with the site's."""
    old, keep = T0 - 1500 * DAY, f"{MAX_TRAINING_SPAN // DAY}d"
    needed = DAYS[-1] - MAX_TRAINING_SPAN + HOUR
    for time in (old, old + DAY, needed):
        add_run(archive, time, received=DAYS[-1])
    add_run(archive, old, of="dale")
    for day in range(7):
        add_run(archive, old + day * DAY, source="ended")
        add_run(archive, DAYS[day], of="dale")
        add_run(archive, DAYS[day], source="ended", of="dale")
    add_run(archive, old, source="ended", of="dale")

    def runs():
        table = archive.read("nwp", "hill").select(["site", "source", "issue_time"]).to_pylist()
        return {(r["site"], r["source"], int(r["issue_time"].timestamp())) for r in table}

    before = runs()
    prune(archive, Storage(keep_weather=keep))
    assert before - runs() == {
        ("hill", "gfs", old),
        ("hill", "gfs", old + DAY),
        ("dale", "gfs", old),
    }
    with pytest.raises(ValueError, match=f'at least "{keep}", which is what models learn from'):
        Storage(keep_weather="730d")


def command(*arguments):
    return CliRunner().invoke(app, ["archive", *map(str, arguments)], catch_exceptions=False).output


def test_a_dry_run_says_what_the_run_then_does(archive, project, tmp_path):
    with pytest.raises(InputError, match="keeps everything as it is"):
        command("prune", project(), "--data", tmp_path)
    path, before = project(compact=True, keep_forecasts="60d"), archive.folder.walk()
    planned = command("prune", path, "--data", tmp_path, "--dry-run")
    assert "hill, official: would delete 4 files of 2025-05 to 2025-06" in planned
    assert archive.folder.walk() == before
    done = command("prune", path, "--data", tmp_path)
    assert done == planned.replace("would delete", "deleted").replace("would compact", "compacted")
    assert issued(archive) == DAYS[4:]


@pytest.mark.parametrize("stray", [False, True])
def test_a_damaged_or_stray_file_stops_the_compaction_of_its_own_folder_alone(
    archive, project, tmp_path, stray
):
    path = "readings/hill/Thumbs.db" if stray else archive.files("readings", "hill")[1]
    archive.folder.write(path, b"PAR1")
    with pytest.raises(InputError, match="1 folders were not finished"):
        command("prune", project(compact=True), "--data", tmp_path)
    assert [len(archive.files(kind, "hill")) for kind in ("readings", "official")] == [
        13 + stray,
        9,
    ]


def test_a_running_system_prunes_by_itself_and_outlives_a_folder_that_it_cannot(
    archive, tmp_path, monkeypatch, caplog
):
    edited = archive.files("readings", "hill")[1]
    archive.put(edited, pa.table({"power": ["as text"]}))
    monkeypatch.setattr(daily, "_FIRST_PAUSE", 0)
    with embedded(make_config(storage={"compact": True}), tmp_path, "data") as host:
        host.start(share_thread=True)
        eventually(lambda: len(archive.files("official", "hill")) == 9)
    assert "archive upkeep" not in [thread.name for thread in threading.enumerate()]
    assert (issued(archive), host.crash) == (DAYS, None)
    assert "readings of 'hill' waits for tomorrow" in caplog.text


def test_an_export_and_read_archive_give_the_same_plain_tables(archive, project, tmp_path):
    prune(archive)
    period = iso(DAYS[1]), iso(DAYS[7])
    command(
        "export",
        project(),
        "--data",
        tmp_path,
        "--out",
        tmp_path / "plain",
        "--from",
        period[0],
        "--to",
        period[1],
    )
    for kind in ("official", "readings", "nwp"):
        frame = sunvane.read_archive(tmp_path / "archive", kind, "hill", *period)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "plain" / kind / "hill"), frame)
    exported = pd.read_parquet(tmp_path / "plain/official/hill")["q50"].tolist()
    assert exported == [value for day in DAYS[1:7] for value in forecast(day, 2).quantiles["q50"]]
    with pytest.raises(InputError, match="not empty"):
        command("export", project(), "--data", tmp_path, "--out", tmp_path / "plain")
    with pytest.raises(InputError, match="holds no archive"):
        sunvane.read_archive(tmp_path, "official", "hill")
