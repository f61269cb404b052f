"""What a release stored opens whole, and goes on being forecast and scored with."""

import json
import threading

import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.connectors.folders import Watcher
from support.fleet import T0, readings, run
from support.release import run_with
from support.system import System


def holds(new, old):
    """Whether `new` has all of `old`. Objects may have gained fields, and lists more items."""
    if isinstance(old, dict):
        return all(name in new and holds(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) >= len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("kind", ["embedded", pytest.param("kafka", marks=pytest.mark.kafka)])
def test_a_releases_stores_open_whole_and_go_on(release, kind, tmp_path, request):
    tables = request.getfixturevalue("kafka_tables") if kind == "kafka" else {}
    stored = json.loads(run_with(release, "store.py", tmp_path, json.dumps(tables)))
    assert stored["source"].startswith(str(release))
    config = load_config(tmp_path / "sunvane.toml")
    log = KafkaLog(config) if tables else SqliteLog(tmp_path / "data/log.sqlite")
    request.addfinalizer(log.close)
    system, now = System(config, log, tmp_path / "data"), T0 + 2 * DAY

    def get(path):
        return system.http.get(f"/api/v1/{path}").json()

    before = len(system.rejected()), len(system.inputs("refit"))
    system.load().await_view()
    for path, old in stored["shown"].items():
        moved_on = path.endswith(("/forecast", "/scores"))  # the log still held readings
        assert "detail" not in old, path
        new = get(f"{path}?as_of={old['issue_time']}") if path.endswith("/forecast") else get(path)
        assert new["rows"] if moved_on and "rows" in old else holds(new, old), path
    assert get("sites/hill/readings")["items"][-1]["interval_end"] == iso(now + HOUR)
    assert get("sites/hill/availability")["items"][0]["set_point"] == 4

    # The watched file is known as read. When it grows, the correction by POST stands.
    watcher, sent = (
        Watcher(system.host._outlet(config, threading.Event()), "readings"),
        log.written("internal.deliveries"),
    )
    for look in (0, 100):
        watcher.look(look)
    assert log.written("internal.deliveries") == sent
    with (tmp_path / "incoming/log.csv").open("a") as file:
        file.write(f"hill,{iso(now + 2 * HOUR)},2.5\n")
    for look in (200, 300):
        watcher.look(look)

    scored = system.settle().score("blend").n
    system.post("nwp", [run(site, now, available_at=iso(now + 2 * HOUR)) for site in config.site])
    rows = [row for site in config.site for row in readings(site, now + 2 * HOUR, now + DAY)]
    system.post("readings", rows)
    system.await_view()
    powers = {
        r["interval_end"]: r["power"] for r in get(f"sites/hill/readings?from={iso(T0)}")["items"]
    }
    assert (powers[iso(T0 + HOUR)], powers[iso(now + 2 * HOUR)]) == (1.5, 2.5)
    for model in ("qr", "anen", "blend"):
        first, *_, last = system.forecasts(site="hill", model=model)
        assert (last.model_version, last.issue_time) == (first.model_version, now + 2 * HOUR)
        assert not any(last.fallback)
    assert max(system.official(site="hill")[-1].delivered_mean[8:48]) <= 4
    assert system.score("blend").n > scored
    [points] = {sums["n"] for sums in get("sites/hill/scores")["cumulated"].values()}
    assert points >= system.score("blend").n
    assert str(system.day_ahead(site="all")[-1].day) == "2025-05-04"
    assert (len(system.rejected()), len(system.inputs("refit"))) == before
