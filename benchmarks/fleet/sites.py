"""The fleet's configuration and weather."""

from pathlib import Path

import orjson

from sunvane.config import Config
from support.fleet import SOLAR, WIND, run, toml

COPIED = 4  # sites in the template: two of each kind, which are each other's neighbours
_SITES_IN_A_POST = 1000


def prefix(copy: int) -> str:
    """Of the ids in one copy of the template. All are as long, since state rows hold that length."""
    return f"copy{copy:05d}-"


def write_config(path: Path, count: int, preset: str, tables: dict) -> Path:
    """Half wind and half solar, each at a place of its own and with one neighbour."""
    sites = []
    for n in range(count):
        (copy, place), kind = divmod(n, COPIED), (WIND, SOLAR)[n % 2]
        ids = {"id": f"{prefix(copy)}{place}", "neighbours": [f"{prefix(copy)}{place ^ 2}"]}
        sites.append({**kind, **ids, "latitude": kind["latitude"] + n / 20_000})
    usual = {"nwp.gfs": {"every": "1d", "delay": "4h"}, "training": {"refit": "never"}}
    path.write_text(
        f'simulated = true\npreset = "{preset}"\n' + toml({**usual, **tables, "site": sites})
    )
    return path


def run_bodies(config: Config, issue: int) -> list[bytes]:
    """One weather run for every site, as POSTs take it."""
    template = orjson.dumps([run(site, issue) for site in config.site[:COPIED]])[1:-1]
    copies = [
        template.replace(prefix(0).encode(), prefix(copy).encode())
        for copy in range(len(config.site) // COPIED)
    ]
    size = _SITES_IN_A_POST // COPIED
    return [b"[%s]" % b",".join(copies[n : n + size]) for n in range(0, len(copies), size)]
