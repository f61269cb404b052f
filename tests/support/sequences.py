"""Random sequences of input and mishaps, checked against a plain model of what must be in effect.

The rule: what was accepted is in effect, or was replaced by a higher revision, or is on the rejected
topic. A repeat changes nothing, and a published forecast never changes.
"""

import json
import os
import random
import shutil
import threading
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, MINUTE, iso, parse_time
from sunvane.engine.inbox import Inbox
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.files import InputFile, take
from sunvane.ingest.pulses import pulses
from sunvane.ingest.validation import Validator
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing
from sunvane.streams import retry
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.connectors.folders import Watcher
from sunvane_services.gateway.past import Past
from sunvane_services.maintenance.backup import backup, restore
from support.fleet import SITES, T0, WIND, reading, run, toml
from support.system import System

TABLES = {
    "nwp.gfs": {},
    "meter.scada": {"watch": "incoming"},
    "forecast": {"models": ["climatology"], "every": "6h", "quantiles": [50]},
    "site": [WIND],
}


class Model:
    """Each interval's power and revision, and what the watched file last said of it."""

    def __init__(self):
        self.in_effect, self.in_file, self.refused = {}, {}, Counter()

    def send(self, end, power, revision):
        standing, known = self.in_effect.get(end, (None, -1))
        if revision > known:
            self.in_effect[end] = power, revision
        elif revision == known and power != standing:
            self.refused[end, power] += 1

    def read_file(self, rows):
        for end, power in rows.items():
            before, self.in_file[end] = self.in_file.get(end), power
            if before is None:
                self.send(end, power, 0)
            elif power not in (before, self.in_effect[end][0]):
                self.in_effect[end] = power, self.in_effect[end][1] + 1


