"""The prices that one site's desk holds, with every revision and the time when it became known."""

import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sunvane.config.market import KEPT_DAYS, Market
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, MINUTE, iso
from sunvane.ingest.price_rows import LONGEST
from sunvane.messages import RawPrice
from sunvane.messages.state import State, stamp
from sunvane.products.spreads import WINDOW

COLUMNS = (  # stored by their place here
    *("price", "price_intraday", "price_imbalance", "price_long", "price_short"),
    *("cost_long", "cost_short"),
)
MAX_VALUES = 20_000  # of one day, revisions included; they must fit a state row
CELL = 5 * MINUTE  # every step, and every zone's offset, is a multiple of it
_ROWS = "prices/day/"
_ENTRY = np.dtype(
    [(name, "<i8") for name in ("column", "start", "end", "revision", "known")] + [("value", "<f8")]
)
_Day = dict[tuple[int, int, int, int], tuple[int, float]]  # by an entry's first four fields


class StepPrices(NamedTuple):
    """Per MWh, for each step; NaN where unknown."""

    day_ahead: Floats
    intraday: Floats
    long: Floats  # paid for power above what was sold
    short: Floats  # charged for power below it
    cost_long: Floats  # `day_ahead` less `long`, which may be known without either
    cost_short: Floats  # `short` less `day_ahead`


def kept_for(market: Market) -> int:
    """How long the desk needs a price, in seconds."""
    settling = int(KEPT_DAYS.total_seconds())
    return max(settling, WINDOW * (market.bidding == "best-value")) + 3 * DAY


def price_rows(state: State, after: int, until: int) -> dict[str, bytes]:
    """A book's rows for some time, to be put into another state."""
    rows = state.scan(_ROWS, stamp(after - after % DAY), stamp(until))
    return {_ROWS + name: value for name, value in rows}


def _packed(entries: Array) -> bytes:
    """The same byte of every entry is stored together, since those are much alike."""
    return zlib.compress(entries.view(np.uint8).reshape(len(entries), -1).T.tobytes())


@lru_cache(maxsize=1024)  # each bid reads a year of rows, and a market's sites have the same
def _unpacked(row: bytes) -> bytes:
    return np.frombuffer(zlib.decompress(row), np.uint8).reshape(_ENTRY.itemsize, -1).T.tobytes()


