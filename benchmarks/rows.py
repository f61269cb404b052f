"""Plays random sequences of input and mishaps, and counts those that lose or double anything."""

import argparse
import logging
import sys
import tempfile
import traceback
from collections import Counter

from sunvane.core.processes import cores, pool
from support.sequences import Sequence


def play(seed):
    logging.disable()  # the mishaps are logged, as they should be
    with tempfile.TemporaryDirectory() as folder:
        try:
            return Sequence(seed, folder).play(), None
        except Exception:
            return [], f"seed {seed}: {traceback.format_exc(-2)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="seed; the tests use those below")
    parser.add_argument("--count", type=int, default=1000)
    asked = parser.parse_args()
    with pool(cores()) as workers:
        played = list(workers.map(play, range(asked.first, asked.first + asked.count), chunksize=5))
    failures = [failure for _, failure in played if failure]
    steps = Counter(step for done, _ in played for step in done)
    print(
        *failures, ", ".join(f"{count:,} {step}" for step, count in steps.most_common()), sep="\n"
    )
    print(f"{len(failures)} of {len(played):,} sequences lost or doubled something")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
