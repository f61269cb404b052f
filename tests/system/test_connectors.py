import getpass
import json
import threading
from dataclasses import replace

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.publish import multiple, single
from paho.mqtt.reasoncodes import ReasonCode

from sunvane.config import Config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.topics import RAW_READINGS
from sunvane_services.connectors import Outlet
from sunvane_services.connectors.folders import Watcher
from sunvane_services.connectors.mqtt import Subscriber
from support.commands import eventually, free_port, program, running
from support.fleet import T0, WIND, make_config
from support.grib import message
from support.system import System

HILL = {**WIND, "latitude": 50, "longitude": 10, "timezone": "UTC"}
EXPORT = "Time;P (kW)\n01.05.2025 01:00;1500,5\n01.05.2025 02:00;2500\n"


@pytest.fixture
def connect(open_embedded, tmp_path):
    stopping = threading.Event()

    def begin(**tables):
        config = Config.model_validate(
            {"site": [HILL], "forecast": {"models": ["persistence"]}, **tables}
        )
        system = System(config, open_embedded(), tmp_path / "data")
        return system, Outlet(
            config, "data", system.host.archive.folder, system.log.publish, stopping, lambda: True
        )

    yield begin
    stopping.set()


def powers(system):
    return [power for found in system.settle().inputs("readings") for power in found.power]


def test_an_export_comes_by_http_and_by_kafka_key(start):
    meters = {"a": {"site": "hill"}, "b": {"site": "dale", "label": "start"}}
    system = start(make_config(HILL, {**HILL, "id": "dale"}, meter=meters))
    assert "[meter.NAME]" in system.http.post("/api/v1/readings", content=EXPORT).text
    assert system.http.post("/api/v1/readings?meter=a", content=EXPORT).json()["accepted"] == 2
    system.produce(RAW_READINGS, EXPORT.encode(), key="b")
    first = {(m.site, m.interval_end[0]) for m in system.inputs("readings") if m.power == [1.5005]}
    assert first == {("hill", T0 + HOUR), ("dale", T0 + 2 * HOUR)}


def test_a_half_written_file_is_waited_for_and_a_growing_one_is_followed(connect, tmp_path):
    (folder := tmp_path / "in").mkdir()
    system, outlet = connect(meter={"m": {"watch": str(folder)}})
    watcher, clock = Watcher(outlet, "readings"), iter(range(0, 10_000, 10))

    def after(text):
        (folder / "log.csv").write_text(text)
        for _ in range(2):
            watcher.look(next(clock))
        return powers(system)

    assert after(EXPORT[:-3]) == []
    assert after(EXPORT) == [1.5005, 2.5]
    assert after(EXPORT + "01.05.2025 03:00;0\n") == [1.5005, 2.5, 0]
    sent, watcher = system.log.ends(), Watcher(outlet, "readings")
    for _ in range(2):
        watcher.look(next(clock))
    assert system.log.ends() == sent
    assert not system.rejected()


def test_a_wrong_file_is_reported_once_and_kept(connect, tmp_path):
    (path := tmp_path / "notes.csv").write_text("not a table\n")
    system, outlet = connect(meter={"m": {"watch": str(tmp_path / "*.csv")}})
    watcher = Watcher(outlet, "readings")
    for now in range(0, 200, 10):
        watcher.look(now)
    assert [refusal.origin for refusal in system.rejected()] == [str(path)]
    assert path.exists()


def test_a_run_in_many_files_issues_once_when_whole_or_at_the_deadline(connect, tmp_path):
    (folder := tmp_path / "in").mkdir()
    system, outlet = connect(nwp={"gfs": {"watch": str(folder)}})
    watcher, clock = Watcher(outlet, "nwp"), iter(range(0, 10**6, 10))

    def arrive(issue, steps, looks=2):
        for step in steps:
            data = message("100u", 5 + step, step, issue) + message("100v", 0, step, issue)
            (folder / f"{issue}-{step}.grib2").write_bytes(data)
        for _ in range(looks):
            watcher.look(next(clock))
        return [(m.issue_time, len(m.valid_time)) for m in system.settle().inputs("weather")]

    assert arrive(T0, [3]) == arrive(T0, [6]) == []
    assert arrive(T0, [], looks=61) == [(T0, 6)]
    assert len(arrive(T0 + DAY, [3])) == 1
    assert arrive(T0 + DAY, [6])[1:] == [(T0 + DAY, 6)]
    assert len(system.forecasts()) == 2
    watcher = Watcher(outlet, "nwp")  # after a restart, a late file still adds to its run
    assert arrive(T0 + DAY, [9], looks=4)[2:] == [(T0 + DAY, 9)]


