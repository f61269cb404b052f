"""The settlement product: each market day's money, revised as readings, prices and trades come."""

import zlib
from collections.abc import Iterable, Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sunvane.config import Config
from sunvane.config.market import KEPT_DAYS, Market
from sunvane.core.arrays import Floats, nullable
from sunvane.core.times import HOUR, day_span, market_day
from sunvane.messages import Forecast, RawPrice, Readings, VendorForecast, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.messages.money import Money, Settlement
from sunvane.messages.state import State
from sunvane.products.base import MarketProduct
from sunvane.products.bids import mwh_per_step
from sunvane.products.price_book import PriceBook
from sunvane.products.settlement.amounts import revenue_of_bid, settle
from sunvane.products.settlement.metering import Metering
from sunvane.products.settlement.totals import DIGITS, day_total
from sunvane.products.settlement.vendor_bids import VendorBids
from sunvane.products.trade_book import SoldDay, TradeBook

_PAUSE = HOUR  # between the revisions that readings cause while a day is under way
_STEP_COLUMNS = (
    *("status", "delivered", "bid", "sold", "price", "price_imbalance"),
    *("revenue", "imbalance_cost", "perfect_revenue", "bid_revenue"),
)


class SettlementProduct(MarketProduct[Settlement]):
    name = "settlement"
    topic = topics.SETTLEMENT
    message_type = Settlement
    summary = "What each step of a market day earned"
    kept_revisions = 1
    revised_for = KEPT_DAYS

    def on_forecast(self, config: Config, forecast: Forecast, context: Context) -> None:
        _Accounts(config, context).take_time(forecast.issue_time)

    def on_message(self, config: Config, message: DeskMessage, context: Context) -> None:
        if message.readings:
            _Accounts(config, context).take_readings(message.readings)
        elif message.vendor:
            _Accounts(config, context).take_vendor(message.vendor)
        elif message.prices:
            _Accounts(config, context).take_prices(message.prices, message.time)
        elif message.is_pulse:
            _Accounts(config, context).publish_due(message.time)

    def on_sold(self, config: Config, day: date, time: int, context: Context) -> None:
        _Accounts(config, context).revise([day], time)

    def to_frame(self, messages: Sequence[Settlement]) -> pd.DataFrame:
        days = []
        for day in messages:
            head = {name: getattr(day, name) for name in ("site", "revision", "unit", "currency")}
            head |= {
                "day": str(day.day),
                "valid_time": pd.to_datetime(day.valid_time, unit="s", utc=True),
            }
            columns = {name: getattr(day, name) for name in _STEP_COLUMNS}
            columns |= {f"revenue_of_{name}": each for name, each in day.vendor_revenue.items()}
            numbers = dict.fromkeys(columns.keys() - {"status"}, float)
            days.append(pd.DataFrame(head | columns).astype(numbers))
        return pd.concat(days, ignore_index=True)


class _Published(BaseModel):
    """What is remembered of a day's last revision."""

    revision: int
    issue_time: int
    digest: int
    total: Money


def day_totals(market: Market, state: State) -> list[Money]:
    """Of the days that the desk can still revise, in order. Later ones are from a wrong clock."""
    tomorrow = market.day_at(state.get_json("settlement/clock", 0)) + timedelta(days=1)
    rows = state.scan("settlement/day/", stop=str(tomorrow))
    return [_Published.model_validate_json(row).total for _, row in rows]


