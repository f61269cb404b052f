"""Among many old files, every change is noticed, and a look does a bounded amount of work."""

import os
import random
import shutil
import threading
import uuid

import fsspec
import pytest

from sunvane.core.times import HOUR, iso
from sunvane.ingest.files import listing
from sunvane.messages.deliveries import Delivery
from sunvane.storage.folder import Folder
from sunvane_services.connectors import Outlet, scanning
from sunvane_services.connectors.folders import Watcher
from sunvane_services.connectors.scanning import scan_of
from support.fleet import T0, make_config


@pytest.fixture
def small_budgets(monkeypatch):
    for name in ("_RECENT", "_CHECKS_PER_SECOND", "_OBJECTS_PER_SECOND"):
        monkeypatch.setattr(scanning, name, 5)


def calls_of(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def old_files(folder, count):
    folder.mkdir()
    for number in range(count):
        (path := folder / f"{number}.csv").write_text("old")
        os.utime(path, (number, number))
    os.utime(folder, (0, 0))
    return folder


@pytest.mark.parametrize(
    "pattern", ["", "*.csv", "*/*.csv", "**/*.csv", "a/**", "[ab]/?.*", "1.csv"]
)
def test_after_any_changes_a_scan_agrees_with_a_whole_listing(tmp_path, small_budgets, pattern):
    rng, root = random.Random(pattern), tmp_path / "in"
    scan, reported, now = scan_of(location := str(root / pattern)), {}, 0
    for step in range(1, 120):
        folder = root / rng.choice(["", "", "a", "b", "a/b", "c/d"])
        path = folder / rng.choice(["1.csv", "2.csv", "3.txt", ".4.csv", "5.csv.part"])
        if (chance := rng.random()) < 0.8:
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text("x" * rng.randrange(4))
            os.utime(path, (step, step))
        elif chance < 0.95:
            path.unlink(missing_ok=True)
        else:
            shutil.rmtree(folder, ignore_errors=True)
        for _ in range(rng.randrange(2) if step % 10 else 16):
            now += 1
            reported |= {name: scan.signatures.get(name) for name in scan.changes(now)}
        if not step % 10:
            listed = {
                n: f"{d['size']} {d['mtime']}" for n, d in listing(location).items() if d["size"]
            }
            assert {name: found for name, found in reported.items() if found} == listed


def test_a_look_checks_few_old_files_and_still_finds_one_rewritten_in_place(
    tmp_path, small_budgets, monkeypatch
):
    scan = scan_of(str(folder := old_files(tmp_path / "in", 200)))
    assert len(scan.changes(0)) == 200
    (folder / "7.csv").write_text("new")
    checks, found = calls_of(monkeypatch, os, "stat"), set()
    for now in range(1, 42):
        found |= scan.changes(now)
    assert found == {str(folder / "7.csv")}
    assert len(checks) <= 41 * 11


def test_a_new_file_and_one_that_goes_on_growing_are_noticed_at_once(tmp_path, small_budgets):
    scan = scan_of(str(folder := old_files(tmp_path / "in", 200)))
    scan.changes(0)
    for now in range(1, 5):
        (folder / "log.csv").write_text("x" * now)
        assert scan.changes(now) == {str(folder / "log.csv")}


def test_a_new_file_is_found_on_a_share_whose_folders_keep_no_time(tmp_path, small_budgets):
    scan = scan_of(str(folder := old_files(tmp_path / "in", 50)))
    scan.changes(0)
    (folder / "new.csv").write_text("new")
    os.utime(folder, (0, 0))
    assert {name for now in range(1, 12) for name in scan.changes(now)} == {str(folder / "new.csv")}


class Store:
    """A watched folder of 50 files that have been read."""

    def __init__(self, location, tmp_path):
        self.location, self.sent, self.now = location, [], 0
        for hour in range(50):
            self.write(hour, "1\n")
        config = make_config(meter={"m": {"watch": location}})
        index = Folder(str(tmp_path / "archive"))
        outlet = Outlet(config, "data", index, self.sent.extend, threading.Event(), lambda: True)
        self.watcher = Watcher(outlet, "readings")
        assert self.powers_within(7) == [1] * 50

    def write(self, hour, power):
        with fsspec.open(f"{self.location}/{hour}.csv", "w") as file:
            file.write(f"site,interval_end,power\nhill,{iso(T0 + hour * HOUR)},{power}")

    def powers_within(self, seconds):
        self.sent.clear()
        for _ in range(seconds):
            self.now += 1
            assert self.watcher.look(self.now) is None
        deliveries = [Delivery.model_validate_json(m.value) for m in self.sent if m.key]
        return [sample.power for delivery in deliveries for sample in delivery.samples["hill"]]


@pytest.mark.parametrize("remote", [False, True])
def test_new_and_corrected_files_are_read_once_and_a_quiet_folder_is_left_alone(
    tmp_path, small_budgets, monkeypatch, remote
):
    store = Store(f"memory://{uuid.uuid4()}" if remote else str(tmp_path / "in"), tmp_path)
    store.write(3, "2\n")  # of the same size as before
    store.write(50, "3\n")
    assert sorted(store.powers_within(20)) == [2, 3]
    lists, saves = (
        calls_of(monkeypatch, scanning, "listing"),
        calls_of(monkeypatch, Folder, "write"),
    )
    assert store.powers_within(100) == []
    assert (len(lists), saves) == (10 if remote else 0, [])


def test_a_remote_file_that_has_grown_since_its_listing_is_waited_for(tmp_path, small_budgets):
    store = Store(f"memory://{uuid.uuid4()}", tmp_path)
    store.write(50, "1")
    assert store.powers_within(4) == []  # it is listed now
    store.write(50, "2.5\n")
    assert store.powers_within(6) == []
    assert store.powers_within(10) == [2.5]  # the next listing, and then `file_settle`
