"""One side of the comparison in `folders.py`. It runs on the source that PYTHONPATH names.

It reads the old files, and then answers each line of input with the CPU seconds of a minute's looks.
"""

import sys
import threading
import time
from itertools import count
from pathlib import Path

from sunvane.config import Config
from sunvane_services.connectors.folders import Watcher
from sunvane_services.connectors.outlet import Folder, Outlet

folder, old = Path(sys.argv[1]), int(sys.argv[2])
(watched := folder / "in").mkdir()
hours, clock, sent = count(), count(), []


def arrive() -> None:
    end = time.strftime(
        "%Y-%m-%dT%H:%MZ", time.gmtime(1_200_009_600 + 3600 * (hour := next(hours)))
    )
    (watched / f"{hour}.csv").write_text(f"site,interval_end,power\nhill,{end},1\n")


def files_read_in(seconds: int) -> int:
    sent.clear()
    for _ in range(seconds):
        assert watcher.look(next(clock)) is None
    return sum(message.key == "hill" for message in sent)


site = {"id": "hill", "kind": "wind", "capacity": 2}
config = Config.model_validate({"site": [site], "meter": {"m": {"watch": str(watched)}}})
archive = Folder(str(folder / "archive"))
outlet = Outlet(config, "data", archive, sent.extend, threading.Event(), lambda: True)
watcher = Watcher(outlet, "readings")
for _ in range(old):
    arrive()
assert files_read_in(7) == old
for _ in sys.stdin:
    arrive()
    began = time.process_time()
    assert files_read_in(60) == 1
    print(time.process_time() - began, flush=True)
