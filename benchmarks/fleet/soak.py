"""Ninety simulated days of two sites, through every service on the embedded log."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

from fleet.deployment import memory, size
from sunvane.config import Config
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.pulses import pulses
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.demo.feed import Feed
from sunvane_services.hosting.host import Host
from support.fleet import SOLAR, T0, WIND

_SHOWN = (15, 45, 60, 75, 90)


def soak(preset: str) -> Iterator[str]:
    config = Config.model_validate(
        {"preset": preset, "site": [WIND, SOLAR], "nwp": {"gfs": {"delay": "4h"}}}
    )
    feed, count = Feed(config), len(config.site)
    yield "| Day | Memory, MB | Models, MB a site | CPU, s a site-day | Series a site |"
    yield "|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log = SqliteLog(folder / "log.sqlite")
        host = Host(config, log, folder, "data")
        host.publish_with_retry(feed.between(T0 - 30 * DAY, T0, load="soak"))
        for day in range(1, 91):
            began = time.process_time()
            for now in range(T0 + (day - 1) * DAY, T0 + day * DAY, HOUR):
                # Retention goes by the time at which the log got a message.
                with patch("time.time", lambda now=now: now):
                    log.publish([*feed.between(now, now + HOUR), *pulses(config, now + HOUR)])
                    while any([runner.step() for runner in host.runners]):  # noqa: C419
                        pass
                log.trim(config.streams.retention, now)
            if day in _SHOWN:
                used = time.process_time() - began
                series = sum(1 for runner in host.runners for _ in runner.gauges(config.sites))
                cells = [
                    day,
                    round(memory(os.getpid(), children=False) / 1e6),
                    f"{size(folder / 'models') / count / 1e6:.1f}",
                    f"{used / count:.1f}",
                    series // count,
                ]
                yield f"| {' | '.join(map(str, cells))} |"
        host.stop()
