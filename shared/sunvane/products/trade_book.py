"""What one site has sold: the day-ahead bid, the auction's result and intraday trades."""

from datetime import date
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.config.market import KEPT_DAYS as KEPT_DAYS
from sunvane.core.arrays import Floats, Ints, floats, nullable
from sunvane.core.errors import InputError, shown
from sunvane.core.times import iso, market_day
from sunvane.messages import RawTrade
from sunvane.messages.state import State

MAX_TRADES = 4000  # of one day; they must fit a state row
_TRADES = TypeAdapter(list[RawTrade])


class SoldDay(NamedTuple):
    """Power in the site's unit, for each step of a market day."""

    ends: Ints
    step: int
    bid: Floats  # as at the gate; NaN if there was none
    day_ahead: Floats  # the auction's result, or else the bid, or else 0
    day_ahead_price: Floats  # NaN where no result gave one
    intraday: Floats  # net
    intraday_value: Floats  # power times price, summed over the trades that have a price
    intraday_unpriced: Floats  # the net power of those that have none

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
        self._state.delete_range("sold/", str(day - KEPT_DAYS))

    def forget_bid(self, day: date) -> None:
        self._state.delete(f"sold/{day}/bid")

    def day_of(self, trade: RawTrade) -> date:
        return self._market.day_at(trade.interval_end - 1)

    def trades(self, day: date) -> list[RawTrade]:
        """The highest revision of each, cancelled ones included."""
        return _TRADES.validate_json(self._state.get(f"sold/{day}/trades") or b"[]")

    def add(self, trades: list[RawTrade]) -> tuple[set[date], list[tuple[RawTrade, str]]]:
        """Returns the days that changed, and each refused trade with the reason."""
        books: dict[date, dict[tuple[str, str, int], RawTrade]] = {}
        changed, refused = set(), []
        for sent in trades:
            day = self.day_of(sent)
            if day not in books:
                books[day] = {_identity(known): known for known in self.trades(day)}
            start = sent.interval_start or sent.interval_end - self._step
            trade = sent.model_copy(update={"interval_start": start, "available_at": None})
            try:
                if _enter(books[day], trade):
                    changed.add(day)
            except InputError as error:
                refused.append((sent, str(error)))
        for day in changed:
            stored = _TRADES.dump_json([*books[day].values()], exclude_defaults=True)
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
        cleared, power, value, unpriced_power = sums["auction"]
        priced = (power != 0) & (unpriced_power == 0)
        price = np.divide(value, power, out=np.full(len(ends), np.nan), where=priced)
        day_ahead = np.where(cleared > 0, power, np.nan_to_num(bid))
        return SoldDay(ends, self._step, bid, day_ahead, price, *sums["intraday"][1:])


def _identity(trade: RawTrade) -> tuple[str, str, int]:
    return trade.kind, trade.id, trade.interval_end


def _enter(book: dict[tuple[str, str, int], RawTrade], trade: RawTrade) -> bool:
    """Whether the book changed."""
    known = book.get(_identity(trade))
    if known is None and len(book) >= MAX_TRADES:
        raise InputError(f"its day has reached the limit of {MAX_TRADES} trades")
    if known is None or trade.revision > known.revision:
        book[_identity(trade)] = trade
        return True
    if trade.revision == known.revision and trade != known:
        name = f"the trade {shown(trade.id)}" if trade.id else "a trade without an id"
        raise InputError(
            f"{name} for {iso(trade.interval_end)} is known with other values; give another "
            "trade its own id, or a correction a higher revision"
        )
    return False
