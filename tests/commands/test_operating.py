"""What an operator does to a running system, with real processes."""

import gzip
import json
import socket
import subprocess
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib.metadata import version

import httpx
import pytest

from sunvane.config import load_config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, iso
from sunvane_services.maintenance.backup import restore
from support.commands import answer, eventually, serving, sunvane
from support.fleet import SITES, T0, WIND, reading, readings, run, toml, write_project

HILL = SITES["wind"]
PLAIN = {"nwp.gfs": {}, "forecast": {"models": ["persistence"]}}


def project(folder, **tables):
    (path := folder / "sunvane.toml").write_text(toml({**PLAIN, "site": [WIND], **tables}))
    return path, "--data", folder / "data", "--clock", "data"


def test_the_version_is_printed():
    assert sunvane("--version").stdout == f"sunvane {version('sunvane')}\n"


@pytest.mark.slow
def test_a_first_start_makes_the_folders_says_what_it_waits_for_and_reports_refusals(tmp_path):
    sunvane("init", cwd=tmp_path)
    with (
        (tmp_path / "console").open("w") as console,
        serving("run", "sunvane.toml", cwd=tmp_path, stderr=console) as http,
    ):
        eventually(
            lambda: (
                (tmp_path / "incoming/weather").is_dir()
                and (tmp_path / "incoming/readings").is_dir()
            )
        )
        end = int(time.time()) // HOUR * HOUR
        first, changed = (
            http.post("/api/v1/readings", json=reading(end, power, "my-site")) for power in (1, 2)
        )
        found = eventually(
            lambda: (
                (own := http.get(changed.headers["location"]).json()).get("pending") is False
                and own
            )
        )
        assert (first.status_code, found["accepted"], found["rejected"]) == (202, 0, 1)
        assert changed.json()["pending"] or (changed.status_code, changed.json()) == (422, found)
        eventually(lambda: answer(http, "sites/my-site/status")["refused"])
        said = sunvane("status", "sunvane.toml", cwd=tmp_path).stdout
    assert all(words in said for words in ("my-site", "already 1 at revision 0"))
    said = (tmp_path / "console").read_text()
    assert all(
        words in said
        for words in ("no history yet", "Waiting for weather", "incoming/readings", "already 1")
    )


@pytest.mark.slow
def test_sites_and_tokens_change_without_a_restart(tmp_path):
    (secret := tmp_path / "token").write_text("a" * 20 + "\n")
    token = [{"name": "desk", "file": "token", "write": True}]
    with serving("run", *(arguments := project(tmp_path, token=token))) as http:
        http.headers["Authorization"] = "Bearer " + "a" * 20
        project(
            tmp_path,
            token=token,
            site=[WIND, {**WIND, "id": "dale"}],
            forecast={"models": ["peen"]},
        )
        eventually(lambda: answer(http, "sites/dale"))
        http.post("/api/v1/nwp", json=run(load_config(arguments[0]).sites["dale"], T0))
        assert eventually(lambda: answer(http, "sites/dale/forecast"))["model"] == "peen"

        arguments[0].write_text("[[site")
        eventually(lambda: "not valid TOML" in json.dumps(answer(http, "status")))
        secret.write_text("b" * 20)
        eventually(lambda: http.get("/api/v1/sites").status_code == 401)
        http.headers["Authorization"] = "Bearer " + "b" * 20
        assert answer(http, "sites/dale")


