"""Sums of a site's losses over rolling windows, for which an hour more costs an hour's pairs.

A window is some whole days, less the start of the first one, plus today so far. Each of these is
added up pair by pair from its midnight, so no digit depends on what was in memory.

The state row `sums/END` has the sums of a day that has ended: a line of JSON with what they were
taken for, and then `DaySums` as float64.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import orjson

from sunvane.core.arrays import Floats, Mask
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES
from sunvane.messages.state import State, stamp
from sunvane.models import REFERENCES
from sunvane.verification.aggregation import SUMS, WATCHED_LEAD_HOURS, loss_columns
from sunvane.verification.live.cumulated import LEAD_HOURS, squared_errors
from sunvane.verification.live.store import Pairs, PairStore

WINDOWS = {"24h": DAY, "7d": 7 * DAY, "30d": 30 * DAY}


class DaySums(NamedTuple):
    # Model × band × sum. `SUMS` come first. Six follow for each reference: the model's `for_skill`
    # losses on the points that the two share, and then the reference's.
    losses: Floats
    squared: Floats  # `squared_errors`, as `WindowSums.by_band` gives them


class _EndedDays(NamedTuple):
    key: tuple[int, int]  # the days between these times
    by_window: Floats
    squared: Floats  # of each day
    scored: Mask  # whether each model has a pair in any of them


@dataclass
class SumsCache:
    models: int = 0
    ended: _EndedDays | None = None
    started: dict[int, tuple[int, Floats]] = field(default_factory=dict)  # by the day's end

    @property
    def nbytes(self) -> int:
        ended = self.ended[1:] if self.ended else ()
        return sum(sums.nbytes for sums in (*ended, *(sums for _, sums in self.started.values())))


class WindowSums:
    def __init__(
        self, store: PairStore, state: State, edges: tuple[int, ...], cache: SumsCache
    ) -> None:
        self._store, self._state, self.edges, self._cache = store, state, edges, cache
        self.models = store.models
        self.references = [name for name in REFERENCES if name in store.models]
        self._shape = len(self.models), len(edges), len(SUMS) + 6 * len(self.references)
        if cache.models != len(self.models):
            cache.models, cache.ended, cache.started = len(self.models), None, {}

    def forget(self, times: list[int]) -> None:
        """Drop the sums that hold the pairs of these valid times."""
        cache = self._cache
        for end, first in {ceil_to(time, DAY): time for time in sorted(times)[::-1]}.items():
            if self._state.get(row := f"sums/{stamp(end)}") is not None:
                self._state.delete(row)
            if cache.ended and end <= cache.ended.key[1]:
                cache.ended = None
            if end in cache.started and first <= cache.started[end][0]:
                del cache.started[end]

    def by_band(self, by_lead: Floats) -> Floats:
        """From a column for each lead hour to one for all, each band, and the watched lead."""
        bands = zip((0, *self.edges), self.edges, strict=False)
        spans = [(0, LEAD_HOURS), *bands, (WATCHED_LEAD_HOURS - 1, WATCHED_LEAD_HOURS)]
        return np.array([by_lead[:, low:high].sum(axis=1) for low, high in spans]).T

    def windows(self, closed: int, now: int) -> Floats:
        """As model × window × band × sum, where the first band has all leads."""
        cache, today = self._cache, ceil_to(now, DAY)
        gone = [self._day_so_far(today - length, now - length) for length in WINDOWS.values()]
        sums = self._ended(closed, now).by_window - gone + self._day_so_far(today, today)
        ends = today, *(today - length for length in WINDOWS.values())
        cache.started = {end: cache.started[end] for end in ends}
        all_leads = sums.sum(axis=2, keepdims=True)
        return np.concatenate([all_leads, sums], axis=2).swapaxes(0, 1)

    def squared(self, closed: int, now: int) -> tuple[Floats, Mask]:
        """`DaySums.squared` for each day since `closed`, and which models have a pair in them."""
        ended, today = self._ended(closed, now), ceil_to(now, DAY)
        pairs = self._store.pairs(today - DAY, today)
        squared = self.by_band(squared_errors(pairs, self.models))
        scored = ended.scored | (np.bincount(pairs.model, minlength=len(self.models)) > 0)
        return np.concatenate([ended.squared, squared[None]]), scored

    def _day_so_far(self, end: int, until: int) -> Floats:
        done, sums = self._cache.started.get(end) or (end - DAY, np.zeros(self._shape))
        if done > until:  # it was summed as today, and has become the start of a window
            done, sums = end - DAY, np.zeros(self._shape)
        if len((pairs := self._store.pairs(done, until)).valid):
            done = int(pairs.valid[-1])
            self._add(sums, pairs)
        self._cache.started[end] = done, sums
        return sums

    def _add(self, sums: Floats, pairs: Pairs) -> None:
        losses, columns = np.array(pairs.losses.for_skill), [np.array(loss_columns(pairs.losses))]
        keys = pairs.valid * (HORIZON + 1) + pairs.lead  # they are in order
        point = keys.searchsorted(keys)
        for name in self.references:
            is_reference = pairs.model == self.models.index(name)
            reference = np.full_like(losses, np.nan)
            reference[:, point[is_reference]] = losses[:, is_reference]
            both = np.concatenate([losses, reference.take(point, axis=1)])
            columns.append(np.where(np.isfinite(both[3]), both, 0))
        _, bands, width = self._shape
        cell = pairs.model * bands + (HOUR * np.array(self.edges)).searchsorted(pairs.lead)
        cells = cell * width + np.arange(width)[:, None]
        np.add.at(sums.ravel(), cells.ravel(), np.concatenate(columns).ravel())

    def _ended(self, closed: int, now: int) -> _EndedDays:
        midnight = ceil_to(now, DAY) - DAY
        if self._cache.ended is None or self._cache.ended.key != (closed, midnight):
            # After the clock was set back, a window may reach into closed days, which are empty.
            first = min(closed, midnight - max(WINDOWS.values()))
            stored = dict(self._state.scan("sums/", stamp(first + 1), stamp(midnight + 1)))
            days = [
                self._day(end, stored.get(stamp(end), b""))
                for end in range(first + DAY, midnight + 1, DAY)
            ]
            losses, squared = map(np.array, zip(*days, strict=True))
            self._cache.ended = _EndedDays(
                (closed, midnight),
                np.array([losses[-length // DAY :].sum(axis=0) for length in WINDOWS.values()]),
                squared[(closed - first) // DAY :],
                np.asarray(losses.any(axis=(0, 2, 3))),
            )
        return self._cache.ended

    def _day(self, end: int, stored: bytes) -> DaySums:
        header = orjson.dumps([self.edges, self.models, self.references]) + b"\n"
        day = DaySums(np.zeros(self._shape), np.zeros((len(self.models) + 1, len(self.edges) + 2)))
        if stored.startswith(header):
            values = np.frombuffer(stored[len(header) :], "<f8")
            day.losses.ravel()[:], day.squared.ravel()[:] = np.split(values, [day.losses.size])
        elif len((pairs := self._store.pairs(end - DAY, end)).valid):
            self._add(day.losses, pairs)
            day.squared[:] = self.by_band(squared_errors(pairs, self.models))
            row = header + np.append(*day).astype("<f8").tobytes()
            if len(row) < MAX_MESSAGE_BYTES:  # it takes dozens of both models and bands to pass it
                self._state.put(f"sums/{stamp(end)}", row)
        return day
