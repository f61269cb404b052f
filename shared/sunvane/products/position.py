"""The position product: expected delivery less what is sold, and the trade that would close it."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal

import numpy as np
import pandas as pd

from sunvane.config import Config
from sunvane.config.market import GRACE
from sunvane.core.arrays import Floats, floats, nullable
from sunvane.core.site import WATTS, digits_for
from sunvane.core.times import market_day, zone_of
from sunvane.messages import Forecast, Position, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.products.base import MarketProduct
from sunvane.products.day_ahead import latest_forecast, preview
from sunvane.products.expected_delivery import ExpectedDelivery
from sunvane.products.overrides import OverrideBook
from sunvane.products.position_limit import check_limit
from sunvane.products.trade_book import TradeBook

_ONE_DAY = timedelta(days=1)
_KEPT = timedelta(days=4)


class PositionProduct(MarketProduct[Position]):
    name = "position"
    topic = topics.POSITION
    message_type = Position
    summary = "Expected delivery less what is sold, and the trade that would close it"
    kept_revisions = 60

    def on_forecast(self, config: Config, forecast: Forecast, context: Context) -> None:
        positions = _Positions(config, context, forecast, forecast.issue_time)
        positions.publish(positions.current_days())

    def on_message(self, config: Config, message: DeskMessage, context: Context) -> None:
        """The gate may have passed without a forecast."""
        tomorrow = config.markets[context.key].day_at(message.time) + _ONE_DAY
        if message.is_pulse and context.get(f"position/{tomorrow}"):
            self.on_sold(config, tomorrow, message.time, context)

    def on_sold(self, config: Config, day: date, time: int, context: Context) -> None:
        if forecast := latest_forecast(context):
            _Positions(config, context, forecast, max(time, forecast.issue_time)).publish([day])

    on_override = on_sold

    def to_frame(self, messages: Sequence[Position]) -> pd.DataFrame:
        return pd.concat(map(_frame, messages), ignore_index=True)


def _frame(message: Position) -> pd.DataFrame:
    ends = pd.to_datetime(message.valid_time, unit="s", utc=True)
    starts = (ends - pd.Timedelta(seconds=message.step_seconds)).tz_convert(
        zone_of(message.timezone)
    )
    columns = ("bid", "sold", "forecast", "expected", "position", "change", "trade")
    return pd.DataFrame(
        {
            "site": message.site,
            "local_start": [start.isoformat() for start in starts],
            "valid_time": ends,
            **{name: floats(getattr(message, name)) for name in columns},
            "closes_at": pd.to_datetime(floats(message.closes_at), unit="s", utc=True),
            **{name: floats(values) for name, values in message.quantiles.items()},
            "fallback": message.fallback,
            "unit": message.unit,
            "stage": message.stage,
            "day": str(message.day),
            "revision": message.revision,
            "issue_time": pd.Timestamp(message.issue_time, unit="s", tz="UTC"),
        }
    )


def closing_trade(expected: Floats, sold: Floats, most: Floats, lot: float) -> Floats:
    """The nearest number of lots that leaves between nothing and the plant's most sold."""
    slack = 1e-6  # of a lot, for rounding errors
    fewest, greatest = np.ceil(-sold / lot - slack), np.floor((most - sold) / lot + slack)
    return np.asarray(np.clip(np.round((expected - sold) / lot), fewest, greatest) * lot)


