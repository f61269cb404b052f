"""The CPU time of watching a local folder of old files, in which one new file arrives each minute."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import pytest

from speed.timing import NotRunError, Row, require
from support.release import RELEASES, ROOT, unpack

MINUTES = 3


def _side(stack: ExitStack, tree: Path, files: int) -> subprocess.Popen:
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    command = [
        sys.executable,
        "-P",
        Path(__file__).with_name("folders_side.py"),
        folder,
        str(files),
    ]
    source = {"PYTHONPATH": os.pathsep.join(str(tree / part) for part in ("shared", "services"))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return stack.enter_context(subprocess.Popen(command, env=os.environ | source, **pipes))


def _share_of_a_core(side: subprocess.Popen) -> float:
    print(file=side.stdin, flush=True)
    return float(side.stdout.readline()) / 60


def compare() -> Iterator[Row]:
    require("git")
    with ExitStack() as stack:
        released = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            unpack(RELEASES["0.1.0"], released)
        except pytest.skip.Exception as skipped:
            raise NotRunError(skipped.msg) from None
        trials = (released, 10_000), (ROOT, 10_000), (ROOT, 1000)
        sides = [_side(stack, tree, files) for tree, files in trials]
        minutes = [list(map(_share_of_a_core, sides)) for _ in range(MINUTES)]
    before, many, few = map(median, zip(*minutes, strict=True))
    work = "Watching a folder of 10,000 old files"
    result = f"{many / before:.3f} of its CPU time ({many:.2%} of a core, from {before:.1%})"
    yield Row(work, "a5c1041", result, "0.1", many <= 0.1 * before)
    yield Row(work, "The same with 1,000", f"{many / few:.2f}× the CPU time", "2×", many <= 2 * few)
