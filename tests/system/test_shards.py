"""Gateways that share a simulated fleet, over HTTP on loopback, beside one that holds it all."""

import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import compress
from types import SimpleNamespace

import httpx
import pytest
import uvicorn

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso, parse_time
from sunvane.messages import Alert, topics
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.gateway import Shard, peers
from sunvane_services.gateway.view import KEPT_EVENTS, KEPT_FORECASTS
from sunvane_services.hosting.host import SERVICES, groups_with_state
from sunvane_services.hosting.server import build_app, listen
from support.commands import SUNVANE, eventually, free_port, running
from support.fleet import WIND, make_config, reading, toml
from support.served import NOW, ZONE, feed
from support.system import System

pytestmark = pytest.mark.slow
SITES = [{**WIND, "id": name} for name in ("hill", "dale", "moor", "a/b ü")]
SECRETS = {"ADMIN": "a" * 16, "OWNER": "o" * 16, peers.TOKEN_VARIABLE: "s" * 16}
TABLES = {
    "forecast": {"models": ["physical"], "every": "6h"},
    "portfolio": [{"id": "all", "sites": [site["id"] for site in SITES]}],
    "token": [
        {"name": "admin", "env": "ADMIN", "write": True},
        {"name": "owner", "env": "OWNER", "sites": ["all", "dale"]},
    ],
}
THREADS = 40  # that FastAPI runs a gateway's routes in
MARKET = {"timezone": ZONE, "sites": ["all", "hill"]}
QUERIES = [
    *("sites?limit=2&after=all", "sites?format=csv", "status?limit=3", "alerts?limit=1"),
    *("fleet?sort=-name&after=1&limit=2", "fleet?portfolio=all&search=l", "desks?limit=1"),
    *("sites/all/scenarios?members=true&count=3", "sites/nowhere/forecast"),
    "sites/moor/probability?event=above&power=3",
]
ADMIN, OWNER = ({"Authorization": f"Bearer {SECRETS[name]}"} for name in ("ADMIN", "OWNER"))


@pytest.fixture(scope="module", autouse=True)
def secrets():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SECRETS.items():
            patch.setenv(name, value)
        yield


def filled(log, folder, services=SERVICES, **tables):
    config = make_config(*SITES, **TABLES, market={"de": MARKET}, **tables)
    system = System(config, log, folder, services=services)
    if "gateway" not in services:  # a gateway that is never stepped takes input, and builds no view
        system.http = System(config, log, folder, services=("gateway",)).http
    system.http.headers.update(ADMIN)
    feed(system.settle())
    outage = {"site": "moor", "start": iso(NOW), "end": iso(NOW + 9 * HOUR)}
    system.post("availability", [outage | {"available_capacity": 2}])
    system.post("readings", [reading(NOW, "much", site) for site in ("hill", "dale", "nowhere")])
    return system


def client(url):
    return httpx.Client(base_url=f"{url}/api/v1/", headers=ADMIN, timeout=60, trust_env=False)


@contextmanager
def listening(app, listener):
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=1))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True