@pytest.mark.slow
def test_a_system_restored_from_a_live_backup_and_sent_the_input_again_equals_an_undisturbed_one(
    tmp_path,
):
    tables = {
        "forecast": {"models": ["persistence", "peen", "climatology"], "every": "3h"},
        "market.de": {"timezone": "UTC"},
    }
    config = write_project(tmp_path, [WIND], T0 - 10 * DAY, T0, **tables)
    routes = [
        "forecasts",
        "forecasts?model=climatology",
        "readings?from=2025-01-01T00:00Z",
        "scores",
        "day-ahead",
    ]

    def send(http, days):
        for day in (T0 + number * DAY for number in days):
            http.post("/api/v1/nwp?wait=false", json=run(HILL, day))
            http.post("/api/v1/readings?wait=false", json=readings(HILL, day, day + DAY))

    def outcome(http):
        eventually(
            lambda: (answer(http, "sites/hill/scores") or {}).get("as_of") == iso(T0 + 6 * DAY)
        )
        eventually(
            lambda: (
                not any(
                    float(line.split()[-1])
                    for line in http.get("/metrics").text.splitlines()
                    if line.startswith("sunvane_lag{")
                )
            )
        )
        return [http.get(f"/api/v1/sites/hill/{route}").json() for route in routes]

    with serving("run", config, "--data", tmp_path / "a", "--clock", "data") as http:
        send(http, range(2))
        command = ["backup", config, "--data", tmp_path / "a", "--out", tmp_path / "b.zip"]
        with ThreadPoolExecutor() as beside:
            copying = beside.submit(sunvane, *command)
            for number in range(2, 5):  # across midnights, while the copy is made
                send(http, [number])
                time.sleep(0.5)
            copying.result()
        send(http, [5])
        calm = outcome(http)
    sunvane("restore", tmp_path / "b.zip", "--data", tmp_path / "b")
    assert (
        "not empty"
        in sunvane("restore", tmp_path / "b.zip", "--data", tmp_path / "a", expect=2).stderr
    )
    with serving("run", config, "--data", tmp_path / "b", "--clock", "data") as http:
        send(http, range(6))
        assert outcome(http) == calm
    assert len(calm[0]["items"]) == 6 * 9  # every three hours, and ahead of the gate


@pytest.mark.parametrize(
    ("name", "words"), [("../outside", "outside its folder"), ("log.sqlite", "damaged")]
)
def test_a_bad_backup_leaves_the_folder_empty(tmp_path, name, words):
    with zipfile.ZipFile(path := tmp_path / "b.zip", "w") as packed:
        packed.writestr("backup.json", '{"format": 1, "time": ""}')
        packed.writestr(name, "content")
    path.write_bytes(path.read_bytes().replace(b"content", b"changed"))
    with pytest.raises(InputError, match=words):
        restore(path, tmp_path / "data")
    assert not list((tmp_path / "data").iterdir())


def events(lines):
    """Each event's fields, up to and with the next one that has data."""
    fields = {}
    for line in lines:
        if line:
            fields |= dict([line.split(": ", 1)])
        elif "id" in fields:
            return fields
    raise AssertionError("the stream ended")


def test_a_stream_that_reconnects_misses_nothing_and_streams_are_counted_at_once(tmp_path):
    with serving("run", *project(tmp_path)) as http:
        with http.stream("GET", "/api/v1/events?kind=forecast") as stream:
            last = events(stream.iter_lines())["id"]
        http.post("/api/v1/readings", json=[reading(T0 + hour * HOUR, 1) for hour in range(3)])
        eventually(lambda: answer(http, "sites/hill").get("issue_time") == iso(T0 + HOUR))
        for hour in range(2):
            with http.stream(
                "GET", "/api/v1/events?kind=forecast", headers={"Last-Event-ID": last}
            ) as stream:
                found = events(stream.iter_lines())
            assert json.loads(found["data"])["issue_time"] == iso(T0 + hour * HOUR)
            last = found["id"]

        with ExitStack() as held:
            links = [
                held.enter_context(socket.create_connection(("127.0.0.1", http.base_url.port), 60))
                for _ in range(140)
            ]
            for link in links:
                link.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert 90 <= sum(link.recv(12).endswith(b"200") for link in links) <= 100
        eventually(
            lambda: http.send(http.build_request("GET", "/api/v1/events"), stream=True).is_success
        )


@pytest.mark.slow
def test_half_sent_requests_are_dropped_and_floods_take_little_memory(tmp_path):
    with serving("run", *project(tmp_path)) as http, ExitStack() as held:
        starts = [
            b"GET /api/v1/sit",
            b"POST /api/v1/readings HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n[",
        ]
        links = [
            held.enter_context(socket.create_connection(("127.0.0.1", http.base_url.port), 60))
            for _ in starts
        ]
        for link, start in zip(links, starts, strict=True):
            link.sendall(start)
        body = gzip.compress(b"site,interval_end,power\n" + b"x,2025-05-01,1\n" * 1_000_000)
        with ThreadPoolExecutor(4) as pool:
            url = http.base_url.join("/api/v1/readings")
            replies = pool.map(
                lambda _: httpx.post(url, content=body, timeout=60, trust_env=False), range(4)
            )
            assert {reply.status_code for reply in replies} == {422}
        peak = subprocess.check_output(["grep", "VmHWM", f"/proc/{http.process.pid}/status"])
        assert int(peak.split()[1]) < 500 << 10
        assert [link.recv(12) for link in links] == [b"", b"HTTP/1.1 408"]
