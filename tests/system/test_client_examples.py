"""The examples in the docstrings of the client and of the Faust kit."""

import doctest
import inspect

import httpx
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from sunvane import client, faust_kit
from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane.streams.sqlite import SqliteLog
from support.documents import SCHEDULE
from support.fleet import SITES, T0, WIND, make_config, readings, run, toml, write_project
from support.system import System

CHANGE_THE_SYSTEM = {
    "acknowledge",
    "override",
    "overrides",
    "preview",
    "receipt",
    "send",
    "withdraw",
}


def check_examples(documented, module, **names):
    text = inspect.getdoc(documented)
    test = doctest.DocTestParser().get_doctest(text, vars(module) | names, module.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 0) == (0, True), documented


def test_the_clients_examples(tmp_path, monkeypatch):
    tables = {
        "forecast": {"models": ["peen"], "every": "6h"},
        "training": {"refit": "never"},
        "nwp.gfs": {"every": "6h"},
        "market.de.schedule": SCHEDULE,
        "market.de": {"timezone": "Europe/Berlin", "folder": "out"},
    }
    config = load_config(write_project(tmp_path, [WIND], T0 - 20 * DAY, T0, **tables))
    system = System(config, SqliteLog(tmp_path / "log"), tmp_path).load()
    system.post("readings", readings(SITES["wind"], T0, T0 + 7 * HOUR))
    system.post("nwp", run(SITES["wind"], T0 + 7 * HOUR))
    system.post("readings", readings(SITES["wind"], T0 + 7 * HOUR, T0 + DAY + 13 * HOUR))
    outage = {"start": iso(T0 + 4 * DAY), "end": iso(T0 + 5 * DAY), "available_capacity": 6}
    system.post("availability", {"site": "hill", "available_at": iso(T0 + DAY), **outage})

    def in_process(base_url, headers, timeout):
        http = TestClient(system.http.app, base_url, headers=headers)
        http.event_hooks["response"] = [lambda _: system.settle()]
        return http

    monkeypatch.setattr(httpx, "Client", in_process)
    methods = [method for name, method in inspect.getmembers(client.Client) if name[0] != "_"]
    methods.sort(key=lambda method: method.__name__ in CHANGE_THE_SYSTEM)
    for documented in (client.ApiError, client.Client, *methods):
        check_examples(documented, client, client=client.Client(), pd=pd)
    assert client.__all__ == ["ApiError", "Client", "from_kafka"], "run the new name's example"


@pytest.mark.kafka
def test_the_example_of_reading_from_kafka(open_kafka, kafka_tables, tmp_path, monkeypatch):
    System(make_config(), open_kafka(), tmp_path).tell_time(T0)
    (tmp_path / "sunvane.toml").write_text(toml({**kafka_tables, "nwp.gfs": {}, "site": [WIND]}))
    monkeypatch.chdir(tmp_path)
    check_examples(client.from_kafka, client)


def test_the_faust_example():
    check_examples(faust_kit.topic, faust_kit)
