"""A release's stores take the newest formats as they are used, and may be interrupted anywhere."""

import json
import shutil
import time
from contextlib import closing, contextmanager, suppress
from itertools import count

import pytest
from typer.testing import CliRunner

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.state import END
from sunvane.storage.archive import by_month
from sunvane.storage.folder import Folder
from sunvane.storage.upkeep import KINDS
from sunvane.streams.database import Database
from sunvane.streams.sqlite import SqliteLog
from sunvane.verification.live.store import PairStore
from sunvane_services.cli import app
from support.fleet import T0, reading, readings
from support.release import run_with
from support.system import System

pytestmark = pytest.mark.slow
NOW = T0 + 2 * DAY


@pytest.fixture
def project(stored, tmp_path):
    return shutil.copytree(stored[0], tmp_path / "project")


@contextmanager
def running(project, data="data"):
    with closing(SqliteLog(project / data / "log.sqlite")) as log:
        yield System(load_config(project / "sunvane.toml"), log, project / data)


def command(*arguments):
    assert not CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code


def send_a_day(system):
    rows = [
        row for site in system.config.site for row in readings(site, NOW + HOUR, NOW + DAY + HOUR)
    ]
    assert system.http.post("/api/v1/readings", json=rows).is_success


def migrate(system):
    """All that changes a format: new rows and files, sealed messages, and compacted months."""
    system.settle().log.trim(system.config.streams.retention, time.time())
    archive = system.host.archive
    for kind in KINDS:
        for site in system.config.subjects:
            for month in by_month(archive.files(kind, site)):
                if len(month) > 1:
                    archive.compact(month)


def forecasts(system, site="hill"):
    paths = (f"/api/v1/sites/{site}/forecasts?model={m}" for m in ("official", "qr", "acme"))
    return [system.await_view().http.get(path).json()["items"] for path in paths]


def test_a_backup_leaves_the_old_formats_and_the_release_refuses_the_new(release, project):
    def said(data):
        return json.loads(run_with(release, "refusals.py", project / data))

    command(
        "backup", project / "sunvane.toml", "--data", project / "data", "--out", project / "old.zip"
    )
    command("restore", project / "old.zip", "--data", project / "old")
    assert set(said("old").values()) == {"opened"}
    assert Database(project / "data/log.sqlite").query("PRAGMA user_version") == [(1,)]
    with running(project, "old") as system:
        send_a_day(system)
        migrate(system)
        shown, outcome = forecasts(system), system.outcome()
        command(
            "backup",
            project / "sunvane.toml",
            "--data",
            project / "old",
            "--out",
            project / "new.zip",
        )
    command("restore", project / "new.zip", "--data", project / "new")
    assert ["from a later Sunvane" in text for text in said("new").values()] == [True] * 3
    with running(project, "new") as system:
        assert (forecasts(system.settle()), system.outcome()) == (shown, outcome)


def test_a_site_is_renamed_with_files_and_rows_of_both_formats(stored, project):
    with running(project) as system:
        send_a_day(system)
        system.settle().host.archive.compact(system.host.archive.files("official", "hill")[:2])
        before, scored = forecasts(system), system.score("blend")
    command(
        "sites",
        "rename",
        project / "sunvane.toml",
        "hill",
        "ridge",
        "--data",
        project / "data",
        "--clock",
        "data",
    )
    with running(project) as system:
        after = forecasts(system.settle(), "ridge")
        assert after == json.loads(json.dumps(before).replace('"hill"', '"ridge"'))
        for old, new in zip(stored[1]["sites/hill/forecasts"]["items"], after[0], strict=False):
            assert (new["mean"], new["quantiles"]) == (old["mean"], old["quantiles"])
        system.post("readings", reading(T0 + 20 * HOUR, 0.123, "ridge", revision=9))
        corrected = system.score("blend", "ridge")
        assert (corrected.n, corrected.mae != scored.mae) == (scored.n, True)


class Killed(BaseException):
    pass


def test_kills_in_mid_migration_change_no_forecast_file_or_score(stored, project, monkeypatch):
    def result(system):
        # This is scored against forecasts that the release stored.
        system.post("readings", reading(T0 + 20 * HOUR, 0.123, revision=9))
        archive, subjects = system.host.archive, system.config.subjects
        tables = [archive.read(kind, "hill") for kind in ("official", "forecasts", "readings")]
        scores = [system.scores(site).rows for site in subjects]
        return [table.to_pylist() for table in tables], forecasts(system), scores

    with running(project) as system:
        send_a_day(system)
    shutil.copytree(project / "data", project / "calm")
    with monkeypatch.context() as patch, running(project, "calm") as system:
        patch.setattr(PairStore, "_pack_before", lambda *_: None)
        expected = result(system.settle())

    transaction, write, delete, left = Database.transaction, Folder.write, Folder.delete, [0]

    def perhaps_die():
        left[0] -= 1
        if left[0] < 0:
            raise Killed

    @contextmanager
    def dying_before_the_commit(database):
        with transaction(database):
            yield
            perhaps_die()

    with monkeypatch.context() as patch:
        patch.setattr(Database, "transaction", dying_before_the_commit)
        patch.setattr(Folder, "write", lambda *given: (write(*given), perhaps_die()))
        patch.setattr(Folder, "delete", lambda *given: (delete(*given), perhaps_die()))
        for kills in count():
            left[0] = 3 * kills  # each life is a little longer
            with suppress(Killed), running(project) as system:
                migrate(system)
                break
    with running(project) as system:
        assert result(system) == expected
        assert kills > 10
        assert system.log.db.query("SELECT 1 FROM blocks")
        assert system.log.table("verification").names("hill", "packed/", "packed/" + END)
        assert system.host.archive.files("official", "hill")[0].count(".") == 2
        assert system.http.get(f"/api/v1/sites/hill/forecast?as_of={iso(T0 + DAY)}").is_success
