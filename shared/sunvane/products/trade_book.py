"""What one site has sold: the day-ahead bid, the auction's result and intraday trades."""

from collections import defaultdict
from datetime import date
from itertools import chain
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.arrays import Floats, Ints, floats, nullable
from sunvane.core.errors import InputError, shown
from sunvane.core.times import iso, market_day
from sunvane.messages import RawTrade
from sunvane.messages.state import State

MAX_TRADES = 4000  # of one day; they must fit a state row
_TRADES = TypeAdapter(list[RawTrade])
_Day = defaultdict[tuple[str, str], list[RawTrade]]  # by kind and id; no two of a list overlap


class SoldDay(NamedTuple):
    """Power in the site's unit, for each step of a market day."""

    ends: Ints
    step: int
    bid: Floats  # as at the gate; NaN if there was none
    day_ahead: Floats  # the auction's result, or else the bid, or else 0
    intraday: Floats  # net
    value: Floats  # power times price, summed over the trades of both kinds that have a price
    day_ahead_unpriced: Floats  # the net power that has none
    intraday_unpriced: Floats

    @property
    def total(self) -> Floats:
        return self.day_ahead + self.intraday


class TradeBook:
    """Its state rows are `sold/DAY/bid` and `sold/DAY/trades`."""

    def __init__(self, config: Config, state: State) -> None:
        self._market, self._state = config.markets[state.key], state
        self._step = self._market.step_of(config.subjects[state.key])

    def record_bid(self, day: date, bid: Floats) -> None:
        self._state.put_json(f"sold/{day}/bid", nullable(bid))

    def prune(self, before: date) -> None:
        self._state.delete_range("sold/", str(before))

    def forget_bid(self, day: date) -> None:
        self._state.delete(f"sold/{day}/bid")

    def day_of(self, trade: RawTrade) -> date:
        return self._market.day_at(trade.interval_end - 1)

    def trades(self, day: date) -> list[RawTrade]:
        """The highest revision of each, cancelled ones included."""
        return _TRADES.validate_json(self._state.get(f"sold/{day}/trades") or b"[]")

    def add(self, trades: list[RawTrade]) -> tuple[set[date], list[tuple[RawTrade, str]]]:
        """Returns the days that changed, and each refused trade with the reason."""
        books: dict[date, _Day] = {}
        changed, refused = set(), []
        for sent in trades:
            day = self.day_of(sent)
            if day not in books:
                books[day] = defaultdict(list)
                for known in self.trades(day):
                    books[day][known.kind, known.id].append(known)
            start = sent.interval_start or sent.interval_end - self._step
            trade = sent.model_copy(update={"interval_start": start, "available_at": None})
            try:
                if _enter(books[day], trade):
                    changed.add(day)
            except InputError as error:
                refused.append((sent, str(error)))
        for day in changed:
            stored = _TRADES.dump_json([*chain(*books[day].values())], exclude_defaults=True)
            self._state.put(f"sold/{day}/trades", stored)
        return changed, refused

    def sold(self, day: date) -> SoldDay | None:
        """None if the day has neither a bid nor a trade."""
        stored, trades = self._state.get_json(f"sold/{day}/bid"), self.trades(day)
        if stored is None and not trades:
            return None
        ends = market_day(day, self._market.timezone, self._step)
        # A bid on other steps is from before a change of the market's step.
        bid = floats(stored or [None] * len(ends))
        bid = np.repeat(bid, len(ends)).reshape(len(ends), -1).mean(axis=1)
        sums = {kind: np.zeros((4, len(ends))) for kind in ("auction", "intraday")}
        for trade in trades:
            if trade.power is not None:
                start = np.maximum(ends - self._step, trade.interval_start or 0)
                share = np.maximum(np.minimum(ends, trade.interval_end) - start, 0) / self._step
                unpriced = trade.power * (trade.price is None)
                parts = [1, trade.power, trade.power * (trade.price or 0), unpriced]
                sums[trade.kind] += np.outer(parts, share)
        cleared, auction, auction_value, auction_unpriced = sums["auction"]
        _, intraday, intraday_value, intraday_unpriced = sums["intraday"]
        standing_bid = np.where(cleared > 0, 0, np.nan_to_num(bid))
        return SoldDay(
            ends=ends,
            step=self._step,
            bid=bid,
            day_ahead=standing_bid + auction,
            intraday=intraday,
            value=auction_value + intraday_value,
            day_ahead_unpriced=standing_bid + auction_unpriced,
            intraday_unpriced=intraday_unpriced,
        )


def _overlap(one: RawTrade, other: RawTrade) -> bool:
    start = max(one.interval_start or 0, other.interval_start or 0)
    return start < min(one.interval_end, other.interval_end)


def _enter(book: _Day, trade: RawTrade) -> bool:
    """Whether the book changed. A revision replaces all that it overlaps of its kind and id."""
    namesakes = book[trade.kind, trade.id]
    earlier = [known for known in namesakes if _overlap(known, trade)]
    if not earlier and sum(map(len, book.values())) >= MAX_TRADES:
        raise InputError(f"its day has reached the limit of {MAX_TRADES} trades")
    newest = max(earlier, key=lambda known: known.revision, default=None)
    if newest is None or trade.revision > newest.revision:
        namesakes[:] = [*(known for known in namesakes if known not in earlier), trade]
        return True
    name = f"the trade {shown(trade.id)}" if trade.id else "a trade without an id"
    name += f" for {iso(trade.interval_end)}"
    # A cancellation often has no number of its own, so a low one need not be out of date.
    if trade.power is None and newest.power is not None:
        raise InputError(f"{name} is at revision {newest.revision}; cancel it with a higher one")
    if trade.revision == newest.revision and trade != newest:
        raise InputError(
            f"{name} is known with other values; give another trade its own id, or a correction "
            "a higher revision"
        )
    return False