class PriceBook:
    """A row `prices/day/TIME` holds the entries that touch one UTC day."""

    def __init__(self, market: Market, state: State) -> None:
        self._market, self._state = market, state

    def add(self, prices: Iterable[RawPrice]) -> list[tuple[RawPrice, str]]:
        """Returns each refused one with the reason. A repeat can only make a price known earlier."""
        books: dict[int, _Day] = {}
        changed, refused = set[int](), []
        # Worked out anew, so that a market that turns to best-value bids takes a year of history.
        oldest = max(self._state.get_json("prices/today", 0) - kept_for(self._market), 0)
        for price in prices:
            start, end = price.interval_start or 0, price.interval_end
            try:
                if start % CELL or end % CELL or not 0 < end - start <= LONGEST:
                    raise InputError("its interval must start and end on whole 5 minutes of a day")
                if end <= oldest:
                    raise InputError(f"the desk keeps no prices from before {iso(oldest)}")
                days = range(max(start - start % DAY, oldest), end, DAY)
                books |= {day: self._day(day) for day in days if day not in books}
                entries = _new_entries(books[days[-1]], price)
            except InputError as error:
                refused.append((price, str(error)))
                continue
            for day in days if entries else ():
                books[day] |= entries
                changed.add(day)
        for day in changed:
            table = np.array([(*key, *rest) for key, rest in sorted(books[day].items())], _ENTRY)
            self._state.put(_ROWS + stamp(day), _packed(table))
        if changed:
            newest = max(*changed, self._state.get_json("prices/newest", 0))
            self._state.put_json("prices/newest", newest)
        return refused

    def _day(self, day: int) -> _Day:
        return {row[:4]: row[4:] for row in self._entries(day, day + DAY).tolist()}

    def _entries(self, after: int, until: int) -> Array:
        rows = price_rows(self._state, after, until).values()
        entries = np.frombuffer(b"".join(map(_unpacked, rows)), _ENTRY)
        return entries[(entries["end"] > after) & (entries["start"] < until)]

    def prune(self, now: int, kept: int) -> None:
        """Counted back from the newest price too, so that a clock that jumps ahead deletes nothing."""
        today = min(now, self._state.get_json("prices/newest", 0)) // DAY * DAY
        if today > self._state.get_json("prices/today", 0):
            self._state.put_json("prices/today", today)
            self._state.delete_range(_ROWS, stamp(today - kept))

    def next_known(self, after: int, until: int, now: int) -> int | None:
        """When the next price of that time becomes available, if the book holds it already."""
        known = self._entries(after, until)["known"]
        return int(known[known > now].min()) if (known > now).any() else None

    def at(self, ends: Ints, step: int, known_by: int) -> StepPrices:
        """The mean over each step, as known at `known_by`. A step needs a price for all of it.

        Where intervals overlap, the higher revision holds, and then the shorter interval.
        """
        first, last = int(ends.min()) - step, int(ends.max())
        entries = self._entries(first, last)
        entries = entries[entries["known"] <= known_by]
        order = np.lexsort((entries["start"] - entries["end"], entries["revision"]))
        entries = entries[order]
        starts, stops = (np.clip(entries[n], first, last) - first for n in ("start", "end"))
        cell = int(np.gcd.reduce(np.concatenate([starts, stops, ends - first]), initial=step))
        counts = (stops - starts) // cell
        rows = np.repeat(np.arange(len(entries)), counts)
        cells = starts[rows] // cell + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        winner = np.full((len(COLUMNS), (last - first) // cell), -1)
        np.maximum.at(winner, (entries["column"][rows], cells), rows)
        values = np.append(entries["value"], np.nan)[winner]
        parts = (ends[:, None] - first) // cell - np.arange(1, step // cell + 1)
        means = values[:, parts].mean(axis=2)
        return _as_settled(self._market, dict(zip(COLUMNS, means, strict=True)))


def _new_entries(book: _Day, price: RawPrice) -> _Day:
    """Raises InputError if one of its prices contradicts the book, and then none is entered."""
    entries, conflicts = {}, {}
    for column, name in enumerate(COLUMNS):
        if (value := getattr(price, name)) is not None:
            key = column, price.interval_start or 0, price.interval_end, price.revision
            if key in book and book[key][1] != value:
                conflicts[name] = book[key][1]
            elif key not in book or (price.available_at or 0) < book[key][0]:
                entries[key] = price.available_at or 0, value
    if conflicts:
        known = " and ".join(f"{name} is known as {value:g}" for name, value in conflicts.items())
        raise InputError(
            f"for {iso(price.interval_end)}, {known}; give a correction a higher revision"
        )
    if len(book) + sum(key not in book for key in entries) > MAX_VALUES:
        raise InputError(f"its day has reached the limit of {MAX_VALUES} prices and revisions")
    return entries


def _first_known(*choices: Floats) -> Floats:
    table = np.array(choices)
    return np.asarray(table[np.isfinite(table).argmax(axis=0), np.arange(table.shape[1])])


def _as_settled(market: Market, given: dict[str, Floats]) -> StepPrices:
    """The price of each direction, from whichever columns give it."""
    price, both = given["price"], given["price_imbalance"]
    long = _first_known(given["price_long"], price - given["cost_long"], both)
    short = _first_known(given["price_short"], price + given["cost_short"], both)
    costs = (
        _first_known(price - long, given["cost_long"]),
        _first_known(short - price, given["cost_short"]),
    )
    if market.settlement == "single":
        # Some sources give a single price as two equal ones.
        long = short = _first_known(both, np.where(np.isclose(long, short), long, np.nan))
        costs = price - long, short - price
    return StepPrices(price, given["price_intraday"], long, short, *costs)
