"""Timing, and the row that each benchmark gives."""

import shutil
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

_KNOWN_AS = {"mvn": "Maven (mvn)"}


class Row(NamedTuple):
    work: str
    beside: str
    result: str
    target: str
    met: bool


class NotRunError(Exception):
    """This machine lacks something that a benchmark needs. The text says what."""


def require(*programs: str) -> None:
    if missing := [_KNOWN_AS.get(name, name) for name in programs if not shutil.which(name)]:
        raise NotRunError(f"it needs {' and '.join(missing)} on the PATH")


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turns(*works: Callable[[], object], rounds: int) -> list[float]:
    """The median time of each. They take turns, so that a busy moment slows them alike."""
    for work in works:
        work()
    return list(
        map(median, zip(*([seconds(w) for w in works] for _ in range(rounds)), strict=True))
    )
