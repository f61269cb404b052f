"""Schedules of available capacity and set points, and what they let a plant deliver."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import DAY, MINUTE, iso
from sunvane.messages import Limit

P = TypeVar("P", float, Floats)
MAX_SPAN = 400 * DAY
MAX_IN_DAY = 1500
LOOK_BACK = DAY  # a tick carries so much of the past schedule, to tell announced stops from others
MIN_AVAILABLE_SHARE = (
    0.5  # with less of the plant in service, a reading says too little of the whole
)
_SET_POINT_SHARE, _SET_POINT_MARGIN = 0.95, 0.01  # assumed; shares of set point and of capacity


class AvailabilitySchedule:
    """One site's entries. Each is filed under every day that it touches."""

    def __init__(self, load: Callable[[int], list[Limit]] = lambda day: []) -> None:
        self._load = load
        self.days: dict[int, dict[tuple[int, str], Limit]] = {}
        self.changed: set[int] = set()

    def _day(self, day: int) -> dict[tuple[int, str], Limit]:
        if day not in self.days:
            self.days[day] = {(limit.start, limit.id): limit for limit in self._load(day)}
        return self.days[day]

    def add(self, limit: Limit) -> int | None:
        """File an entry. Returns where the change ends, or None for a repeat or an older revision."""
        key = limit.start, limit.id
        first = self._day(limit.start - limit.start % DAY)
        earlier = first.get(key)
        if earlier and (limit == earlier or limit.revision < earlier.revision):
            return None
        if earlier and limit.revision == earlier.revision:
            raise InputError(
                f"the entry that starts {iso(limit.start)} is already known with other values; "
                "send a higher revision to replace it, or another id to add to it"
            )
        end = max(limit.end, earlier.end if earlier else 0)
        days = range(limit.start - limit.start % DAY, end, DAY)
        if not earlier and any(len(self._day(day)) >= MAX_IN_DAY for day in days):
            raise InputError(f"more than the limit of {MAX_IN_DAY} entries in a day")
        for day in days:
            self._day(day)[key] = limit
        self.changed.update(days)
        return end

    def between(self, after: int, until: int) -> list[Limit]:
        overlapping = {
            key: limit
            for day in range(after - after % DAY, until, DAY)
            for key, limit in self._day(day).items()
            # An entry that was cut short stays filed, as it then was, under days that it has left.
            if limit.start < until and limit.end > max(after, day)
        }
        return [overlapping[key] for key in sorted(overlapping)]


def by_minute(site: Site, limits: Iterable[Limit], ends: Ints) -> tuple[Floats, Floats]:
    """The share of the plant that is available, and the set point, in each minute of each step."""
    middles = ends[:, None] - np.arange(MINUTE // 2, site.step, MINUTE)
    share, set_point = np.ones(middles.shape), np.full(middles.shape, np.inf)
    for limit in limits:
        during = (middles > limit.start) & (middles <= limit.end)
        if limit.available_capacity is not None:
            share[during] = np.minimum(share[during], limit.available_capacity / site.capacity)
        if limit.set_point is not None:
            set_point[during] = np.minimum(set_point[during], limit.set_point)
    return share, set_point


def at_set_point(site: Site, power: P, set_point: P) -> "bool | Mask":
    return power >= _SET_POINT_SHARE * set_point - _SET_POINT_MARGIN * site.capacity


def explained(site: Site, limits: Iterable[Limit], ends: Ints, power: Floats) -> Mask:
    """The readings that the schedule accounts for, as an outage or a curtailment."""
    shares, set_points = by_minute(site, limits, ends)
    share = shares.mean(axis=1)
    capped = at_set_point(site, power * share, set_points.min(axis=1))
    return np.asarray((share < MIN_AVAILABLE_SHARE) | capped)


def delivered(
    site: Site, limits: Iterable[Limit], ends: Ints, mean: Floats, quantiles: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """The mean and quantiles of what reaches the grid, from those of available power."""
    share, set_point = by_minute(site, limits, ends)
    points = quantiles if len(levels) else mean[:, None]
    capped = np.minimum(points[:, None, :] * share[:, :, None], set_point[:, :, None]).mean(axis=1)
    weights = np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])
    lost = (points * share.mean(axis=1, keepdims=True) - capped) @ weights
    highest = np.minimum(mean[:, None] * share, set_point).mean(axis=1)
    lowest = np.minimum(capped[:, 0], highest)
    return np.clip(mean * share.mean(axis=1) - lost, lowest, highest), capped[:, : len(levels)]
