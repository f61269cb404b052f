"""Run with a release's own code: prints what it says to each store of a data folder."""

import json
import sqlite3
import sys
from pathlib import Path

from sunvane.archive import Archive

from sunvane.streams.service import State
from sunvane.streams.sqlite import SqliteLog

data = Path(sys.argv[1])


def state():
    """A short row is not compressed, and so is just as it would be on Kafka."""
    sql = "SELECT value FROM state WHERE owner = 'gateway' AND key = 'hill' AND name = 'events'"
    [row] = sqlite3.connect(data / "log.sqlite").execute(sql).fetchone()
    State("hill", None, {"events": row}).get("events")


said = {}
for name, use in {
    "log": lambda: SqliteLog(data / "log.sqlite"),
    "archive": lambda: Archive(str(data / "archive")).register([]),
    "state": state,
}.items():
    try:
        use()
        said[name] = "opened"
    except Exception as error:
        said[name] = str(error)
print(json.dumps(said))
