"""What one refresh of the control room costs the gateway, beside listing every site with `GET /sites`.

    PYTHONPATH=tests python benchmarks/control_room.py [SITES]

The fleet is simulated: its status rows are written directly, and no forecast is made.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median

from sunvane.streams.sqlite import SqliteLog
from sunvane_services.gateway.snapshot import Snapshots
from support.prepared import prepared_config, write_rows
from support.system import System

CONTROL_ROOM = ("fleet?limit=50", "fleet/places", "fleet/alerts?limit=4", "fleet/timeline?limit=8")
DATA = ("inputs/feeds", "inputs/sites?limit=50", "inputs/refusals?limit=20")


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        config, log = prepared_config(count), SqliteLog(Path(folder, "log.sqlite"))
        http = System(config, log, Path(folder), "wall", services=("gateway",)).http
        write_rows(log, config, int(time.time()))

        def list_all() -> None:
            after = ""
            while after is not None:
                after = http.get("/api/v1/sites", params={"limit": 5000, "after": after}).json()[
                    "next"
                ]

        def refresh(routes: tuple[str, ...]) -> float:
            return cpu_seconds(
                lambda: [http.get(f"/api/v1/{r}").raise_for_status() for r in routes]
            )

        rounds = []
        for _ in range(5):
            backend = http.app.state.backend
            http.app.state.backend = replace(backend, snapshots=Snapshots())
            first, further, _, data = map(refresh, (CONTROL_ROOM, CONTROL_ROOM, DATA, DATA))
            rounds.append((cpu_seconds(list_all), first, further, data))
        log.close()
    names = ("GET /sites, every page", "control room, new snapshot", "control room", "Data page")
    medians = [median(column) for column in zip(*rounds, strict=True)]
    for name, seconds in zip(names, medians, strict=True):
        print(f"{name:28}{seconds:7.3f} CPU s{seconds / medians[0]:7.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
