"""Runs simulated days through every service, with whichever release is on the path.

Prints each day's bytes on disk and CPU seconds as a line of JSON. `storage.py` starts it.
"""

import json
import sys
import time
from pathlib import Path
from unittest.mock import patch

import sunvane
from sunvane.config import Config
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.demo.feed import Feed
from sunvane_services.hosting.host import Host
from support.fleet import SOLAR, T0, WIND

HOUR, DAY = 3600, 86400


def main(folder: Path, days: int, tables: dict) -> None:
    config = Config.model_validate(
        {"site": [WIND, SOLAR], "nwp": {"gfs": {"delay": "4h"}}, **tables}
    )
    feed, log = Feed(config), SqliteLog(folder / "log.sqlite")
    host = Host(config, log, folder, "data")
    if (Path(sunvane.__file__).parent / "intake").is_dir():  # 0.1.0
        from sunvane.intake.deliveries import pulses

        publish = host.publish_patiently
    else:
        from sunvane.ingest.pulses import pulses

        publish = host.publish_with_retry
    # Retention goes by the time at which the log got a message.
    with patch("time.time", lambda: T0):
        publish(feed.between(T0 - 30 * DAY, T0, load="soak"))
    for day in range(T0, T0 + days * DAY, DAY):
        began = time.process_time()
        for now in range(day, day + DAY, HOUR):
            with patch("time.time", lambda now=now: now):
                log.publish([*feed.between(now, now + HOUR), *pulses(config, now + HOUR)])
                while any([runner.step() for runner in host.runners]):  # noqa: C419
                    pass
            log.trim(config.streams.retention, now)
        used = time.process_time() - began
        log.db.query("PRAGMA wal_checkpoint(TRUNCATE)")
        files = (folder / "archive").rglob("*.parquet")
        archive = sum(512 * file.stat().st_blocks for file in files)
        sizes = {"log": (folder / "log.sqlite").stat().st_size, "archive": archive, "cpu": used}
        print(json.dumps({name: n / len(config.site) for name, n in sizes.items()}), flush=True)
    assert not any(log.read("rejected"))
    host.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3]))