@pytest.mark.slow
def test_mqtt_loses_nothing_over_a_restart_of_either_side(connect, tmp_path):
    port = free_port()
    (settings := tmp_path / "mosquitto.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
        f"persistence true\npersistence_location {tmp_path}/\nlog_dest file {tmp_path}/log\nlog_type all\n"
    )
    system, outlet = connect(
        mqtt={"host": "127.0.0.1", "port": port}, meter={"m": {"mqtt": "plant/#", "unit": "kW"}}
    )
    leading = threading.Event()
    leading.set()
    threading.Thread(
        target=Subscriber(replace(outlet, is_leader=leading.is_set)).run, daemon=True
    ).start()

    def logged(text, times=1):
        return eventually(
            lambda: (
                (tmp_path / "log").exists() and (tmp_path / "log").read_text().count(text) >= times
            )
        )

    def send(hour, payload=None):
        payload = payload or json.dumps({"time": iso(T0 + hour * HOUR), "value": 1000 * hour})
        single("plant/power", payload, qos=1, hostname="127.0.0.1", port=port)

    with running([program("mosquitto"), "-c", settings]):
        logged("Sending SUBACK")
        send(1)
        eventually(lambda: powers(system) == [1])
        leading.clear()
        logged("DISCONNECT from sunvane-ingestion")
        send(2)
    leading.set()
    with running([program("mosquitto"), "-c", settings]):
        logged("Sending SUBACK", 2)
        send(3)
        send(0, "no number")
        eventually(lambda: powers(system) == [1, 2, 3] and system.rejected(payload="no number"))
    with running([program("mosquitto"), "-c", settings]):
        logged("Sending SUBACK", 3)
        send(4)
        eventually(lambda: powers(system) == [1, 2, 3, 4])


@pytest.mark.slow
def test_mqtt_refuses_queued_bare_numbers_shares_subscriptions_and_reports_trouble(
    connect, tmp_path
):
    port, troubles = free_port(), []
    (settings := tmp_path / "mosquitto.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
        f"log_dest file {tmp_path}/log\nlog_type all\n"
    )
    meter = {"m": {"mqtt": "$share/plants/plant/+", "unit": "kW"}}
    system, outlet = connect(mqtt={"host": "127.0.0.1", "port": port}, meter=meter)
    (leading := threading.Event()).set()
    subscriber = Subscriber(
        replace(outlet, is_leader=leading.is_set, report=lambda _, why: troubles.append(why))
    )
    threading.Thread(target=subscriber.run, daemon=True).start()
    eventually(lambda: "cannot reach" in str(troubles))
    with running([program("mosquitto"), "-c", settings]):
        eventually(
            lambda: (tmp_path / "log").exists() and "SUBACK" in (tmp_path / "log").read_text()
        )
        eventually(lambda: troubles[-1] is None)
        leading.clear()
        eventually(lambda: "DISCONNECT from sunvane" in (tmp_path / "log").read_text())
        multiple([("plant/a", str(n), 1) for n in range(300)], hostname="127.0.0.1", port=port)
        leading.set()
        eventually(lambda: len(system.settle().rejected()) == 300)
        assert {"has no time" in own.reason for own in system.rejected()} == {True}
        single(
            "plant/a",
            json.dumps({"time": iso(T0), "value": 2000}),
            1,
            hostname="127.0.0.1",
            port=port,
        )
        eventually(lambda: powers(system) == [2])
    subscriber._on_subscribe(None, None, 1, [ReasonCode(PacketTypes.SUBACK, identifier=128)], None)
    assert "refused the subscription" in subscriber._subscription_error