class _Positions:
    """One site's positions. The row `position/DAY` has the last one published."""

    def __init__(self, config: Config, context: Context, forecast: Forecast, now: int) -> None:
        self._config, self._context, self._forecast, self._now = config, context, forecast, now
        self._market, self._site = config.markets[context.key], config.subjects[context.key]
        self._step = self._market.step_of(self._site)

    def current_days(self) -> list[date]:
        """Today and tomorrow; and the day after, once it has an override or a trade."""
        today = self._market.day_at(self._now)
        after = today + 2 * _ONE_DAY
        return [today, today + _ONE_DAY, *([after] if self._last(after) else [])]

    def _last(self, day: date) -> Position | None:
        stored = self._context.get(f"position/{day}")
        return Position.model_validate_json(stored) if stored else None

    def publish(self, days: list[date]) -> None:
        today, positions = self._market.day_at(self._now), {}
        for day in (day for day in days if day >= today - _KEPT):
            last = self._last(day)
            position = positions[day] = self._work_out(day, last)
            counted = {"issue_time": position.issue_time, "revision": position.revision}
            if last is None or last.model_copy(update=counted).encode() != position.encode():
                self._context.put(f"position/{day}", position.encode())
                self._context.send(topics.POSITION, position)
        self._context.delete_range("position/", str(today - _KEPT))
        traded = (positions.get(day) or self._last(day) for day in (today, today + _ONE_DAY))
        check_limit(self._market, self._site, filter(None, traded), self._now, self._context)

    def _rounded(self, values: Floats) -> Floats:
        return values.round(digits_for(self._site.capacity) + 3) + 0.0

    def _listed(self, values: Floats) -> list[float | None]:
        return nullable(self._rounded(values))

    def _work_out(self, day: date, last: Position | None) -> Position:
        config, forecast = self._config, self._forecast
        ends = market_day(day, self._market.timezone, self._step)
        unknown = np.full(len(ends), np.nan)
        book = TradeBook(config, self._context).sold(day)
        sold = self._rounded(book.total if book else np.zeros(len(ends)))
        stage, bid = self._bid(day, book.bid if book else unknown)

        overrides = OverrideBook(config, self._context)
        entries, most = overrides.of(day), config.plant(self._site.id).most_power(ends)
        effect = overrides.effect(day, entries.in_force, self._step)
        expected, before = ExpectedDelivery.of(forecast, ends, self._step, effect, most), unknown
        if last and last.valid_time == ends.tolist():  # or else the market's steps have changed
            expected, before = expected.continuing(last, self._now), floats(last.expected)
            if last.forecast_issue_time == forecast.issue_time:
                before = before - floats(last.change)

        closes = self._market.closing_times(day, ends - self._step)
        is_open = (closes > self._now) & (stage != "preview")
        lot = self._market.lot * WATTS["MW"] / WATTS[self._site.unit]
        trade = closing_trade(expected.mean, sold, most, lot)
        trade[expected.guessed | ~is_open] = np.nan  # like a bid, it must rest on some data
        return Position.model_construct(
            site=self._site.id,
            issue_time=self._now,
            day=day,
            revision=last.revision + 1 if last else 0,
            timezone=self._market.timezone,
            unit=self._site.unit,
            step_seconds=self._step,
            gate=self._market.gate_of(day),
            stage=stage,
            forecast_issue_time=forecast.issue_time,
            valid_time=ends.tolist(),
            bid=self._listed(bid),
            sold=sold.tolist(),
            sold_revision=last.sold_revision + (last.sold != sold.tolist()) if last else 0,
            forecast=self._listed(expected.forecast),
            expected=self._listed(expected.mean),
            position=self._listed(expected.mean - sold),
            quantiles={name: self._listed(q - sold) for name, q in expected.quantiles.items()},
            change=self._listed(expected.mean - before),
            closes_at=[time or None for time in (closes * is_open).tolist()],
            trade=self._listed(trade),
            fallback=expected.fallback,
            overrides=entries.in_force,
            withdrawn=entries.withdrawn,
        )

    def _bid(
        self, day: date, recorded: Floats
    ) -> tuple[Literal["preview", "bid", "no-bid"], Floats]:
        if not np.isnan(recorded).all():
            return "bid", recorded
        gate = self._market.gate_of(day)
        if self._forecast.issue_time >= gate or self._now > gate + GRACE:
            return "no-bid", recorded
        if (draft := preview(self._config, self._context, self._forecast, day)) is None:
            return "preview", recorded
        return "preview", np.where(draft.guessed or False, np.nan, draft.bid)
