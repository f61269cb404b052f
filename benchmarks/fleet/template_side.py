"""Brings a few sites to the state that a fleet is copied from, with whichever release is on the path.

`template.py` starts it. It leaves `log.sqlite` and the models in the configuration's folder.
"""

import sys
from pathlib import Path

from sunvane.config import load_config
from sunvane.streams.log import Outgoing
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.demo.feed import Feed
from support.fleet import readings, runs
from support.system import System

HOUR, DAY = 3600, 86400
MANIFESTS, REJECTED = "internal.manifests", "rejected"


def _settle(system: System) -> None:
    while any([runner.step() for runner in system.host.runners]):  # noqa: C419
        pass
    assert not any(runner.trouble for runner in system.host.runners)


def main(path: Path, end: int, history_days: int, state_days: int, lived: bool) -> None:
    config, folder = load_config(path), path.parent
    feed, start = Feed(config), end - state_days * DAY
    log = SqliteLog(folder / ("log.sqlite" if lived else "history.sqlite"))
    system = System(config, log, folder)
    log.publish(feed.between(start - history_days * DAY, start, load="history"))
    _settle(system)
    if lived:
        for now in range(start, end, 6 * HOUR):
            log.publish(feed.between(now, now + 6 * HOUR))
            _settle(system)
    else:
        fits = [Outgoing(fit.topic, fit.key, fit.value) for fit in log.read(MANIFESTS)]
        (log := SqliteLog(folder / "log.sqlite")).publish(fits)
        _settle(system := System(config, log, folder, clock="wall"))
        for route, rows_of in (("readings", readings), ("nwp", runs)):
            rows = [row for site in config.site for row in rows_of(site, start, end)]
            system.http.post(f"/api/v1/{route}", json=rows).raise_for_status()
        _settle(system)
    assert not any(log.read(REJECTED))
    log.db.query("PRAGMA wal_checkpoint(TRUNCATE)")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:5]), sys.argv[5] == "True")
