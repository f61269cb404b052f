"""What two simulated sites take on disk once retention has set in, beside the release a5c1041."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

import pytest

from fleet.deployment import environment
from support.release import RELEASES, ROOT, unpack

# The longest retention is 40 days, so nothing should grow between these two.
SETTLED, DAYS = 45, 55
SETUPS = {
    "light": {"preset": "light"},
    "market": {"preset": "light", "market": {"de": {"timezone": "Europe/Berlin"}}},
    "full": {"preset": "full"},
}


def _days(tree: Path, setup: str) -> list[dict[str, float]]:
    script = Path(__file__).with_name("storage_side.py")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", script, folder, str(DAYS), json.dumps(SETUPS[setup])]
        lines = subprocess.check_output(command, env=environment(tree))
    return list(map(json.loads, lines.splitlines()))


def _figures(days: list[dict[str, float]]) -> list[float]:
    settled, last = days[SETTLED - 1], days[-1]
    return [
        (last["archive"] - days[0]["archive"]) / (DAYS - 1) / 1e6,  # without the loaded history
        settled["log"] / 1e6,
        last["log"] / 1e6,
        mean(day["cpu"] for day in days[SETTLED:]),
    ]


def storage(setup: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as released, ThreadPoolExecutor() as threads:
        try:
            trees = unpack(RELEASES["0.1.0"], Path(released)), ROOT
        except pytest.skip.Exception as skipped:
            yield f"Not run: {skipped.msg}"
            return
        before, now = map(_figures, threads.map(_days, trees, [setup] * 2))
    rows = (
        ("Archive, MB for a site-day", 0.08),
        (f"Log and state, MB for a site, day {SETTLED}", 6),
        (f"Log and state, MB for a site, day {DAYS}", 6),
        ("CPU without fits, s for a site-day", None),
    )
    yield "| | a5c1041 | Now | Ratio | Target |"
    yield "|---|---|---|---|---|"
    for (name, target), old, new in zip(rows, before, now, strict=True):
        verdict = (
            f"{target}: {'met' if new <= target else 'MISSED'}"
            if target and setup == "light"
            else ""
        )
        yield f"| {name} | {old:.3g} | {new:.3g} | {new / old:.2f} | {verdict} |"
