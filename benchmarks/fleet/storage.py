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


class NoReleaseError(Exception):
    """Git lacks the release to compare with."""


def _days(tree: Path, tables: dict, days: int) -> list[dict[str, float]]:
    script = Path(__file__).with_name("storage_side.py")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", script, folder, str(days), json.dumps(tables)]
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


def both_releases(tables: dict, days: int) -> list[list[dict[str, float]]]:
    """Each day's figures, at a5c1041 and now."""
    with tempfile.TemporaryDirectory() as released, ThreadPoolExecutor() as threads:
        try:
            trees = unpack(RELEASES["0.1.0"], Path(released)), ROOT
        except pytest.skip.Exception as skipped:
            raise NoReleaseError(skipped.msg) from None
        return list(threads.map(lambda tree: _days(tree, tables, days), trees))


def storage(setup: str) -> Iterator[str]:
    try:
        before, now = map(_figures, both_releases(SETUPS[setup], DAYS))
    except NoReleaseError as reason:
        yield f"Not run: {reason}"
        return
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
