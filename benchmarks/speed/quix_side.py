"""Runs in Quix Streams' own environment: drops each site's repeated readings, exactly once.

It prints the seconds from the first reading to the last, so its start and its last commit are free.
"""

import gc
import sys
import tempfile
import time

from quixstreams import Application


def is_new(reading, state):
    times.append(time.perf_counter())
    if new := reading["interval_end"] > state.get("newest", ""):
        state.set("newest", reading["interval_end"])
    return new


if __name__ == "__main__":
    servers, source, count = sys.argv[1:]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        app = Application(
            servers,
            consumer_group="quix",
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            state_dir=folder,
            loglevel="ERROR",
        )
        app.dataframe(app.topic(source)).filter(is_new, stateful=True).to_topic(app.topic("quix"))
        gc.freeze()  # the same setting as the other sides have
        gc.set_threshold(50_000, 20, 20)
        app.run(count=int(count), timeout=60, collect=False)
    assert len(times) == int(count)
    print(times[-1] - times[0])
