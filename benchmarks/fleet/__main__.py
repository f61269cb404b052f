"""Prints the fleet's figures in docs/performance.md."""

import argparse
from pathlib import Path

from fleet.load import measure
from fleet.soak import soak
from fleet.storage import storage
from sunvane.core.processes import one_thread

ALL = [
    "light-storage",
    "market-storage",
    "full-storage",
    "light-100-embedded",
    "light-1000-embedded",
    "light-100-kafka",
    "light-1000-kafka",
    "full-100-embedded",
    "light-soak",
    "full-soak",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", default=ALL, help=f"such as {', '.join(ALL)}")
    parser.add_argument(
        "--models", type=Path, default=Path(".cache/fleet"), help="where fitted models are kept"
    )
    asked = parser.parse_args()
    one_thread()
    for trial in asked.trials:
        print(f"\n{trial}", flush=True)
        preset, count, *log = trial.split("-")
        if count == "soak":
            lines = soak(preset)
        elif count == "storage":
            lines = storage(preset)
        else:
            found = measure(int(count), preset, log == ["kafka"], asked.models.resolve() / preset)
            lines = (f"| {what} | {figure} |" for what, figure in found)
        for line in lines:
            print(line, flush=True)
