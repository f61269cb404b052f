"""A fleet's coming warnings, outages and set points, by start and by hour."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from sunvane.core.arrays import Mask
from sunvane.core.site import Site, digits_for
from sunvane.core.times import HORIZON, HOUR
from sunvane.messages.control_room import EventKind, Lane
from sunvane_services.gateway.outlook import limits_after

_KINDS: tuple[EventKind, ...] = get_args(EventKind)
_HOURS = HORIZON // HOUR + 1  # from the start of the hour now running


class Event(NamedTuple):
    start: int
    end: int
    number: int  # of its site
    kind: str
    power: float
    probability: float | None = None
    validated: bool = True


def _events_of(number: int, site: Site, status: dict[str, Any], now: int) -> Iterator[Event]:
    for span in limits_after(status, now):
        yield Event(span.start, span.end, number, span.kind, span.power)
    for name, start, end, probability, size, validated in status.get("warnings", ()):
        if end > now:
            kind = name if name != "ramp" else "ramp-up" if size > 0 else "ramp-down"
            power = round(size * site.capacity, digits_for(site.capacity))
            yield Event(start, end, number, kind, power, probability, validated)


class Events:
    """Takes each site with its status row and its time. Sites are then named by their place in that list."""

    def __init__(self, sites: Sequence[tuple[Site, dict[str, Any], int]], now: int) -> None:
        self.start = now - now % HOUR
        self._events = sorted(
            (event for number, site in enumerate(sites) for event in _events_of(number, *site)),
            key=lambda event: event[:4],
        )
        self._numbers = np.array([event.number for event in self._events], dtype=int)
        self._kinds = np.array([event.kind for event in self._events], dtype=str)
        self._during: dict[str, Mask] = {
            kind: np.zeros((len(sites), _HOURS), dtype=bool) for kind in _KINDS
        }
        for event in self._events:
            first, after = (event.start - self.start) // HOUR, -((self.start - event.end) // HOUR)
            self._during[event.kind][event.number, max(first, 0) : max(after, 0)] = True

    def lanes(self, numbers: Sequence[int]) -> list[Lane]:
        chosen = np.isin(self._numbers, numbers)
        return [
            Lane(kind=kind, sites=len(sites), by_hour=self._during[kind][sites].sum(0).tolist())
            for kind in _KINDS
            if len(sites := np.unique(self._numbers[chosen & (self._kinds == kind)]))
        ]

    def of(self, numbers: Sequence[int], kind: str | None) -> list[Event]:
        chosen = np.isin(self._numbers, numbers) & (self._kinds == kind if kind else True)
        return [self._events[row] for row in np.flatnonzero(chosen).tolist()]
