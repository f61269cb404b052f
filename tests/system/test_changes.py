"""Changing a system: an edited configuration, and renaming, removing and re-stepping a site."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from sunvane.config import load_config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.messages.state import END
from sunvane.messages.topics import RAW_NWP
from sunvane_services.cli import app
from sunvane_services.hosting.reloading import Reloader
from support.commands import eventually
from support.fleet import SITES, T0, WIND, reading, readings, run, toml, write_project
from support.system import System

DALE = {**WIND, "id": "dale", "neighbours": ["hill"]}
NOW = T0 + 2 * DAY


@pytest.fixture
def tables(request, open_log):
    """Those that point a configuration file at the test's log."""
    on_kafka = "open_kafka" in request.fixturenames or "kafka" in request.node.name
    return request.getfixturevalue("kafka_tables") if on_kafka else {}


def get(system, path, **params):
    return system.settle().await_view().http.get(f"/api/v1/{path}", params=params).json()


def test_an_edit_reaches_every_process_through_the_log_and_a_bad_one_is_refused(
    start, tables, tmp_path
):
    path, base = (
        tmp_path / "sunvane.toml",
        {**tables, "nwp.gfs": {}, "forecast": {"models": ["persistence"]}},
    )
    path.write_text(first := toml({**base, "site": [WIND]}))
    system = start(load_config(path))
    reloader = Reloader(system.host, path, first)

    def save(text):
        path.write_text(text)
        for _ in range(2):
            reloader.look()
        system.config = system.host.config
        return system.settle()

    save(first).post("readings", reading(T0, 4))
    both = {**base, "forecast": {"models": ["persistence", "peen"]}, "site": [WIND, DALE]}
    save(second := toml({**both, "portfolio": [{"id": "all", "sites": ["hill", "dale"]}]}))
    system.post(
        "readings", [reading(T0 + h * HOUR, 2, s) for h in (1, 2) for s in ("hill", "dale")]
    )
    assert [get(system, f"sites/{name}/forecast")["model"] for name in ("dale", "all")] == [
        "peen"
    ] * 2

    for text, words in (
        (second + "capacty = 1\n", "capacty"),
        (second.replace('"hill"\n', '"hill"\nunit = "kW"\n', 1), "unit is kW"),
        (second + '[storage]\nmodels = "elsewhere"\n', "needs a restart"),
    ):
        assert words in save(text).alerts(name="bad-config")[-1].detail
        assert list(system.config.subjects) == ["hill", "dale", "all"]
    assert save(second).alerts(name="bad-config")[-1].state == "cleared"

    # A process that starts with the old file finds the new configuration in the log.
    path.write_text(first)
    late = start(load_config(path), services=("gateway",))
    Reloader(late.host, path, first).look()
    assert [own["id"] for own in get(late, "sites")["items"]] == ["all", "dale", "hill"]
    assert not late.rejected()


def test_a_record_for_a_new_site_waits_until_its_service_has_the_configuration(
    start, tables, tmp_path
):
    path, base = (
        tmp_path / "sunvane.toml",
        {**tables, "nwp.gfs": {}, "forecast": {"models": ["persistence"]}},
    )
    path.write_text(first := toml({**base, "site": [WIND]}))
    ahead = start(load_config(path), services=("ingestion",))
    behind = type(ahead)(load_config(path), ahead.log, tmp_path, services=("forecasting",))
    reloaders = [Reloader(own.host, path, first) for own in (ahead, behind)]
    for reloader in reloaders:
        reloader.look()
    path.write_text(toml({**base, "site": [WIND, {**WIND, "id": "dale"}]}))
    for _ in range(2):
        reloaders[0].look()
    ahead.produce(RAW_NWP, run(ahead.host.config.sites["dale"], T0))
    [runner] = behind.host.runners
    eventually(lambda: not runner.step(0.1) and runner.trouble)
    reloaders[1].look()
    assert [own.site for own in behind.settle().official()] == ["dale"]


def test_a_new_sites_history_that_comes_in_the_middle_of_a_poll_is_not_refused(
    open_embedded, tmp_path, monkeypatch
):
    def write(*sites):
        models = {"models": ["persistence"]}
        return write_project(tmp_path / "p", sites, T0 - 3 * DAY, T0, forecast=models)

    path = write(WIND)
    system = System(load_config(path), open_embedded(), tmp_path).load()
    reloader = Reloader(system.host, path, path.read_text())
    reloader.look()
    write(WIND, {**WIND, "id": "dale"})
    [runner] = [own for own in system.settle().host.runners if own.service.group == "ingestion"]

    def poll(*given, **named):
        monkeypatch.undo()
        reloader.look()
        reloader.look()
        return runner.member.poll(*given, **named)

    monkeypatch.setattr(runner.member, "poll", poll)
    runner.step()
    assert {own.of for own in system.settle().inputs("readings")} == {"hill", "dale"}
    assert not system.rejected()


