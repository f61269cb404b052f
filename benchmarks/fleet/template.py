"""Four sites that a release has really trained and run, and a fleet made of copies of their state.

A copy has an id and a place of its own, and loads its own models into memory.
"""

import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import orjson
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fleet import sites
from fleet.deployment import environment
from kafka import KafkaProducer
from sunvane.messages import topics
from sunvane.streams.compression import row_of
from sunvane.streams.database import Database, DatabaseRows
from sunvane.streams.kafka.cluster import Cluster
from sunvane.streams.log import Changes


class Age(NamedTuple):
    history_days: int  # that the models are fitted on
    state_days: int
    lived: bool  # with four runs a day and hourly forecasts; or else sent at once, with daily runs


AGES = {"light": Age(45, 4, lived=False), "full": Age(365, 35, lived=True)}


class Template(NamedTuple):
    tree: Path
    folder: Path

    def make(self, preset: str, end: int) -> None:
        self.folder.mkdir(parents=True)
        path = sites.write_config(self.folder / "sunvane.toml", sites.COPIED, preset, {})
        script = Path(__file__).with_name("template_side.py")
        command = [sys.executable, "-P", script, path, *map(str, (end, *AGES[preset]))]
        subprocess.run(command, env=environment(self.tree), check=True)

    def _rows(self) -> Iterator[tuple[str, str, str, bytes]]:
        with closing(Database(self.folder / "log.sqlite")) as db:
            rows = db.query("SELECT owner, key, name, value FROM state WHERE key != ''")
        for group, key, name, stored in rows:
            value = row_of(stored)
            if name == "inbox":  # so that a copy's id causes no refit, and its calendar starts anew
                inbox = orjson.loads(value[1:])
                inbox["setup"], inbox["schedule"]["next_tick"] = "", None
                value = value[:1] + orjson.dumps(inbox)
            yield group, key, name, value

    def _copies(self, count: int) -> Iterator[tuple[str, Changes]]:
        """Each group's rows, for one copy after the other."""
        rows, old = list(self._rows()), sites.prefix(0)
        for new in map(sites.prefix, range(count // sites.COPIED)):
            groups: dict[str, dict[str, dict[str, bytes]]] = defaultdict(lambda: defaultdict(dict))
            for group, key, name, value in rows:
                renamed = value.replace(old.encode(), new.encode())
                groups[group][key.replace(old, new)][name.replace(old, new)] = renamed
            yield from groups.items()

    def copy_archive(self, count: int, data: Path) -> None:
        """The readings and weather, which a refit needs."""
        archive, old = self.folder / "archive", sites.prefix(0)
        for file in (*archive.glob("readings/*/*"), *archive.glob("nwp/*/*")):
            table, name = pq.read_table(file), str(file.relative_to(self.folder))
            place, ids = table.column_names.index("site"), table["site"]
            for new in map(sites.prefix, range(count // sites.COPIED)):
                (copy := data / name.replace(old, new)).parent.mkdir(parents=True, exist_ok=True)
                renamed = pc.replace_substring(ids, old, new)
                pq.write_table(table.set_column(place, table.field(place), renamed), copy)
        shutil.copy(archive / "archive.json", data / "archive")

    def copy_to_folder(self, count: int, data: Path) -> None:
        shutil.copytree(self.folder / "models", data / "models")
        with closing(Database(shutil.copy(self.folder / "log.sqlite", data))) as db:
            db.query("PRAGMA journal_mode = OFF")  # Sunvane sets its own
            compress = db.query("PRAGMA user_version")[0][0] > 1
            with db.transaction():
                for group, changes in self._copies(count):
                    DatabaseRows(db, group, compress).write(changes)
            db.query("PRAGMA journal_mode = WAL")

    def copy_to_kafka(self, count: int, data: Path, cluster: Cluster) -> None:
        shutil.copytree(self.folder / "models", data / "models")
        options = {"compression_type": "zstd", "batch_size": 256 << 10, "linger_ms": 200}
        with closing(KafkaProducer(**cluster.options, **options)) as producer:
            sent = []
            for group, changes in self._copies(count):
                topic = cluster.name(topics.STATE + group)
                sent += [
                    producer.send(topic, value, f"{key}\0{name}".encode(), None, partition)
                    for key, rows in changes.items()
                    for partition in [cluster.partition(key)]
                    for name, value in rows.items()
                ]
                if len(sent) > 20_000:
                    _await_all(producer, sent)
            _await_all(producer, sent)


def _await_all(producer: KafkaProducer, sent: list) -> None:
    producer.flush()
    while sent:
        sent.pop().get(0)
