"""Prints the fleet's figures in docs/performance.md, beside those of the release a5c1041."""

import argparse
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fleet import load, sites
from fleet.cpu import cpu
from fleet.soak import soak
from fleet.storage import storage
from fleet.template import Template
from sunvane.core.processes import collect_less, one_thread
from sunvane.core.times import HOUR
from support.release import RELEASES, ROOT, unpack

USUAL = [
    "light-1000-embedded",
    "light-10000-embedded",
    "light-10000-kafka",
    "full-1000-embedded",
    "light-storage",
    "light-cpu",
    "full-cpu",
]
_FORMS = r"(light|full)-([1-9]\d*-(embedded|kafka)|soak|cpu)|(light|market|full)-storage"


def _under_load(trial: str, folder: Path, end: int) -> Iterator[str]:
    preset, count, log = trial.split("-")
    if log == "kafka" and not all(map(shutil.which, ("mvn", "java", "openssl"))):
        yield "Not run: it needs Maven (mvn), java and openssl on the PATH"
        return
    try:
        released = unpack(RELEASES["0.1.0"], folder / "release")
    except pytest.skip.Exception as skipped:
        yield f"Not run: {skipped.msg}"
        return
    templates = [
        Template(tree, folder / preset / str(n)) for n, tree in enumerate((released, ROOT))
    ]
    if not (folder / preset).exists():
        with ThreadPoolExecutor() as threads:
            list(threads.map(lambda template: template.make(preset, end), templates))
    yield f"Simulated sites, as copies of {sites.COPIED} that each release has trained and run.\n"
    figures = [load.measure(each, int(count), preset, log == "kafka", end) for each in templates]
    yield from load.table(trial, *figures)


def _trial(name: str) -> str:
    if not re.fullmatch(_FORMS, name):
        raise argparse.ArgumentTypeError(f"there is no trial {name}; see --help")
    if (count := name.split("-")[1]).isdigit() and int(count) % sites.COPIED:
        raise argparse.ArgumentTypeError(f"{count} sites are no multiple of {sites.COPIED}")
    return name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    forms = "PRESET-SITES-embedded, PRESET-SITES-kafka, PRESET-cpu|soak|storage, market-storage"
    shown = f"of the forms {forms}; by default {' '.join(USUAL)}"
    parser.add_argument("trials", nargs="*", default=USUAL, type=_trial, help=shown)
    trials = parser.parse_args().trials
    one_thread()
    # This process times requests, and must add no pauses of its own.
    collect_less()
    sys.setswitchinterval(0.0005)
    end = int(time.time()) // HOUR * HOUR - 6 * HOUR  # leaves room for the runs that are timed
    with tempfile.TemporaryDirectory() as folder:
        for trial in trials:
            print(f"\n{trial}", flush=True)
            preset, kind, *_ = trial.split("-")
            others = {"cpu": cpu, "soak": soak, "storage": storage}
            lines = (
                others[kind](preset) if kind in others else _under_load(trial, Path(folder), end)
            )
            for line in lines:
                print(line, flush=True)


if __name__ == "__main__":
    main()
