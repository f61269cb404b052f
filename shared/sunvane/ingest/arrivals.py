"""Input in the order that it became available."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from sunvane.messages import RawAvailability, RawRun
from sunvane.messages.deliveries import Outage, Sample


class Phase(IntEnum):
    """The order of events that have the same time."""

    LIMIT = 0
    READING = 1
    REFIT = 2
    WEATHER = 3
    RUN_TICK = 4
    SCHEDULED_TICK = 5
    PULSE = 6


class Arrival(NamedTuple):
    time: int
    phase: Phase
    of: str  # the site that it is about
    item: Sample | RawRun | RawAvailability | Outage


class Moment(NamedTuple):
    """The arrivals that share a time and a phase. Nothing is scheduled between them."""

    time: int
    phase: Phase
    arrivals: list[Arrival]


def _known_at(entry: RawAvailability | Outage) -> int:
    return entry.available_at if isinstance(entry, Outage) else entry.available_at or entry.start


def arrivals(
    samples: dict[str, list[Sample]],
    runs: list[RawRun],
    limits: Iterable[RawAvailability | Outage] = (),
) -> list[Arrival]:
    unordered = [
        *(Arrival(s.available_at, Phase.READING, of, s) for of in samples for s in samples[of]),
        *(Arrival(r.available_at or r.issue_time, Phase.WEATHER, r.site, r) for r in runs),
        *(Arrival(_known_at(e), Phase.LIMIT, e.site, e) for e in limits),
    ]
    return sorted(unordered, key=attrgetter("time", "phase", "of"))


def all_at(time: int, ordered: Iterable[Arrival]) -> list[Arrival]:
    """The same arrivals, as if they had come at one time."""
    received = [Arrival(time, phase, of, item) for _, phase, of, item in ordered]
    return sorted(received, key=attrgetter("phase", "of"))


def moments(ordered: Iterable[Arrival]) -> Iterator[Moment]:
    groups = groupby(ordered, key=attrgetter("time", "phase"))
    return (Moment(time, phase, list(group)) for (time, phase), group in groups)
