"""Follows the official forecasts, and publishes the market products."""

from collections.abc import Iterator

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.messages import Forecast, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.messages.state import State, StateStore
from sunvane.products.day_ahead import latest_forecast
from sunvane.products.desk import take_forecast, take_message
from sunvane.products.documents.schedule import revise_current_days
from sunvane.products.position_limit import largest_positions
from sunvane.products.settlement.product import day_totals
from sunvane.products.settlement.totals import by_month
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service


class Desk(Service):
    group = "desk"
    topics = (topics.OFFICIAL, topics.DESK)
    in_order = True  # a bid must see the prices and limits that came before its forecast

    def __init__(self, config: Config) -> None:
        self._config = config
        self._unchecked = {site for site, market in config.markets.items() if market.schedule}

    def due(self, rows: StateStore) -> list[str]:
        return sorted(self._unchecked)

    def flush(self, context: Context) -> None:
        """After a start or a reload, schedules follow their settings without waiting for a forecast."""
        if context.key in self._unchecked:
            self._unchecked.remove(context.key)
            if forecast := latest_forecast(context):
                revise_current_days(self._config, forecast.issue_time, context)

    def handle(self, record: Record, context: Context) -> bool:
        if record.topic == topics.DESK:
            take_message(self._config, DeskMessage.model_validate_json(record.value), context)
        elif context.key in self._config.markets:
            take_forecast(self._config, Forecast.model_validate_json(record.value), context)
        return True

    def gauges(self, state: State) -> Iterator[Gauge]:
        if market := self._config.markets.get(state.key):
            for side, size in largest_positions(state).items():
                yield Gauge("open_position_megawatts", {"site": state.key, "side": side}, size)
            yield from self._money_gauges(market, state)

    def _money_gauges(self, market: Market, state: State) -> Iterator[Gauge]:
        """The money of the last day that has any, and of its month so far."""
        if not (days := day_totals(market, state)):
            return
        for reason in ("no_bid", "no_reading", "no_price"):
            labels = {"site": state.key, "reason": reason.replace("_", "-")}
            yield Gauge("unsettled_steps", labels, sum(getattr(day, reason) for day in days))
        days = [day for day in days if day.settled]
        for window, money in zip(("day", "month"), days[-1:] + by_month(days)[-1:], strict=False):
            labels = {"site": state.key, "window": window}
            yield Gauge("settled_steps", labels, money.settled)
            labels = {**labels, "currency": market.currency or ""}
            for name in ("revenue", "imbalance_cost", "gap_to_perfect"):
                if (amount := getattr(money, name)) is not None:
                    yield Gauge(name, labels, amount)
            for vendor, gap in money.vendors.items():
                yield Gauge("gain_over_vendor", {**labels, "vendor": vendor}, gap.gain)
