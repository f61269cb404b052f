"""What large fleets rely on."""

import json
import subprocess
import sys
import time

import pytest

from sunvane.client import from_kafka
from sunvane.core.times import HOUR, MINUTE, iso
from sunvane.messages import topics
from sunvane.messages.outgoing import Outgoing
from support.fleet import SITES, T0, WIND, make_config, reading, readings, run, toml
from support.system import System


def test_a_backlog_of_single_readings_gives_what_they_give_one_by_one(start, undisturbed):
    config, now = make_config(), int(time.time()) // HOUR * HOUR
    rows = [reading(now - 3 * HOUR + n * 10 * MINUTE, 1 + n / 7) for n in range(1, 19)]
    rows[5:5] = [
        reading(now + 5 * HOUR, 1),
        reading(now, 1, site="nowhere"),
        reading(now, "much"),
        {**rows[0], "power": 9},
        {**rows[1], "power": 2, "revision": 1},
        {**rows[2], "interval_end": iso(now)[:-1]},
    ]
    together, singly = start(config, clock="wall"), undisturbed(config, clock="wall")
    together.log.publish(
        [Outgoing(topics.RAW_READINGS, "hill", json.dumps(row).encode()) for row in rows]
    )
    together.settle()
    for row in rows:
        singly.produce(topics.RAW_READINGS, row, "hill")

    def outcome(system):
        steps = {
            t: (p, f)
            for m in system.inputs("readings")
            for t, p, f in zip(m.interval_end, m.power, m.flags, strict=True)
        }
        return steps, sorted(refused.reason for refused in system.rejected())

    assert outcome(together) == outcome(singly)
    assert list(map(len, outcome(together))) == [3, 5]
    assert len(list(together.log.read(topics.DELIVERIES))) < 10


def test_the_light_preset_gives_way_to_settings():
    light = make_config(models=None, preset="light")
    assert light.used_models == ["persistence", "peen", "blend"]
    assert light.build("blend").effort < make_config().build("blend").effort
    chosen = make_config(models=["blend"], preset="light", model={"blend": {"effort": 2}})
    assert (chosen.used_models, chosen.build("blend").effort) == (["blend"], 2)


def test_brief_metrics_have_only_the_official_forecasts_totals(undisturbed):
    system = undisturbed(make_config(preset="light"))
    system.post("nwp", run(SITES["wind"], T0))
    system.post("readings", readings(SITES["wind"], T0, T0 + 3 * HOUR))
    found = [line for line in system.metrics() if line.startswith("sunvane_nmae")]
    assert len(found) == 3
    assert all('lead="all",model="official"' in line for line in found)
    assert system.score("persistence").n


def test_help_does_not_load_the_numeric_stack():
    command = [sys.executable, "-X", "importtime", "-m", "sunvane_services", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "scipy", "sklearn", "pyarrow", "pvlib"}


@pytest.mark.kafka
def test_the_client_reads_frames_from_kafka(open_kafka, kafka_tables, tmp_path):
    system = System(make_config(models=["physical"], **kafka_tables), open_kafka(), tmp_path)
    system.post("nwp", run(SITES["wind"], T0))
    (tmp_path / "sunvane.toml").write_text(toml({**kafka_tables, "site": [WIND]}))
    [frame] = from_kafka(tmp_path / "sunvane.toml")
    assert frame["mean"].tolist() == system.official()[0].mean
    assert not list(from_kafka(tmp_path / "sunvane.toml", sites=["another"]))
