"""An earlier release, unpacked from git's history, to run beside this one."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
RELEASES = {"0.1.0": "a5c10413c335d82d805563faa7aca76c8764de93"}


def unpack(commit, folder):
    done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip(f"git does not have the released commit {commit[:7]}; clone the whole history")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as packed:
        packed.extractall(folder, filter="data")
    return folder


def run_with(tree, script, *arguments):
    """A script of `tests/release`, with the source and the test helpers of `tree`. Returns its output."""
    paths = os.pathsep.join(str(tree / part) for part in ("shared", "services", "tests"))
    done = subprocess.run(
        [sys.executable, ROOT / "tests/release" / script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths, "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
