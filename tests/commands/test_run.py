import gzip
import random
import time

import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR
from sunvane.streams.sqlite import SqliteLog
from support.commands import SUNVANE, answer, eventually, free_port, running, serving, sunvane
from support.fleet import SITES, T0, WIND, readings, run, write_project
from support.system import System, Topics

HILL = SITES["wind"]


@pytest.mark.slow
def test_catania_takes_a_run_and_readings_over_http_and_scores_the_forecast(data, tmp_path):
    def lines(name, column, after, until):
        header, *rows = gzip.decompress((data / "catania" / name).read_bytes()).decode().split("\n")
        kept = [row for row in rows if row and after < row.split(",")[column] <= until]
        return "\n".join([header, *kept]).encode()

    new_year = "2011-01-01T00:00:00Z"
    (tmp_path / "nwp.csv.gz").write_bytes(gzip.compress(lines("nwp.csv.gz", 2, "", "2011")))
    (tmp_path / "readings.csv.gz").write_bytes(
        gzip.compress(lines("readings.csv.gz", 1, "", new_year))
    )
    (config := tmp_path / "sunvane.toml").write_text((data / "catania/sunvane.toml").read_text())
    with serving("run", config, "--data", tmp_path / "data", "--clock", "data") as http:
        posted = http.post("/api/v1/nwp", content=lines("nwp.csv.gz", 2, "2011", new_year))
        assert posted.json()["accepted"] == 72
        forecast = eventually(lambda: answer(http, "sites/catania/forecast", model="anen"), 180)
        assert (forecast["issue_time"], forecast["weather_run"]) == (new_year, new_year)
        assert forecast["valid_time"][-1] == "2011-01-04T00:00:00Z"
        assert (forecast["unit"], set(forecast["fallback"])) == ("kW", {None})
        http.post("/api/v1/readings", content=lines("readings.csv.gz", 1, new_year, "2011-01-05"))
        series = 'sunvane_scored_points{lead="all",model="anen",site="catania",window="7d"} 30.0'
        eventually(lambda: series in http.get("/metrics").text)
        assert "sunvane_cumulated_squared_error" in http.get("/metrics").text
    assert http.process.returncode == 0


def test_on_the_wall_clock_history_leads_to_a_forecast_at_once(tmp_path):
    today = int(time.time()) // DAY * DAY
    models = {"forecast": {"models": ["qr"]}}
    config = write_project(tmp_path, [WIND], today - 15 * DAY, today, **models)
    with serving("run", config, "--data", tmp_path / "data") as http:
        forecast = eventually(lambda: answer(http, "sites/hill/forecast", model="qr"))
        assert forecast["model_version"]
        again = sunvane("run", config, "--data", tmp_path / "data", "--port", 0, expect=2)
        assert "another Sunvane" in again.stderr


def test_it_does_not_listen_beyond_loopback_unless_told(tmp_path):
    config = write_project(tmp_path, [WIND], T0 - DAY, T0)
    refused = sunvane("run", config, "--host", "0.0.0.0", "--data", tmp_path, expect=2)
    assert "--no-auth" in refused.stderr


@pytest.mark.parametrize("seed", [0])
@pytest.mark.slow
def test_kill_9_at_random_points_loses_and_doubles_nothing(tmp_path, seed):
    models = {"forecast": {"models": ["persistence", "climatology", "peen"]}}
    path = write_project(tmp_path, [WIND], T0 - 5 * DAY, T0, **models)
    systems = {}
    for name in ("calm", "killed"):
        log = SqliteLog(tmp_path / name / "log.sqlite")
        system = systems[name] = System(load_config(path), log, tmp_path / name)
        system.host.load_history()
        for day in range(T0, T0 + 16 * DAY, DAY):
            system.http.post("/api/v1/nwp", json=run(HILL, day))
            for hour in range(day, day + DAY, 4 * HOUR):
                system.http.post("/api/v1/readings", json=readings(HILL, hour, hour + 4 * HOUR))
    calm, killed, rng = systems["calm"].settle(), systems["killed"], random.Random(seed)
    assert calm.score("peen").n > 1000

    def progress():
        return sum(killed.log.ends().values())

    command = [*SUNVANE, "run", path, "--data", tmp_path / "killed", "--clock", "data"]
    for _ in range(5):
        with running([*command, "--port", free_port()]) as process:
            goal = progress() + rng.randint(1, 80)
            eventually(lambda goal=goal: progress() >= goal)
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert killed.host.lag()
    with running([*command, "--port", free_port()]):
        eventually(lambda: not killed.host.lag() and not killed.host.lag())
    assert Topics(killed.log).outcome() == calm.outcome()
