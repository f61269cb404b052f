"""Run with a release's own code: fills every store, and prints what its API then shows.

It stops with some readings still in the log, as a real stop may.
"""

import json
import sys
import threading
from pathlib import Path

from sunvane.times import DAY, HOUR, iso

import sunvane
from sunvane.config import load_config
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.kafka.admin import create_topics
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.connectors import Outlet
from sunvane_services.connectors.folders import Watcher
from sunvane_services.hosting.host import groups_with_state
from support.fleet import SOLAR, T0, WIND, readings, run, write_project
from support.system import System

folder, more = Path(sys.argv[1]), json.loads(sys.argv[2])
tables = {
    "forecast": {"models": ["persistence", "peen", "qr", "anen", "blend"], "every": "6h"},
    "model.blend": {"effort": 0.1},
    "training": {"refit": "never"},
    "verification": {"vendors": ["acme"]},
    "meter.scada": {"site": "hill", "watch": "incoming"},
    "market.de": {"timezone": "Europe/Berlin"},
    "portfolio": [{"id": "all", "sites": ["hill", "field"]}],
}
sites = [{**WIND, "neighbours": ["field"]}, SOLAR]
config = load_config(write_project(folder, sites, T0 - 40 * DAY, T0, **tables, **more))
if more:
    create_topics((log := KafkaLog(config)).cluster, groups_with_state(config))
else:
    log = SqliteLog(folder / "data/log.sqlite")
system = System(config, log, folder / "data").load()
hill, field = config.site

entry = {"site": "hill", "start": iso(T0 + 3 * DAY), "end": iso(T0 + 5 * DAY), "set_point": 4}
system.post("availability", {**entry, "available_at": iso(T0)})
offer = {"site": "hill", "issue_time": iso(T0), "valid_time": [iso(T0 + 5 * HOUR)], "mean": [5]}
system.post("forecasts", offer)
(folder / "incoming").mkdir()
watcher = Watcher(
    Outlet(config, "data", system.host.archive.folder, log.publish, threading.Event(), bool),
    "readings",
)
lines = ["site,interval_end,power\n"]
for day in range(T0, T0 + 2 * DAY, DAY):
    system.post("nwp", [run(site, day) for site in config.site])
    system.http.post("/api/v1/readings", json=readings(field, day, day + DAY))
    lines += [f"hill,{r['interval_end']},{r['power']}\n" for r in readings(hill, day, day + DAY)]
    (folder / "incoming/log.csv").write_text("".join(lines))
    for now in (day, day + 100):
        watcher.look(now)
system.post(
    "readings", {"site": "hill", "interval_end": iso(T0 + HOUR), "power": 1.5, "revision": 5}
)
system.post("readings", {"site": "hill", "interval_end": "never", "power": 1})
change = {
    "day": "2025-05-03",
    "who": "desk",
    "why": "test",
    "valid_time": [iso(T0 + 2 * DAY + 9 * HOUR)],
    "power": [1],
}
system.await_view().http.post("/api/v1/sites/all/overrides", json=change)
system.settle().await_view()

paths = [
    f"sites/{site}/{route}"
    for site in config.subjects
    for route in (
        "forecast",
        "forecasts",
        "day-ahead",
        "scores",
        "alerts",
        "models",
        f"readings?from={iso(T0 - 40 * DAY)}",
    )
]
paths += [f"sites/hill/forecasts?model={model}" for model in ("acme", "qr", "anen")]
shown = {path: system.http.get(f"/api/v1/{path}").json() for path in paths}
rows = [row for site in config.site for row in readings(site, T0 + 2 * DAY, T0 + 2 * DAY + HOUR)]
system.http.post("/api/v1/readings", json=rows)
log.close()
print(json.dumps({"source": sunvane.__file__, "shown": shown}))