class _Accounts:
    """One site's settlements. Beside those of `Metering` and `VendorBids`, its state rows are:

    - `settlement/clock`: the issue time of the last forecast
    - `settlement/first`: the first day whose gate the desk saw
    - `settlement/due`: the days that may have changed, and from when to look at them
    - `settlement/day/DAY`: the last revision of that day, in short
    """

    def __init__(self, config: Config, context: Context) -> None:
        self._config, self._context = config, context
        self._market, self._site = config.markets[context.key], config.subjects[context.key]
        self._step = self._market.step_of(self._site)
        self._clock: int = context.get_json("settlement/clock", 0)
        self._prices = PriceBook(self._market, context)

    def take_time(self, now: int) -> None:
        before, today = self._market.day_at(self._clock or now), self._market.day_at(now)
        if not self._clock or now < self._clock:
            first = str(self._market.open_day(now - 1))
            self._context.put_json(
                "settlement/first", min(first, self._context.get_json("settlement/first", first))
            )
        self._clock = now
        self._context.put_json("settlement/clock", now)
        if passed := min(today - before, KEPT_DAYS).days:
            # Steps that no reading came for must be counted too.
            self._mark({today - timedelta(days=ago + 1): 0 for ago in range(passed)})
            # Counted from the forecast before, so that one jump of the clock deletes nothing.
            oldest = min(before, today) - KEPT_DAYS - timedelta(days=1)
            self._context.delete_range("settlement/day/", str(oldest))
            TradeBook(self._config, self._context).prune(oldest)
            VendorBids(self._config, self._context).prune(oldest)
            Metering(self._config, self._context).prune(self._span(oldest)[0])
        self._mark({today: 0})
        self.publish_due(now)

    def take_readings(self, readings: Readings) -> None:
        """They wait for the next forecast, unless they are a site's own and their day has ended.

        A portfolio's members report one by one, and each would cause a revision.
        """
        Metering(self._config, self._context).add(readings)
        now, ends = readings.available_at, readings.interval_end
        days = {self._market.day_at(end - 1) for end in ends}
        ended = {day for day in days if self._span(day)[1] <= now and readings.of == self._site.id}
        self._mark(dict.fromkeys(days - ended, 0))
        self.revise(ended, now)

    def take_vendor(self, entry: VendorForecast) -> None:
        self._mark(dict.fromkeys(VendorBids(self._config, self._context).add(entry), 0))

    def take_prices(self, prices: list[RawPrice], now: int) -> None:
        moments = {t for p in prices for t in (p.interval_start or 0, p.interval_end - 1)}
        self.revise({self._market.day_at(moment) for moment in moments}, now)

    def publish_due(self, now: int) -> None:
        due = self._context.get_json("settlement/due", {})
        days = [date.fromisoformat(day) for day, time in due.items() if time <= now]
        self.revise((day for day in days if not self._is_pausing(day, now)), now)

    def _is_pausing(self, day: date, now: int) -> bool:
        last = self._last(day)
        return now < self._span(day)[1] and bool(last and 0 <= now - last.issue_time < _PAUSE)

    def _span(self, day: date) -> tuple[int, int]:
        return day_span(day, self._market.timezone)

    def _last(self, day: date) -> _Published | None:
        stored = self._context.get(f"settlement/day/{day}")
        return _Published.model_validate_json(stored) if stored else None

    def _mark(self, days: dict[date, int | None]) -> None:
        """Note when to look at each day again; None for not at all."""
        due = self._context.get_json("settlement/due", {})
        changed = due | {str(day): time for day, time in sorted(days.items())}
        changed = {day: time for day, time in changed.items() if time is not None}
        if changed != due:
            self._context.put_json("settlement/due", changed)

    def revise(self, days: Iterable[date], now: int) -> None:
        """Publish those of the days that have begun and have changed."""
        self._mark({day: self._revise(day, max(now, self._clock)) for day in sorted(days)})

    def _revise(self, day: date, now: int) -> int | None:
        """Returns when to look at the day again."""
        market, context, (start, end) = self._market, self._context, self._span(day)
        if day < market.day_at(self._clock) - KEPT_DAYS:
            return None
        # Input may be ahead of the forecasts, and then the day's bid is still to come.
        if now <= start or not self._clock:
            return None if not self._clock or day > market.open_day(self._clock) else start + 1
        if (sold := TradeBook(self._config, context).sold(day)) is None:
            if self._clock <= start:
                return start + 1
            if str(day) < context.get_json("settlement/first"):
                return None
        last = self._last(day)
        now = max(now, last.issue_time if last else 0)  # so that no price becomes unknown again
        message = self._settlement(day, sold, now)
        digest = zlib.crc32(message.encode())
        if last is None or last.digest != digest:
            total = day_total(message)
            revision = last.revision + 1 if last else 0
            published = _Published(revision=revision, issue_time=now, digest=digest, total=total)
            context.put(f"settlement/day/{day}", published.model_dump_json().encode())
            update = {"issue_time": now, "revision": revision}
            context.send(topics.SETTLEMENT, message.model_copy(update=update))
        return self._prices.next_known(start, end, now)

    def _settlement(self, day: date, sold: SoldDay | None, now: int) -> Settlement:
        """Without its issue time and revision."""
        market, step = self._market, self._step
        ends, to_mwh = market_day(day, market.timezone, step), mwh_per_step(self._site.unit, step)
        power, estimated = Metering(self._config, self._context).delivered(ends, step)
        power[ends > now] = np.nan
        prices, unknown = self._prices.at(ends, step, now), np.full(len(ends), np.nan)
        known = sold or SoldDay(ends, step, *[unknown] * 6)
        amounts = settle(known, power, to_mwh, prices, market.price_impact)
        unsettled = np.isnan(amounts.revenue)

        def listed(values: Floats) -> list[float | None]:
            return nullable(values.round(DIGITS) + 0.0)

        def revenue_of(bid: Floats) -> list[float | None]:
            earned = revenue_of_bid(to_mwh * bid, to_mwh * power, prices, market.price_impact)
            return listed(np.where(unsettled, np.nan, earned))

        reasons = {
            "open": ends > now,
            "no-bid": np.isnan(known.total),
            "no-reading": np.isnan(power),
            "no-price": unsettled,
            "estimated": estimated,
        }
        vendors = VendorBids(self._config, self._context).of(day, len(ends))
        return Settlement(
            site=self._site.id,
            issue_time=int(ends[0]),
            day=day,
            revision=0,
            timezone=market.timezone,
            unit=self._site.unit,
            currency=market.currency,
            step_seconds=step,
            valid_time=ends.tolist(),
            status=np.select([*reasons.values()], [*reasons], "settled").tolist(),
            delivered=listed(power),
            bid=listed(known.bid),
            sold=listed(known.total),
            price=listed(prices.day_ahead),
            **{name: listed(values) for name, values in amounts._asdict().items()},
            bid_revenue=revenue_of(known.bid),
            vendor_revenue={name: revenue_of(bid) for name, bid in vendors.items()},
        )