class Sequence:
    def __init__(self, seed, root):
        self.rng, self.root, self.moves = random.Random(seed), Path(root), 0
        self.home, self.model = self.root / "0", Model()
        self.now, self.looked, self.file = T0, 0, {}
        self.sent, self.since_backup, self.done = [], None, []
        self.home.mkdir()
        (self.home / "sunvane.toml").write_text(toml(TABLES))
        (self.home / "incoming").mkdir()
        self.start()
        self.send("post", [(T0, 1.0, 0)])

    def start(self):
        self.config, data = load_config(self.home / "sunvane.toml"), self.home / "data"
        self.log = SqliteLog(data / "log.sqlite")
        self.log.db.query("PRAGMA synchronous = OFF")
        self.system = System(self.config, self.log, data)
        self.host = self.system.host
        self.host.load_history()
        self.watcher = Watcher(self.host._outlet(self.config, threading.Event()), "readings")

    def stop(self):
        """As a kill does: what has not been committed is gone."""
        self.log.close()

    # Input

    def rows(self):
        """New readings, and for known intervals repeats, contradictions and corrections."""
        found = {}
        for _ in range(self.rng.randint(1, 6)):
            if self.rng.random() < 0.55:
                self.now += self.rng.choice([1, 1, 1, 2, 5]) * HOUR
                found[self.now] = self.power(), 0
            else:
                end = self.rng.choice(sorted(self.model.in_effect))
                power, revision = self.model.in_effect[end]
                revision = max(revision + self.rng.choice([-1, 0, 0, 1, 1]), 0)
                found[end] = self.rng.choice([power, self.power()]), revision
        return [(end, *own) for end, own in sorted(found.items())]

    def power(self):
        return self.rng.randrange(1, 9000) / 1000

    def send(self, way, rows):
        self.deliver(way, rows)
        for row in rows:
            self.model.send(*row)
        self.sent.append(rows)
        if self.since_backup is not None:
            self.since_backup.append((way, rows))

    def deliver(self, way, rows):
        listed = [reading(end, power, revision=revision) for end, power, revision in rows]
        if way == "file":
            self.write_file(dict(row[:2] for row in rows))
        elif way == "post":
            assert self.system.http.post("/api/v1/readings", json=listed).status_code == 202
        elif way == "topic":
            self.log.publish(
                [Outgoing(topics.RAW_READINGS, None, json.dumps(r).encode()) for r in listed]
            )
            [router] = [own for own in self.host.runners if own.service.group == "router"]
            while router.step():  # two ways in have no order between them until here
                pass
        else:
            take(
                validator := Validator(self.config),
                "readings",
                [InputFile(way, json.dumps(listed).encode())],
                None,
            )
            self.log.publish(outgoing(self.config, validator, 0, load=way))

    def write_file(self, rows):
        lines = "".join(f"hill,{iso(end)},{power}\n" for end, power in rows.items())
        (path := self.home / "incoming/log.csv").write_text("site,interval_end,power\n" + lines)
        self.looked += 100
        os.utime(path, (self.looked, self.looked))
        self.look()

    def look(self):
        for _ in range(2):
            self.looked += 100
            self.watcher.look(self.looked)

    def post(self):
        self.send("post", self.rows())

    def topic(self):
        self.send("topic", self.rows())

    def ingest(self):
        self.send(f"load {len(self.sent)}", self.rows())

    def repeat(self):
        rows = self.rng.choice(self.sent)
        self.send(self.rng.choice(["post", "topic"]), rows)

    def edit_file(self):
        self.file |= {end: power for end, power, _ in self.rows()}
        self.write_file(self.file)
        self.model.read_file(self.file)
        if self.since_backup is not None:
            self.since_backup.append(("file", [(*row, 0) for row in self.file.items()]))

    def upload_again(self):
        if self.file:
            (self.home / "incoming/other.csv").write_text("site,interval_end,power\n")
            (self.home / "incoming/log.csv").unlink()
            self.look()
            self.edit_file()

    def weather(self):
        self.system.http.post("/api/v1/nwp", json=run(SITES["wind"], self.now))

    # Mishaps

    def work(self):
        for _ in range(self.rng.randint(1, 12)):
            self.rng.choice(self.host.runners).step()

    def refit(self):
        order = Delivery(site="hill", received_at=self.now, refit=True)
        self.log.publish([Outgoing(topics.DELIVERIES, "hill", order.encode())])

    def kill(self):
        self.work()
        self.stop()
        self.start()
        self.look()

    def move_folder(self):
        self.stop()
        self.moves += 1
        self.home = self.home.rename(self.root / str(self.moves))
        self.start()
        self.look()

    def handler_error(self):
        """Ingestion throws partway through a delivery, perhaps one that waited. Then it is mended."""
        self.system.settle()
        self.now += DAY
        rows = [(self.now + hours * HOUR, self.power(), 0) for hours in (-23, -12, -2, 0)]
        sound, calls = Inbox._send_readings, iter(range(self.rng.randint(1, 4), -99, -1))

        def faulty(*arguments):
            return 1 / 0 if next(calls) == 1 else sound(*arguments)

        with patch.object(Inbox, "_send_readings", faulty):
            self.send("post", rows)
            self.system.settle()
        assert self.system.alerts(name="service-failed")[-1].state == "raised"
        self.log.publish(list(retry.orders(self.log)))
        assert self.system.settle().alerts(name="service-failed")[-1].state == "cleared"

    def stamp_far_ahead(self):
        end, power = T0 + 300 * DAY, self.power()
        self.deliver(self.rng.choice(["post", "topic"]), [(end, power, 0)])
        self.model.refused[end, power] += 1

    def clock_jump(self):
        """The clock leaps a month ahead, and an operator sets it back."""
        self.system.settle()
        order = Delivery(site="hill", received_at=0, rewind=self.now + 1)
        self.log.publish(pulses(self.config, self.now + 30 * DAY))
        self.system.settle()
        self.log.publish([Outgoing(topics.DELIVERIES, "hill", order.encode())])

    def back_up(self):
        self.work()
        backup(
            self.config, self.home / "sunvane.toml", self.home / "data", self.root / "backup.zip"
        )
        self.since_backup = []

    def restore(self):
        """The backup is put back, and what came since is sent again."""
        if self.since_backup is None:
            return
        self.system.settle()
        self.check_refusals()
        self.model.refused.clear()  # the restored log has only those that come again
        self.stop()
        shutil.rmtree(self.home / "data")
        restore(self.root / "backup.zip", self.home / "data")
        self.start()
        for way, rows in self.since_backup:
            self.deliver(way, rows)

    STEPS = {
        post: 6, topic: 4, ingest: 1, repeat: 3, edit_file: 5, upload_again: 1, weather: 2, work: 5,
        refit: 1, kill: 3, move_folder: 1, handler_error: 1, stamp_far_ahead: 1, clock_jump: 0.5,
        back_up: 1.5, restore: 1.5,
    }  # fmt: skip

    def play(self, length=16):
        for step in self.rng.choices(list(self.STEPS), list(self.STEPS.values()), k=length):
            self.done.append(step.__name__)
            step(self)
        self.check()
        self.stop()
        return self.done

    # What must hold

    def check_refusals(self):
        payloads = [json.loads(own.payload) for own in self.system.rejected(kind="input")]
        shown = {(parse_time(own["interval_end"]), own["power"]) for own in payloads}
        assert shown >= set(self.model.refused), self.done

    def check(self):
        system, last = self.system.settle(), (self.now // DAY + 1) * DAY + 6 * HOUR
        wanted = {end: power for end, (power, _) in self.model.in_effect.items()}
        past = Past(SITES["wind"], self.log.table("gateway"), self.host.archive)
        assert {end: power for end, power, _ in past.readings(0, 2**33)} == wanted, self.done
        self.check_refusals()

        system.tell_time(last)
        self.refit()  # which has the archive written
        system.settle()
        stored = self.host.archive.records(SITES["wind"])["hill"].readings.as_of(2**62, True)
        assert dict(zip(stored.time.tolist(), stored.power.tolist(), strict=True)) == wanted, (
            self.done
        )

        issued = Counter(own.issue_time for own in system.official())
        assert max(issued.values()) == 1, self.done
        assert past.forecast().issue_time // MINUTE == last // MINUTE, self.done
        table = self.host.archive.read("official", "hill").to_pandas()
        assert not table.duplicated(["issue_time", "valid_time"]).any(), self.done