@pytest.fixture
def project(start, tables, tmp_path):
    """A site with a neighbour, a portfolio and a market, two days after its history."""
    more = {
        "forecast": {"models": ["persistence", "qr", "blend"], "every": "6h"},
        "model.blend": {"effort": 0.1},
        "training": {"refit": "never"},
        "meter.scada": {"site": "hill"},
        "market.de": {"timezone": "Europe/Berlin", "sites": ["hill"]},
        "portfolio": [{"id": "all", "sites": ["hill", "dale"]}],
        "storage": {"archive": str(tmp_path / "archive"), "models": str(tmp_path / "models")},
    }
    path = write_project(tmp_path / "p", [WIND, DALE], T0 - 20 * DAY, T0, **more, **tables)
    path.write_text("# Our fleet\n" + path.read_text())
    system = start(load_config(path)).load()
    for day in range(T0, NOW, DAY):
        system.post("nwp", [run(site, day) for site in system.config.site])
        system.http.post(
            "/api/v1/readings",
            json=[r for s in system.config.site for r in readings(s, day, day + DAY)],
        )

    def change(*words):
        start(system.config, services=()).log.close()
        place = ["--kafka", tables["kafka"]["servers"]] if tables else ["--data", str(tmp_path)]
        CliRunner().invoke(
            app,
            ["sites", words[0], str(path), *words[1:], *place, "--clock", "data"],
            catch_exceptions=False,
        )
        assert path.read_text().startswith("# Our fleet")
        return start(load_config(path)).load()

    return system, change


def go_on(system, sites):
    system.post("nwp", [run(site, NOW) for site in sites])
    return system


def test_a_renamed_site_keeps_all_its_history(project):
    system, change = project
    routes = ["forecasts", "day-ahead", "scores", "models", f"readings?from={iso(T0 - 30 * DAY)}"]
    before = [
        system.settle().await_view().http.get(f"/api/v1/sites/hill/{route}").text
        for route in routes
    ]
    system = change("rename", "hill", "ridge").await_view()
    after = [system.http.get(f"/api/v1/sites/ridge/{route}").json() for route in routes]
    assert after == [json.loads(text.replace('"hill"', '"ridge"')) for text in before]

    scored = after[2]["rows"][0]["n"]
    go_on(system, [SITES["wind"], system.config.sites["dale"]])
    system.post(
        "readings",
        [
            *readings(SITES["wind"], NOW - HOUR, NOW + 7 * HOUR),
            *readings(system.config.sites["dale"], NOW, NOW + 7 * HOUR),
        ],
    )
    system.post("readings", reading(T0 + HOUR, 9.99))
    assert ["already" in own.reason for own in system.rejected()] == [True]
    assert system.score("official", "ridge").n > scored
    for name in ("ridge", "dale", "all"):
        latest = system.official(site=name)[-1]
        assert (latest.issue_time, any(latest.fallback)) == (NOW + 6 * HOUR, False)
    assert set(system.host.archive.records(system.config.sites["dale"])["ridge"].readings.time) >= {
        T0,
        NOW,
    }


def test_a_removed_site_leaves_nothing_behind_and_its_id_is_free_again(project, tmp_path):
    system, change = project
    versions = {own["version"] for own in get(system, "sites/hill/models")["items"]}
    system = change("remove", "hill", "--yes")
    assert list(system.config.subjects) == ["dale", "all"]
    assert not any(runner.member.rows.scan("hill", "", END) for runner in system.host.runners)
    assert not list(tmp_path.glob("archive/*/hill/*"))
    assert set(pd.read_parquet(tmp_path / "archive/readings/dale")["site"]) == {"dale"}
    assert versions
    assert not versions & {path.stem for path in tmp_path.glob("models/*")}
    assert "hill" not in system.host.archive.index()["sites"]
    go_on(system, system.config.site)
    assert [part.site for part in system.official(site="all")[-1].members] == ["dale"]
    assert not system.rejected()


def test_a_site_on_a_shorter_step_keeps_its_energy_forecasts_and_skill(project):
    system, change = project
    since = {"from": iso(T0 - 30 * DAY)}
    hourly, issued = (
        get(system, "sites/hill/readings", **since)["items"],
        get(system, "sites/hill/forecasts")["items"],
    )
    with pytest.raises(InputError, match="shorter than 1h"):
        change("step", "hill", "1h")
    system = change("step", "hill", "15min")
    quarters = [own["power"] for own in get(system, "sites/hill/readings", **since)["items"]]
    assert np.reshape(quarters, (-1, 4)).mean(axis=1) == pytest.approx(
        [own["power"] for own in hourly]
    )
    assert get(system, "sites/hill/forecasts")["items"][: len(issued)] == issued

    latest = go_on(system, system.config.site).official(site="hill")[-1]
    assert (latest.step_seconds, len(latest.mean), any(latest.fallback)) == (900, 288, False)
    truth = [own["power"] for own in readings(SITES["wind"], NOW, NOW + DAY)]
    assert np.abs(np.reshape(latest.mean[:96], (-1, 4)).mean(axis=1) - truth).mean() < 1.5
    scored = system.score("official").n
    system.post("readings", [reading(NOW + n * 15 * MINUTE, 5 + n / 10) for n in range(1, 9)])
    assert system.score("official").n > scored
    assert not system.rejected()
