"""Simulated prices, and a simulated trader who follows the position. They describe no real market."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta

import numpy as np

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY, HOUR, market_day, zone_of
from sunvane.messages import Override, Position, RawPrice, RawTrade, topics
from sunvane.messages.internal import DeskMessage
from sunvane.messages.outgoing import Outgoing
from sunvane.products.override_routing import override_messages
from sunvane.products.overrides import with_id
from sunvane.products.position import PositionProduct
from sunvane_services.demo.simulation import Plant, noise
from sunvane_services.gateway.past import Past

_RESULTS_AFTER = HOUR  # from the gate to the auction's prices
_OVERRIDE_HOUR, _TRADING_HOUR = 9, 18  # local
_POSITION = PositionProduct()


def _hour_in(market: Market, time: int) -> int:
    return datetime.fromtimestamp(time, zone_of(market.timezone)).hour


def _day_prices(market: Market, plants: list[Plant], day: date) -> tuple[Ints, dict[str, Floats]]:
    """Hourly. They peak in the morning and evening, and can fall below 0 when the fleet runs high."""
    ends = market_day(day, market.timezone, HOUR)
    hours = np.array([_hour_in(market, end) for end in ends.tolist()])
    share = np.mean([plant.power(ends - ends % HOUR) / plant.site.capacity for plant in plants], 0)
    shape = 25 * np.exp(-((hours - 8) ** 2) / 6) + 40 * np.exp(-((hours - 19) ** 2) / 8)
    price = 65 + shape - 90 * share + 8 * noise(len(ends), 0.8, "price", day)
    shortage = noise(len(ends), 0.7, "system", day)
    return ends, {
        "price": price,
        "price_intraday": price + 4 * shortage,
        "price_imbalance": price + 30 * shortage,
        "price_long": price - 25 * np.maximum(-shortage, 0),
        "price_short": price + 50 * np.maximum(shortage, 0),
    }


def prices(config: Config, plants: list[Plant], after: int, until: int) -> Iterator[RawPrice]:
    """Those that become known in (after, until]: the auction's after the gate, the rest on delivery."""
    for name, market in config.market.items():
        first, last = market.day_at(after), market.day_at(until + DAY)
        imbalance = (
            ["price_long", "price_short"] if market.settlement == "dual" else ["price_imbalance"]
        )
        for day in (first + timedelta(days=n) for n in range((last - first).days + 1)):
            ends, columns = _day_prices(market, plants, day)
            for row, end in enumerate(ends.tolist()):
                results = market.gate_of(day) + _RESULTS_AFTER
                for known, names in ((results, ["price"]), (end, ["price_intraday", *imbalance])):
                    if after < known <= until:
                        values = {each: round(float(columns[each][row]), 2) for each in names}
                        span = {"interval_start": end - HOUR, "interval_end": end}
                        yield RawPrice.model_validate(
                            {"market": name, "available_at": known, **span, **values}
                        )


class Trader:
    """Closes each step's position just before its intraday gate, and large ones each evening."""

    def __init__(self, config: Config, past: Past) -> None:
        self._config, self._past, self._market = config, past, config.markets[past.site.id]
        self._acted = 0

    def act(self) -> list[Outgoing]:
        """Once for each hour that the desk has reached."""
        clock = self._past.state.get_json("status", {}).get("issue_time", 0)
        today = self._market.day_at(clock)
        days = [self._past.market_day(_POSITION, today + timedelta(days=n), None) for n in (0, 1)]
        positions = [day for day in days if day and day.stage == "bid"]
        now = max((position.issue_time for position in positions), default=0)
        if now // HOUR <= self._acted // HOUR:
            return []
        self._acted, site = now, self._past.site.id
        trades = [trade for position in positions for trade in self._trades(position, now)]
        messages = [Outgoing(topics.DESK, site, DeskMessage(time=now, trades=trades).encode())]
        if _hour_in(self._market, now) == _OVERRIDE_HOUR and positions[0].day == today:
            messages += self._override(positions[0], now)
        return messages

    def _trades(self, position: Position, now: int) -> Iterator[RawTrade]:
        evening, large = (
            _hour_in(self._market, now) == _TRADING_HOUR,
            0.1 * self._past.site.capacity,
        )
        steps = zip(position.valid_time, position.trade, position.closes_at, strict=True)
        for end, power, closes_at in steps:
            if (
                power
                and closes_at
                and (closes_at <= now + HOUR or (evening and abs(power) > large))
            ):
                yield RawTrade(site=position.site, id=str(now), interval_end=end, power=power)

    def _override(self, today: Position, now: int) -> list[Outgoing]:
        """The two hours after the next, halfway from the forecast to the last hour's expectation."""
        expected = dict(zip(today.valid_time, today.expected, strict=True))
        ends = [end for end in expected if now + 2 * HOUR < end <= now + 4 * HOUR]
        before, last = [expected[end] for end in ends], expected.get(now - now % HOUR)
        if last is None or not ends:
            return []
        change = Override(
            day=today.day,
            who="Simulated trader",
            time=now,
            why="Expects less change than the forecast does",
            valid_time=ends,
            power=[round(((power or 0) + last) / 2, 1) for power in before],
            step_seconds=today.step_seconds,
            before=before,
        )
        return override_messages(self._config, today.site, with_id(change))
