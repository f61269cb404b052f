"""From the outage messages of a plant's units to the limits of the whole plant."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Floats
from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS, Site, digits_for
from sunvane.core.times import DAY, iso
from sunvane.ingest.validation import CLOCK_SKEW, Refusal, Validator, payload_of
from sunvane.messages import Limit
from sunvane.messages.deliveries import Outage
from sunvane.messages.state import State
from sunvane.models.availability import MAX_SPAN, AvailabilitySchedule
from sunvane.readers.outages import OutageMessage, Period, PlacedMessage

ENTRY_ID = "outage-messages"  # of the availability entries that they lead to
MAX_KEPT = 5000  # messages of one site
_MONTH = 30 * DAY
_WHOLE_PLANT = 0.9  # a unit with this share of the site's capacity is taken to be the site
_ROUNDING = 1.1  # by which a published capacity may exceed the configured one


def take_outages(validator: Validator, messages: Iterable[PlacedMessage], origin: str) -> None:
    for place, message, original in messages:
        site = None
        try:
            if isinstance(message, InputError):
                raise message
            site = _site_of(validator.config, message)
            if message.published > validator.latest + CLOCK_SKEW:
                raise InputError(f"its time of publication, {iso(message.published)}, is ahead")
            validator.limits.append(_outage_of(site, message))
            validator.accepted += 1
        except InputError as error:
            owner = site.id if site else None
            validator.refuse(Refusal(f"{origin}, {place}", str(error), payload_of(original), owner))


def _site_of(config: Config, message: OutageMessage) -> Site:
    for name in (*message.unit_names, *message.plant_names):
        if site := config.generating_units.get(name) or config.ids.get(name):
            return config.sites[site]
    raise InputError(
        f"no site has the unit {shown(message.unit_names[0])}; list it in a site's generating_units"
    )


def _outage_of(site: Site, message: OutageMessage) -> Outage:
    """The message in the site's unit, and with the site's name for the generating unit."""
    scale, listed = WATTS["MW"] / WATTS[site.unit], dict(site.generating_units)
    unit = next((name for name in message.unit_names if name in listed), message.unit_names[0])
    capacity = listed.get(unit) or scale * (message.capacity or 0) or site.capacity
    periods = [(start, end, scale * power) for start, end, power in message.periods]
    highest = max([scale * (message.capacity or 0), *(power for _, _, power in periods)])
    if highest > (_ROUNDING * capacity if unit in listed else 2 * site.capacity):
        raise InputError(
            f"it gives {shown(unit)} {highest:g} {site.unit}, more than its configured capacity"
        )
    return Outage(
        site=site.id,
        id=message.id,
        unit=unit,
        capacity=capacity,
        rank=message.rank,
        periods=periods,
        available_at=message.published,
    )


def plant_limits(site: Site, outages: Iterable[Outage], start: int, end: int) -> Iterator[Period]:
    """What the whole plant has available between two times, where that is less than all.

    Where one unit's messages overlap, the lowest holds. The units' capacities add up.
    """
    listed = dict(site.generating_units)
    total = sum(listed.values()) or site.capacity
    parts = [
        (outage, max(first, start), min(last, end), power)
        for outage in outages
        for first, last, power in outage.periods
        if first < end and last > start
    ]
    edges = np.unique([start, end, *(edge for part in parts for edge in part[1:3])])
    whole, lost = np.full(len(edges) - 1, total), dict[str, Floats]()
    for outage, first, last, power in parts:
        during = slice(*np.searchsorted(edges, [first, last]))
        if outage.unit in listed or outage.capacity < _WHOLE_PLANT * site.capacity:
            unit = lost.setdefault(outage.unit, np.zeros(len(whole)))
            unit[during] = np.maximum(unit[during], outage.capacity - power)
        elif power < outage.capacity:
            whole[during] = np.minimum(whole[during], power)
    available = np.clip(total - sum(lost.values()), 0, whole)
    for power, run in groupby(range(len(whole)), lambda index: float(available[index])):
        indices = list(run)
        last = int(edges[indices[-1] + 1])
        for first in range(edges[indices[0]], last, MAX_SPAN) if power < total else ():
            yield first, min(first + MAX_SPAN, last), round(power, digits_for(site.capacity))


def _months(start: int, end: int) -> range:
    return range(start // _MONTH, end // _MONTH + 1)


class OutageBook:
    """The newest revision of each of a site's messages, in the state rows `outage/`."""

    def __init__(self, site: Site, state: State, schedule: AvailabilitySchedule) -> None:
        self._site, self._state, self._schedule = site, state, schedule
        self._prefix = f"outage/{len(site.id)}/{site.id}/"
        rows = state.scan(self._prefix)
        self._known: dict[str, Outage] = {}
        self._by_month: defaultdict[int, set[str]] = defaultdict(set)  # who touches it, or once did
        self._forgotten_before = 0
        for name, value in rows:
            self._keep(name, Outage.model_validate_json(value))

    def _keep(self, name: str, outage: Outage) -> None:
        self._known[name] = outage
        for start, end, _ in outage.periods:
            for month in _months(start, end):
                self._by_month[month].add(name)

    def take(self, outage: Outage) -> list[Limit]:
        """The entries that bring the schedule up to date; none for a repeat or an older revision."""
        name = f"{len(outage.id)}/{outage.id}/{outage.unit}"
        earlier = self._known.get(name)
        if earlier and (outage.rank < earlier.rank or outage == earlier):
            return []
        # A cancellation may keep the number and the time of what it cancels.
        if earlier and outage.rank == earlier.rank and outage.periods:
            if earlier.periods not in ([], outage.periods):
                raise InputError(f"this revision of {shown(outage.id)} is known with other values")
            return []
        self._forget_before(outage.available_at // DAY * DAY - MAX_SPAN)
        if not earlier and len(self._known) >= MAX_KEPT:
            raise InputError(f"the site has reached the limit of {MAX_KEPT:,} outage messages")
        self._keep(name, outage)
        self._state.put(self._prefix + name, outage.encode())
        before = set(earlier.periods) if earlier else set()
        same_unit = not earlier or earlier.capacity == outage.capacity
        changed = before ^ set(outage.periods) if same_unit else before | set(outage.periods)
        if not changed:
            return []
        return self._entries(min(first for first, _, _ in changed), max(p[1] for p in changed))

    def _forget_before(self, time: int) -> None:
        if time <= self._forgotten_before:
            return
        self._forgotten_before = time
        for name, known in list(self._known.items()):
            if known.available_at < time and all(end < time for _, end, _ in known.periods):
                del self._known[name]
                self._state.delete(self._prefix + name)

    def _entries(self, start: int, end: int) -> list[Limit]:
        """What replaces, cancels or adds to the entries that touch a span of time."""
        standing = {
            limit.start: limit
            for limit in self._schedule.between(start - 1, end + 1)
            if limit.id == ENTRY_ID and (limit.set_point, limit.available_capacity) != (None, None)
        }
        start = min([start, *standing])
        end = max([end, *(limit.end for limit in standing.values())])
        names = {name for month in _months(start, end) for name in self._by_month[month]}
        outages = [self._known[name] for name in sorted(names) if name in self._known]
        column = "set_point" if self._site.outages == "cap" else "available_capacity"
        wanted = {
            first: Limit.model_validate({"start": first, "end": last, column: power})
            for first, last, power in plant_limits(self._site, outages, start, end)
        }
        row = f"outage-revision/{len(self._site.id)}/{self._site.id}/"
        self._state.put_json(row, revision := self._state.get_json(row, 0) + 1)
        entries = []
        for first in sorted({*standing, *wanted}):
            limit = wanted.get(first) or Limit(start=first, end=standing[first].end)
            known = standing.get(first)
            if not known or limit != known.model_copy(update={"id": "", "revision": 0}):
                entries.append(limit.model_copy(update={"id": ENTRY_ID, "revision": revision}))
        return entries
