"""Drives one site's desk from memory: its bids, its settlement and, if asked, intraday trades."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple, cast

import numpy as np

from sunvane.backtesting.replay import Period
from sunvane.config import Config
from sunvane.config.market import KEPT_DAYS
from sunvane.core.arrays import Floats, nullable
from sunvane.core.times import HORIZON, day_span
from sunvane.ingest.history import IngestedHistory
from sunvane.ingest.writer import LimitNotice
from sunvane.messages import Availability, Forecast, Position, RawTrade, Readings, VendorForecast
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import DeskLimit, DeskMessage
from sunvane.messages.money import Money, Settlement
from sunvane.messages.state import State
from sunvane.models.history import ReadingBatch
from sunvane.products import desk
from sunvane.products.position import PositionProduct
from sunvane.products.price_book import kept_for, price_rows
from sunvane.products.registry import PRODUCTS
from sunvane.products.settlement.product import SettlementProduct
from sunvane.products.settlement.totals import day_total

_SETTLING = int(KEPT_DAYS.total_seconds())


class MarketTask(NamedTuple):
    """What the desk of a site or portfolio would have been sent, beside the forecasts."""

    prices: dict[str, bytes]  # the rows of a price book; without any, nothing is settled
    readings: dict[str, tuple[ReadingBatch, Floats]]  # by site, with the power as metered
    messages: list[DeskMessage]  # vendors' forecasts and limits, in order of time

    @classmethod
    def of(
        cls,
        config: Config,
        period: Period,
        name: str,
        prices: State | None,
        histories: Mapping[str, IngestedHistory],
        vendors: Sequence[VendorForecast],
    ) -> "MarketTask":
        """`histories` are those of the site or of the portfolio's members."""
        market = config.markets[name]
        span = period.start - kept_for(market), period.end + HORIZON
        rows = price_rows(prices, *span) if prices else {}
        messages = [DeskMessage(time=entry.known_at, vendor=entry) for entry in vendors if rows]
        for site, history in histories.items() if market.bidding == "best-value" else ():
            for (time, _), notices in history.notices.items():
                for notice in notices:
                    if isinstance(notice, LimitNotice) and notice.until > period.start:
                        entry = Availability(site=site, available_at=time, limit=notice.limit)
                        limit = DeskLimit(entry=entry, until=notice.until)
                        messages.append(DeskMessage(time=time, limit=limit))
        readings = {site: (h.data.readings, h.metered) for site, h in histories.items() if rows}
        return cls(rows, readings, sorted(messages, key=lambda message: message.time))


class MarketReplay:
    """Only the products that are needed run, so a day-ahead backtest works out no positions."""

    def __init__(self, config: Config, period: Period, name: str, task: MarketTask) -> None:
        self._config, self._period, self._task = period.applied_to(config), period, task
        self._context, self._market = LocalContext(name), config.markets[name]
        for row, value in task.prices.items():
            self._context.put(row, value)
        names = {period.product: True, PositionProduct.name: period.intraday}
        names[SettlementProduct.name] = bool(task.prices)
        self._products = [product for product in PRODUCTS if names.get(product.name)]
        [self._topic] = [p.topic for p in self._products if p.name == period.product]
        self._waiting, self._fed_until = deque(task.messages), -1
        self._traded: set[int] = set()  # the steps that have been closed, by their end
        self._settled: dict[date, Settlement] = {}

    @property
    def money(self) -> list[Money]:
        """By day, once `publications` is used up."""
        return [day_total(self._settled[day]) for day in sorted(self._settled)]

    def publications(self, forecasts: Iterable[Forecast]) -> Iterator[Forecast]:
        """What the desk publishes of the period's product, had these been the official forecasts."""
        settling = [p for p in self._products if isinstance(p, SettlementProduct)]
        others, today = [p for p in self._products if p not in settling], None
        for forecast in forecasts:
            self._feed(forecast.issue_time)
            # Only each day's last revision counts, so settling once a day is enough.
            before, today = today, self._market.day_at(forecast.issue_time)
            products = others if today == before else self._products
            desk.take_forecast(self._config, forecast, self._context, products)
            sent = self._collect()
            yield from cast(list[Forecast], sent.get(self._topic, []))
            positions = cast(list[Position], sent.get(PositionProduct.topic, []))
            if trades := [
                trade
                for each in positions
                if each.stage == "bid"
                for trade in self._closing_trades(each)
            ]:
                self._send(DeskMessage(time=forecast.issue_time, trades=trades))
                self._collect()
        # Readings and prices of the last days come after the last forecast.
        self._products = [*settling]
        self._feed(end := self._period.end + _SETTLING)
        self._send(DeskMessage(time=end))
        self._collect()

    def _closing_trades(self, position: Position) -> Iterator[RawTrade]:
        """Each step is closed once, on the last forecast that is due before trading ends."""
        next_forecast = position.issue_time + self._config.forecast.every
        steps = zip(position.valid_time, position.closes_at, position.trade, strict=True)
        for end, closes_at, power in steps:
            if power and closes_at and closes_at <= next_forecast and end not in self._traded:
                self._traded.add(end)
                yield RawTrade(site=position.site, interval_end=end, power=power)

    def _send(self, message: DeskMessage) -> None:
        desk.take_message(self._config, message, self._context, self._products)

    def _collect(self) -> dict[str, list[Any]]:
        sent = self._context.drain_all()
        self._settled |= {
            day.day: day for day in cast(list[Settlement], sent.get(SettlementProduct.topic, []))
        }
        return sent

    def _feed(self, now: int) -> None:
        while self._waiting and self._waiting[0].time <= now:
            self._send(self._waiting.popleft())
        first = day_span(self._market.day_at(self._period.start), self._market.timezone)[0]
        for site, (batch, metered) in self._task.readings.items():
            rows = np.arange(*np.searchsorted(batch.available_at, [self._fed_until, now], "right"))
            ends = batch.time[rows]
            if len(rows := rows[(ends > first) & (ends <= self._period.end + HORIZON)]):
                readings = Readings.model_construct(
                    site=site,
                    of=site,
                    available_at=now,
                    interval_end=batch.time[rows].tolist(),
                    power=nullable(metered[rows]),
                    revision=batch.revision[rows].tolist(),
                    flags=batch.flags[rows].tolist(),
                )
                self._send(DeskMessage(time=now, readings=readings))
        self._fed_until = now
