"""Files on their way to a market's folder, on good days and bad, and the same files by the API."""

import errno
import io
import threading
import time

import fsspec
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.storage.folder import Folder
from sunvane_services.desk import file_export, outbox
from sunvane_services.desk.folder_writer import writer_for
from sunvane_services.maintenance.sites import SiteChange
from support.commands import eventually
from support.documents import BUYER, SCHEDULE, Parsed
from support.fleet import WIND, make_config, reading

GATE = parse_time("2025-10-25T10:00Z")  # the next day has 25 hours in Berlin
CHANGE = {"day": "2025-10-26", "who": "desk", "why": "ice", "valid_time": [iso(GATE + 13 * HOUR)]}
FILES = [
    *("hill_2025-10-26_r0.csv", "hill_2025-10-26_schedule_v1.xml"),
    *("hill_2025-10-26_r1.csv", "hill_2025-10-26_schedule_v2.xml"),
]


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(file_export, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(file_export, "LONGEST_PAUSE", 0.05)


@pytest.fixture
def server(tmp_path):
    """Stands in for an SFTP server, on which a file is visible while it grows."""

    class Server(MemoryFileSystem):
        protocol, store, pseudo_dirs = ("slow",), {}, [""]
        answering, fault, seen, finished = threading.Event(), None, set(), []

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.rpartition("@")[2].removeprefix("slow://"))

        def pipe_file(self, path, value, **more):
            if hasattr(self, "closed"):
                raise OSError("Socket is closed")
            super().pipe_file(path, value[: len(value) // 2])
            self.seen.add(path.rpartition("/")[2])
            self.answering.wait(60)
            if self.fault:
                raise self.fault
            super().pipe_file(path, value)

        def mv(self, old, new):
            self.store[new] = self.store.pop(old)
            self.finished.append(new.rpartition("/")[2])

    Server.answering.set()
    Server.url = f"slow://user:secret@host/{tmp_path.name}"
    fsspec.register_implementation("slow", Server, clobber=True)
    yield Server
    Server.answering.set()


def two_markets(folder, other, site="hill", **more):
    market = {"timezone": "Europe/Berlin", "schedule": SCHEDULE}
    markets = {
        "de": {**market, "sites": [site], "folder": folder and str(folder), **more},
        "at": {**market, "sites": ["dale"], "folder": str(other)},
    }
    return make_config({**WIND, "id": site}, {**WIND, "id": "dale"}, market=markets)


def pass_gate(system, sites=("hill", "dale"), gate=GATE):
    system.post("readings", [reading(gate + n * HOUR, 5, s) for s in sites for n in (-1, 0, 1)])
    return system.await_view()


def override(system, power=1):
    response = system.http.post("/api/v1/sites/hill/overrides", json=CHANGE | {"power": [power]})
    response.raise_for_status()
    return system.settle().await_view()


def get(system, route, site="hill", **query):
    return system.http.get(f"/api/v1/sites/{site}/{route}", params=query)


def states(system, site="hill"):
    items = get(system.settle().await_view(), "deliveries", site).json()["items"]
    return {item["file"]: item["state"] for item in items}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_dead_folder_is_reported_holds_up_nobody_and_loses_nothing_over_a_restart(
    start, tmp_path
):
    dead, other = tmp_path / "dead", tmp_path / "other"
    dead.write_text("")
    system = override(pass_gate(start(two_markets(dead, other))))
    eventually(lambda: {*states(system, "dale").values()} == {"delivered"})
    assert names(other) == ["dale_2025-10-26_r0.csv", "dale_2025-10-26_schedule_v1.xml"]
    [alert] = eventually(lambda: system.settle().alerts(name="delivery-failed"))
    assert (alert.site, alert.detail.split(" ", 1)[0] in FILES[:2]) == ("hill", True)
    assert alert.detail.endswith(f"cannot be written to {dead}: a file is in the folder's place")
    assert states(system) == dict.fromkeys(FILES, "waiting")
    finding = get(system, "status").json()["findings"][0]
    assert (finding["name"], finding["urgency"]) == ("delivery-failed", 2)
    assert 'sunvane_files_waiting{site="hill"} 4.0' in system.metrics()

    system = start(two_markets(dead, other)).settle()
    dead.unlink()
    eventually(lambda: states(system) == dict.fromkeys(FILES, "delivered"))
    assert names(dead) == sorted(FILES)
    assert [a.state for a in system.alerts(name="delivery-failed")] == ["raised", "cleared"]
    assert 'sunvane_files_waiting{site="hill"} 0.0' in system.metrics()


def test_a_server_that_hangs_and_then_fails_shows_no_partial_file_and_gets_all_in_order(
    undisturbed, tmp_path, server, monkeypatch
):
    monkeypatch.setattr(file_export, "WAIT", 0.1)
    monkeypatch.setattr(file_export, "NO_ANSWER", 0.2)
    monkeypatch.setattr(file_export, "_REPORT_EVERY", 0)
    server.answering.clear()
    system = override(pass_gate(undisturbed(two_markets(server.url, tmp_path))))

    def reported(cause):
        details = [a.detail for a in system.settle().alerts(name="delivery-failed", site="hill")]
        return f"{FILES[0]} cannot be written to slow://host/{tmp_path.name}: {cause}" in details

    eventually(lambda: {*states(system, "dale").values()} == {"delivered"})
    eventually(lambda: reported("no answer within 0.2 s"))
    server.fault = OSError(errno.ENOSPC, "No space left on device")
    server.answering.set()
    eventually(lambda: reported("No space left on device"))
    assert "secret" not in get(system, "deliveries").text

    server.fault = None
    eventually(lambda: {*states(system).values()} == {"delivered"})
    assert server.finished == FILES
    assert len(server.store) == 4
    assert all(name.startswith(".") and "." not in name[1:] for name in server.seen)
    assert Folder(server.url).read(FILES[3]) == get(system, "day-ahead", format="xml").content


def test_a_connection_that_the_server_has_closed_is_opened_again(server):
    writer = writer_for(server.url)
    writer.write("a.csv", b"1").result(60)
    for connection in server._cache.values():
        connection.closed = True
    writer.write("b.csv", b"2").result(60)
    assert server.finished == ["a.csv", "b.csv"]


def test_waiting_files_follow_a_corrected_folder_and_a_renamed_site(undisturbed, tmp_path):
    system = pass_gate(undisturbed(two_markets("nowhere://x", tmp_path / "other")))
    eventually(lambda: system.settle().alerts(name="delivery-failed"))
    mrid = get(system, "schedule").json()["mrid"]
    config = two_markets(tmp_path / "right", tmp_path / "other", "top")
    SiteChange(system.host, "hill").rename("top", config)
    system.host.reconfigure(config)
    eventually(lambda: states(system, "top") == dict.fromkeys(FILES[:2], "delivered"))
    assert "delivery-failed" not in get(system, "status", "top").text

    system.http.post("/api/v1/sites/top/overrides", json=CHANGE | {"power": [1]})
    latest = get(system.settle(), "schedule", "top").json()
    assert (latest["mrid"], latest["revision"]) == (mrid, 2)


def test_a_file_is_given_up_only_in_the_open(undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_WAITING", 3)
    system = override(pass_gate(undisturbed(two_markets("nowhere://x", tmp_path))))
    assert states(system) == dict.fromkeys(FILES, "waiting") | {FILES[0]: "dropped"}
    system.host.reconfigure(two_markets(None, tmp_path))
    assert states(system) == dict.fromkeys(FILES, "dropped")
    assert [refusal.origin for refusal in system.rejected()] == FILES
    assert system.alerts(name="delivery-failed")[-1].state == "cleared"


def test_the_api_gives_the_folders_files_also_from_the_archive_and_after_an_edit(
    undisturbed, tmp_path
):
    template = {"columns": ["end", "bid"], "file_name": "bid {day:%Y%m%d} v{revision}.csv"}
    config = two_markets(tmp_path, tmp_path / "other", template=template)
    system = override(pass_gate(undisturbed(config), ["hill"]), 1.23456789)
    eventually(lambda: {*states(system).values()} == {"delivered"})

    def download(route, **query):
        response = get(system, route, **query).raise_for_status()
        return response.headers["content-disposition"].split('"')[1], response.content

    def check():
        for route, query, name in (
            ("day-ahead", {"format": "xml"}, FILES[3]),
            ("day-ahead", {"format": "xml", "revision": 0}, FILES[1]),
            ("schedule", {"format": "xml", "revision": 1}, FILES[1]),
            ("day-ahead", {"format": "template"}, "bid 20251026 v1.csv"),
        ):
            assert download(route, day="2025-10-26", **query) == (
                name,
                (tmp_path / name).read_bytes(),
            )

    check()
    assert Parsed(download("day-ahead", format="xml")[1]).quantities[3:5] == ["1.23456789", "5"]
    name, whole = download("day-ahead", format="csv")
    assert name == "hill_day-ahead_2025-10-26_r1.csv"
    assert pd.read_csv(io.BytesIO(whole))["bid"][0] == 1.23456789
    assert download("position", format="csv", revision=0)[0] == "hill_position_2025-10-26_r0.csv"
    assert download("forecast", format="csv")[0] == "hill_forecast_20251025T100000Z.csv"
    page = get(system, "deliveries", day="2025-10-26", limit=3).json()
    [last] = get(system, "deliveries", after=page["next"]).json()["items"]
    assert (last["file"], last["revision"]) == (FILES[3], 2)
    assert abs(parse_time(last["time"]) - time.time()) < 600

    pass_gate(system, ["hill"], GATE + 2 * DAY + HOUR)
    edit = {"template": template, "schedule": SCHEDULE | {"sender": BUYER}, "files": ["schedule"]}
    system.host.reconfigure(two_markets(tmp_path, tmp_path / "other", **edit))
    pass_gate(system, ["hill"], GATE + 5 * DAY + HOUR)
    assert not system.log.table("gateway").names(
        "hill", "schedule/2025-10-26", "schedule/2025-10-27"
    )
    check()
    assert [name for name in states(system) if "1031" in name or "10-31" in name] == [
        "hill_2025-10-31_schedule_v1.xml"
    ]


def test_a_file_that_is_not_set_up_is_refused_with_the_settings_that_it_needs(undisturbed):
    system = pass_gate(undisturbed(make_config(market={"de": {"timezone": "CET"}})), ["hill"])
    for kind, table in (("xml", "schedule"), ("template", "template")):
        response = get(system, "day-ahead", format=kind)
        assert (response.status_code, f"[market.NAME.{table}]" in response.text) == (404, True)
    assert get(system, "forecast", format="xml").status_code == 422
    assert get(system, "deliveries", format="csv").text.startswith("version,site,product,day")

    system.host.reconfigure(make_config(market={"de": {"timezone": "CET", "schedule": SCHEDULE}}))
    assert len(Parsed(get(system.settle(), "day-ahead", format="xml").content).quantities) == 100
