"""Input in the order that it became available."""

from collections.abc import Iterable
from typing import NamedTuple

from sunvane.messages import (
    RawAvailability,
    RawRun,
)
from sunvane.messages.deliveries import Sample

# The order of things that happen at the same time.
LIMIT, READING, REFIT, WEATHER, RUN_TICK, SCHEDULED_TICK, PULSE = range(7)


class Arrival(NamedTuple):
    time: int
    phase: int
    of: str
    item: Sample | RawRun | RawAvailability


def arrivals(
    samples: dict[str, list[Sample]], runs: list[RawRun], limits: Iterable[RawAvailability] = ()
) -> list[Arrival]:
    """Input in the order that they became available."""
    found = [
        Arrival(s.available_at, READING, of, s) for of, listed in samples.items() for s in listed
    ]
    found += [Arrival(run.available_at or run.issue_time, WEATHER, run.site, run) for run in runs]
    found += [Arrival(e.available_at or e.start, LIMIT, e.site, e) for e in limits]
    return sorted(found, key=lambda arrival: arrival[:3])