def url_of(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def fleet(secrets, tmp_path_factory):
    """Three shards on one embedded log. Each refuses to read the others' rows from it."""
    folder = tmp_path_factory.mktemp("shards")
    system = filled(SqliteLog(folder / "log.sqlite"), folder)
    listeners = [listen("127.0.0.1", 0) for _ in range(3)]
    urls = list(map(url_of, listeners))
    shards = [Shard.of(number, urls, 12) for number in range(3)]
    held = [[s for s in system.config.sites if shards[0].holder(s) == n] for n in range(3)]
    assert all(held)
    with ExitStack() as stack:
        for shard, listener in zip(shards, listeners, strict=True):
            stack.enter_context(listening(build_app(system.host, shard=shard), listener))
        gateways = [stack.enter_context(client(url)) for url in urls]
        yield SimpleNamespace(system=system, urls=urls, gateways=gateways, held=held)
        system.host.stopping.set()


@contextmanager
def gateway_with(fleet, urls, number=0):
    """One more replica, which takes the shards to be at `urls`."""
    listener = listen("127.0.0.1", 0)
    app = build_app(fleet.system.host, shard=Shard.of(number, urls, 12))
    with listening(app, listener), client(url_of(listener)) as http:
        yield http


def assert_same_answers(one, gateways):
    """Every GET route that the API describes, so that a new one is covered too."""
    described = one.get("/api/v1/openapi.json").json()["paths"]
    routes = [path[8:] for path, methods in described.items() if "get" in methods]
    routes.remove("events")
    paths = {route.format(site=site) for route in routes for site in ("all", "hill", "a/b ü")}
    answered = 0
    for turn, path in enumerate([*sorted(paths), *QUERIES]):
        for token in (ADMIN, OWNER) if "/hill" not in path and "/a/b" not in path else (ADMIN,):
            expected = one.get(f"/api/v1/{path}", headers=token)
            got = gateways[turn % len(gateways)].get(path, headers=token)
            assert (got.status_code, got.content) == (expected.status_code, expected.content), path
            assert got.headers.get("link") == expected.headers.get("link")
            answered += got.is_success
    assert answered > 100


def events(http, count, last_id="0_0_", **query):
    """The kind, data and id of the first events after an id; by default, of all that are kept."""
    taken, event = [], {}
    headers = {"Last-Event-ID": last_id}
    with http.stream("GET", "events", params=query, headers=headers, timeout=10) as stream:
        for line in stream.iter_lines():
            if line:
                event.update([line.split(": ", 1)])
                continue
            taken, event = taken + [event] * ("event" in event), {}
            if len(taken) == count:
                break
    return taken


def test_any_shard_answers_as_one_gateway_does(fleet):
    assert_same_answers(fleet.system.http, fleet.gateways)


def test_events_of_all_shards_come_in_one_stream_that_resumes_on_another_gateway(fleet):
    published = sorted(fleet.system.log.read(topics.OFFICIAL), key=lambda record: record.key)
    issued = [(r.key, parse_time(json.loads(r.value)["issue_time"])) for r in published]
    newest = dict(issued)
    kept = [issue >= newest[site] - KEPT_FORECASTS for site, issue in issued]
    published = list(compress(published, kept))
    taken = events(fleet.gateways[0], len(published), kind="forecast")
    assert [event["data"].encode() for event in taken] == [record.value for record in published]
    assert events(fleet.gateways[1], len(taken) - 2, taken[1]["id"], kind="forecast") == taken[2:]


def test_a_stream_that_resumes_too_late_is_told_of_the_gap(fleet):
    cleared = Alert(site="moor", name="bias", subject="x", state="cleared", time=NOW, detail="")
    fleet.system.log.publish(
        [Outgoing(topics.ALERTS, "moor", cleared.encode())] * (KEPT_EVENTS + 1)
    )
    fleet.system.settle()
    for http in fleet.gateways[:2]:
        kinds = [event["event"] for event in events(http, KEPT_EVENTS + 1, site="moor", brief=True)]
        assert kinds == ["gap"] + ["alert"] * KEPT_EVENTS


def test_a_receipt_and_an_acknowledgement_show_on_every_gateway(fleet):
    first, *others = fleet.gateways
    receipt = first.post("readings", json=[reading(NOW, 1.234, "dale")]).json()
    seen = {"name": "input-refused", "subject": "input"}
    assert first.post("sites/dale/acknowledgements", json=seen).status_code == 202
    assert first.post("sites/dale/acknowledgements", json=seen, headers=OWNER).status_code == 403
    fleet.system.settle()
    for http in others:
        outcome = http.get("receipt", params={"id": receipt["id"]}).json()
        assert (receipt["pending"], outcome["pending"], outcome["rejected"]) == (True, False, 1)
        alerts = http.get("fleet/alerts", params={"site": "dale"}).json()["items"]
        assert [a["acknowledged_by"] for a in alerts if a["name"] == seen["name"]] == ["admin"]


def test_a_shard_that_is_down_fails_what_needs_it_and_nothing_else(fleet, monkeypatch):
    down = Shard.of(0, fleet.urls, 12).holder("")  # it has the receipts
    up, listener = (down + 1) % 3, listen("127.0.0.1", 0)
    urls = [url_of(listener) if n == down else url for n, url in enumerate(fleet.urls)]
    port = listener.getsockname()[1]
    listener.close()
    monkeypatch.setattr(fleet.system.host, "started", True)  # so that a POST waits for its receipt
    with gateway_with(fleet, urls, up) as http:
        lost = f"sites/{fleet.held[down][0]}/forecast"
        for path in (lost, "sites", "fleet", "alerts", "inputs/sites", "events", "receipt"):
            response = http.get(path)
            assert (response.status_code, response.headers["retry-after"]) == (503, "5")
            assert response.json() == {"detail": f"gateway shard {down} cannot be reached"}
        for number in {0, 1, 2} - {down}:
            assert http.get(f"sites/{fleet.held[number][0]}/forecast").is_success
        sent = http.post("readings", json=[reading(NOW, 2.5)])
        assert (sent.status_code, sent.json()["pending"]) == (202, True)
        app = build_app(fleet.system.host, shard=Shard.of(down, urls, 12))
        with listening(app, listen("127.0.0.1", port)):
            eventually(lambda: http.get("fleet").is_success)


def test_a_shard_that_hangs_is_waited_for_once(fleet, monkeypatch):
    monkeypatch.setattr(peers, "TIMEOUT", 0.3)
    monkeypatch.setattr(peers, "_RETRY_AFTER", 60)
    with (
        listen("127.0.0.1", 0) as deaf,
        gateway_with(fleet, [fleet.urls[0], url_of(deaf), fleet.urls[2]]) as http,
    ):
        for _ in range(3):
            detail = http.get(f"sites/{fleet.held[1][0]}/forecast").json()["detail"]
            assert detail == "gateway shard 1 did not answer within 0.3 s"
        deaf.setblocking(False)
        deaf.accept()[0].close()
        with pytest.raises(BlockingIOError):
            deaf.accept()


def test_a_stream_says_that_a_shard_is_away_and_ends(fleet, monkeypatch):
    with fleet.gateways[0].stream("GET", "events") as stream:
        lines = stream.iter_lines()
        assert next(lines) == ": listening"
        monkeypatch.setattr(fleet.system.log, "ready", False)
        *_, kind, data, _ = lines
    monkeypatch.undo()
    assert (kind, "is still reading its sites" in data) == ("event: unavailable", True)
    eventually(lambda: fleet.gateways[0].get("sites").is_success)


def test_gateways_that_disagree_say_so(fleet, monkeypatch):
    a, b, c = fleet.urls
    for urls in ([a, c, b], [a, b]):
        with gateway_with(fleet, urls) as http:
            assert "the same --shards" in http.get("sites").json()["detail"]
    monkeypatch.setenv(peers.TOKEN_VARIABLE, SECRETS["ADMIN"])
    with gateway_with(fleet, fleet.urls) as http:
        assert f"the same {peers.TOKEN_VARIABLE}" in http.get("sites").json()["detail"]


def test_gateways_whose_threads_all_wait_for_each_other_still_answer(fleet, monkeypatch):
    all_waiting, post = threading.Barrier(2 * THREADS), peers.Peer._post

    def post_together(*request):
        all_waiting.wait(20)
        return post(*request)

    def ask(turn):
        site = fleet.held[1 - turn % 2][0]
        return fleet.gateways[turn % 2].get(f"sites/{site}/models").status_code

    monkeypatch.setattr(peers.Peer, "_post", post_together)
    with ThreadPoolExecutor(2 * THREADS) as pool:
        assert set(pool.map(ask, range(2 * THREADS))) == {200}


@pytest.mark.parametrize(
    ("number", "urls", "words"),
    [
        (None, ["http://a"], "as --shard"),
        (1, ["http://a"], "from 0"),
        (0, ["http://a", "b:8000"], "'b:8000' is not a URL"),
        (0, ["http://a:port"], "is not a URL"),
        (0, ["http://a", "http://b", "http://c"], "3 shards cannot share 2 partitions"),
    ],
)
def test_wrong_options_are_refused(number, urls, words):
    with pytest.raises(InputError, match=words):
        Shard.of(number, urls, 2)


@pytest.mark.kafka
def test_on_kafka_each_gateway_holds_its_own_partitions_and_answers_for_all(kafka_tables, tmp_path):
    tables = {**TABLES, **kafka_tables, "nwp.gfs": {}, "market.de": MARKET, "site": SITES}
    (tmp_path / "sunvane.toml").write_text(toml(tables))
    config = make_config(*SITES, **TABLES, market={"de": MARKET}, **kafka_tables)
    create_topics(Cluster(config), groups_with_state(config))
    ports = [free_port(), free_port()]
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    with ExitStack() as stack:
        for number, port in enumerate(ports):
            command = [*SUNVANE, "service", "gateway", tmp_path / "sunvane.toml", "--port", port]
            command += ["--data", tmp_path, "--clock", "data", "--shard", number]
            stack.enter_context(running([*command, "--shards", ",".join(urls)], env=os.environ))
        log = stack.enter_context(closing(KafkaLog(config)))
        others = [service for service in SERVICES if service != "gateway"]
        system = filled(log, tmp_path, others, **kafka_tables)
        gateways = [stack.enter_context(client(url)) for url in urls]

        def caught_up():
            metrics = [g.get(f"{url}/metrics").text for g, url in zip(gateways, urls, strict=True)]
            lags = [re.findall(r"^sunvane_lag\S* (\S+)", text, re.M) for text in metrics]
            return all({*lag} == {"0.0"} for lag in lags) and "".join(metrics)

        metrics = eventually(caught_up)
        reported = re.findall(r'^sunvane_official_timestamp_seconds{site="(.*?)"', metrics, re.M)
        assert sorted(reported) == sorted(config.subjects)
        shard = Shard.of(1, urls, config.kafka.partitions)
        part = stack.enter_context(closing(KafkaLog(config, shard.partitions)))
        rows = part.table("gateway")
        eventually(lambda: part.ready)
        own = {site for site in config.subjects if shard.holder(site) == 1}
        assert set() < rows.get_many(config.subjects, "status").keys() == own < {*config.subjects}
        time.sleep(1)  # the gateways' copies follow the last commit by themselves
        assert_same_answers(system.http, gateways)
