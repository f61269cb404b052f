"""A program that was written against a release keeps working."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from support.release import ROOT, run_with


def test_nothing_of_the_public_surface_has_gone_or_become_required(release):
    old, new = ({*json.loads(run_with(tree, "surface.py"))} for tree in (release, ROOT))
    assert len(old) > 1000
    needs = {fact for fact in old | new if fact.startswith("needs ")}
    assert old - needs - new == set()
    # What is newly required must belong to something new: a command, a route, a table or a function.
    owners = {
        fact.removeprefix("needs ").replace("(", " ").replace(".", " ").rpartition(" ")[0]
        for fact in needs - old
    }
    known = {fact.replace("(", " ").replace(".", " ").rpartition(" ")[0] for fact in old}
    assert {owner.removesuffix(" argument") for owner in owners} & known == set()


@pytest.mark.slow
def test_a_releases_own_user_programs_pass_on_this_code(release, tmp_path):
    """Its tests that use Sunvane only from outside: by commands, routes, the client and the scores."""
    programs = [
        "system/test_api.py",
        "commands/test_getting_started.py",
        "commands/test_score.py",
        "library/test_scores.py",
        "library/test_protocol_scores.py",
    ]
    # They make their data with test helpers and with three modules that were never public.
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    shutil.copytree(release / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name in programs:
        text = (release / "tests" / name).read_text()
        moved = re.sub(r"from sunvane\.(site|times|errors) ", r"from sunvane.core.\1 ", text)
        (tmp_path / "tests" / name).write_text(moved)
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-m", "not slow and not kafka"]
    done = subprocess.run(
        [*command, *(f"tests/{name}" for name in programs)],
        cwd=tmp_path,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join(str(ROOT / part) for part in ("shared", "services"))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-5000:]
