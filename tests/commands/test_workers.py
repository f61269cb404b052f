"""`sunvane run` with worker processes."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR
from sunvane.streams.sqlite import SqliteLog
from sunvane.streams.sqlite_member import slot_of
from support.commands import SUNVANE, answer, eventually, free_port, running, serving
from support.fleet import SITES, T0, WIND, readings, run, toml, write_project
from support.system import System, Topics

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]
NAMES = ("hill", "dale", "moor", "fell")


def descendants(pid):
    listed = " ".join(file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children"))
    return [below for child in map(int, listed.split()) for below in (child, *descendants(child))]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_kill_9_and_another_number_of_workers_change_no_result(tmp_path):
    assert {slot_of(name) % 2 for name in NAMES} == {0, 1}
    sites = [{**WIND, "id": name} for name in NAMES]
    tables = {
        "forecast": {"models": ["persistence", "peen"]},
        "training": {"refit": "never"},
        "portfolio": [{"id": "all", "sites": list(NAMES)}],
    }
    path, systems = write_project(tmp_path, sites, T0 - 5 * DAY, T0, **tables), {}
    plants = [SITES["wind"].model_copy(update={"id": name}) for name in NAMES]
    for name in ("calm", "killed"):
        log = SqliteLog(tmp_path / name / "log.sqlite")
        system = systems[name] = System(load_config(path), log, tmp_path / name)
        system.host.load_history()
        system.settle()
        for day in range(T0, T0 + 3 * DAY, DAY):
            system.http.post("/api/v1/nwp", json=[run(plant, day) for plant in plants])
            for hour in range(day, day + DAY, 6 * HOUR):
                rows = [row for p in plants for row in readings(p, hour, hour + 6 * HOUR)]
                system.http.post("/api/v1/readings", json=rows)
    calm, killed = systems["calm"].settle(), systems["killed"]
    assert calm.score("peen").n > 100

    command = [*SUNVANE, "run", path, "--data", tmp_path / "killed", "--clock", "data"]
    before = killed.log.ends()
    with running([*command, "--port", free_port(), "--workers", 2]) as process:
        eventually(
            lambda: killed.log.written("forecasts.official") > before.get("forecasts.official", 0)
        )
        started = descendants(process.pid)
        process.kill()
    assert len(started) >= 2
    eventually(lambda: not any(map(is_alive, started)), 10)
    assert killed.host.lag()
    with running([*command, "--port", free_port(), "--workers", 1]) as process:
        eventually(lambda: not killed.host.lag() and not killed.host.lag(), 120)
        started = descendants(process.pid)
    assert process.returncode == 0
    eventually(lambda: not any(map(is_alive, started)), 10)
    assert Topics(killed.log).outcome() == calm.outcome()


def test_workers_take_an_edit_and_report_and_their_end_is_not_missed(tmp_path):
    def configure(models, *names):
        sites = [{**WIND, "id": name} for name in names]
        path.write_text(toml({"nwp.gfs": {}, "forecast": {"models": models}, "site": sites}))

    path = tmp_path / "sunvane.toml"
    configure(["persistence"], "hill")
    options = "--data", tmp_path / "data", "--workers", 2
    with serving("run", path, *options, stderr=subprocess.PIPE, text=True) as http:
        configure(["persistence", "climatology"], *NAMES)
        eventually(lambda: len(answer(http, "sites")["items"]) == len(NAMES))
        eventually(lambda: http.get("/readyz").is_success)
        issue = int(time.time()) // HOUR * HOUR
        plants = [SITES["wind"].model_copy(update={"id": name}) for name in NAMES]
        http.post("/api/v1/nwp", json=[run(plant, issue) for plant in plants]).raise_for_status()
        for name in NAMES:
            eventually(lambda n=name: answer(http, f"sites/{n}/forecast", model="climatology"))
        handled = r'sunvane_handled_total{group="model-climatology"} [1-9]'
        eventually(lambda: re.search(handled, http.get("/metrics").text))
        started = descendants(http.process.pid)
        workers = [p for p in started if b"spawn_main" in Path(f"/proc/{p}/cmdline").read_bytes()]
        os.kill(workers[0], signal.SIGKILL)
        assert http.process.wait(30) == 1
        eventually(lambda: not any(map(is_alive, started)), 10)
        assert "a worker process ended with status -9" in http.process.stderr.read()
        http.process.stderr.close()
