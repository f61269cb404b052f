"""The day-ahead product: a market day, frozen at its gate, and revised by overrides until it begins."""

from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from itertools import compress

import numpy as np
import pandas as pd

from sunvane.config import Config
from sunvane.config.market import GRACE, Market
from sunvane.core.arrays import floats, ints
from sunvane.core.site import Site, digits_for
from sunvane.core.times import HOUR, iso, market_day, zone_of
from sunvane.messages import DayAhead, Fallback, Forecast, Override, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.base import ForecastPublication, MarketProduct
from sunvane.products.bids import make_bid
from sunvane.products.overrides import OverrideBook
from sunvane.products.regridding import for_scoring, power_fields, regridded
from sunvane.products.trade_book import TradeBook

MODEL, OVERRIDDEN = "day-ahead", "day-ahead-override"  # its labels in the scores
_ONE_DAY = timedelta(days=1)


class DayAheadProduct(ForecastPublication[DayAhead], MarketProduct[DayAhead]):
    name = "day-ahead"
    topic = topics.DAY_AHEAD
    message_type = DayAhead
    summary = "Market days, frozen at the gate"
    days_ahead = 1
    file_pattern = "{site}_{day}_r{revision}.csv"
    summary_field = "market_day"
    score_labels, replaceable_labels = (MODEL, OVERRIDDEN), (OVERRIDDEN,)

    def on_forecast(self, config: Config, forecast: Forecast, context: Context) -> None:
        _MarketDays(config, context).take_forecast(forecast)

    def on_message(self, config: Config, message: DeskMessage, context: Context) -> None:
        if message.is_pulse:
            _MarketDays(config, context).freeze_missed_gate(message.time)

    def on_override(self, config: Config, day: date, time: int, context: Context) -> None:
        _MarketDays(config, context).revise(day, time)

    def scored_as(self, site: Site, message: DayAhead) -> tuple[str, Forecast]:
        return OVERRIDDEN if message.revision else MODEL, for_scoring(site, message)

    def identity(self, message: DayAhead) -> Hashable:
        return message.model, message.issue_time, message.day, message.revision

    def to_frame(self, messages: Sequence[DayAhead]) -> pd.DataFrame:
        steps = [(message, end) for message in messages for end in message.valid_time]
        overrides = [
            next((o for o in reversed(message.overrides) if end in o.valid_time), None)
            for message, end in steps
        ]
        columns = {
            "day": [str(message.day) for message, _ in steps],
            "revision": [message.revision for message, _ in steps],
            "local_start": [
                pd.Timestamp(end - m.step_seconds, unit="s", tz=zone_of(m.timezone)).isoformat()
                for m, end in steps
            ],
            "bid": [bid for message in messages for bid in message.bid],
            "overridden_by": [override and override.who for override in overrides],
            "overridden_at": [override and iso(override.time) for override in overrides],
            "overridden_why": [override and override.why for override in overrides],
        }
        return pd.concat([super().to_frame(messages), pd.DataFrame(columns)], axis=1)


def _cut_day(market: Market, site: Site, forecast: Forecast, day: date) -> Forecast | None:
    step = market.step_of(site)
    return regridded(forecast, market_day(day, market.timezone, step), step, site.capacity)


def freeze(config: Config, state: State, forecast: Forecast, day: date) -> DayAhead | None:
    """Revision 0 of a market day, with its bids; None if the forecast does not cover the day."""
    market, site = config.markets[state.key], config.subjects[state.key]
    if (cut := _cut_day(market, site, forecast, day)) is None:
        return None
    gate = market.gate_of(day)
    bid, level = make_bid(config, state, cut, gate)
    older = Fallback.OLDER_FORECAST if forecast.issue_time < gate else None
    return DayAhead(
        **{**dict(cut), "fallback": [label or older for label in cut.fallback]},
        day=day,
        timezone=market.timezone,
        gate=gate,
        bid=bid.round(digits_for(site.capacity)).tolist(),
        bid_level=round(level, 6),
    )


def overridden(config: Config, state: State, base: DayAhead, overrides: list[Override]) -> DayAhead:
    """A trader's power becomes the bid and the delivered mean, and the quantiles shift with it.

    A member's override shifts all of them by its difference from that member's latest forecast. So its
    steps are first brought up to the portfolio's latest forecast, which is what holds the member's.
    """
    if not overrides:
        return base
    site, ends, mean = (
        config.subjects[state.key],
        ints(base.valid_time),
        floats(base.delivered_mean),
    )
    effect = OverrideBook(config, state).effect(base.day, overrides, base.step_seconds)
    given, shift = ~np.isnan(effect.power), effect.shift(mean)
    latest = latest_forecast(state) if effect.by_member.any() else None
    if latest and latest.issue_time > base.issue_time:
        current = regridded(latest, ends, base.step_seconds, site.capacity) or base
        shift += (floats(current.delivered_mean) - mean) * (effect.by_member & ~given)
    most, digits = config.plant(site.id).most_power(ends), digits_for(site.capacity)
    tables = []
    for arrays in (ForecastArrays.of(base), ForecastArrays.of(base, delivered=True)):
        upper = np.maximum(most, arrays.table.max(axis=1))[:, None]
        tables.append(np.clip(arrays.table + shift[:, None], 0, upper).round(digits + 3) + 0.0)
    moved = np.clip(floats(base.bid) + shift, 0, np.maximum(most, base.bid)).round(digits + 3)
    guessed = np.array(base.guessed or False) & ~given
    return base.model_copy(
        update={
            **power_fields(base, *tables),
            "bid": np.where(given, effect.power, moved + 0.0).tolist(),
            "guessed": guessed.tolist() if guessed.any() else None,
            "overrides": overrides,
        }
    )


def preview(config: Config, state: State, forecast: Forecast, day: date) -> DayAhead | None:
    """The day as it would be frozen if the gate closed now."""
    base = freeze(config, state, forecast, day)
    return base and overridden(config, state, base, OverrideBook(config, state).of(day).in_force)


def latest_forecast(state: State) -> Forecast | None:
    stored = state.get("latest")
    return Forecast.model_validate_json(stored) if stored else None


def _fallback_labels(forecast: Forecast) -> str:
    return ", ".join(sorted(set(filter(None, forecast.fallback)) - {Fallback.FLEET_MODEL}))


class _MarketDays:
    """One site's market days. Its state rows:

    - `latest`: the last official forecast
    - `frozen`: the last day that was frozen
    - `base/DAY` and `day/DAY`: that day without overrides, and its last published revision
    - `withheld`: a day that is not published, because some of its steps rest on no data
    - `ahead`: for each day, the last revision published while the site's clock was ahead
    """

    def __init__(self, config: Config, context: Context) -> None:
        self._market, self._context = config.markets[context.key], context
        self._config, self._site = config, config.subjects[context.key]
        self._trades, self._overrides = TradeBook(config, context), OverrideBook(config, context)
        self._stale_detail: str | None = None  # set when a day is frozen on a fallback

    def take_forecast(self, forecast: Forecast) -> None:
        market, now = self._market, forecast.issue_time
        open_day = market.open_day(now)
        closed_day, next_gate = open_day - _ONE_DAY, market.gate_of(open_day)
        if self._is_frozen(open_day) and (last := latest_forecast(self._context)):
            # A forecast that is only late is still the newest. An older one means that the clock was
            # set back. If that was by under an hour, across the gate, the bid stands.
            latest = last.issue_time
            if now < latest and now < max(latest, next_gate) - HOUR:
                self._reopen_after(closed_day)
        if now <= market.gate_of(closed_day) + GRACE:
            self._freeze(forecast, closed_day, now)
        else:
            self.freeze_missed_gate(now)
        self._context.put("latest", forecast.encode())

        detail = self._stale_detail
        if now >= next_gate - market.warn:
            draft = _cut_day(market, self._site, forecast, open_day)
            if draft and (labels := _fallback_labels(draft)):
                risk = "get no bid, for want of data" if draft.guessed else "rest on a fallback"
                detail = (
                    f"The gate closes at {iso(next_gate)}, and {open_day} would {risk}: {labels}"
                )
        self._context.alert("stale-day-ahead", "day-ahead", now, detail)

    def _reopen_after(self, closed_day: date) -> None:
        """After the site's clock is set back, the days that it froze too early reopen."""
        ahead, first = self._context.get_json("ahead", {}), str(closed_day + _ONE_DAY)
        for day, stored in self._context.scan("day/", first):
            product = DayAhead.model_validate_json(stored)
            ahead[day] = product.revision
            self._trades.forget_bid(product.day)
            self._overrides.mark_needed(product.day, [])
        self._context.put_json("frozen", str(closed_day))
        self._context.put_json("ahead", ahead)
        for prefix in ("day/", "base/"):
            self._context.delete_from(prefix, first)

    def freeze_missed_gate(self, now: int) -> None:
        """If no forecast came for the last gate, freeze the day from the forecast before it."""
        closed_day = self._market.open_day(now - GRACE) - _ONE_DAY
        latest = None if self._is_frozen(closed_day) else latest_forecast(self._context)
        if latest and latest.issue_time < self._market.gate_of(closed_day):
            self._freeze(latest, closed_day, now)

    def _is_frozen(self, day: date) -> bool:
        return str(day) <= str(self._context.get_json("frozen", ""))

    def _freeze(self, forecast: Forecast, day: date, now: int) -> None:
        if self._is_frozen(day):
            return
        if product := freeze(self._config, self._context, forecast, day):
            self._release(product, now)
        else:
            self._alert_no_bid(day, now, "no forecast reaches it")

    def _release(self, product: DayAhead, now: int) -> None:
        """Publish a day and its waiting overrides, except revisions with a step that has no data."""
        day, ahead = product.day, self._context.get_json("ahead", {})
        # A revision that was published while the clock was ahead is never used again.
        first, entries = ahead.get(str(day), -1) + 1, self._overrides.of(day)
        revisions = [
            overridden(self._config, self._context, product, entries.in_force[:count]).model_copy(
                update={"revision": first + count, "withdrawn": entries.withdrawn}
            )
            for count in range(len(entries.in_force) + 1)
        ]
        if revisions[-1].guessed:
            self._context.put("withheld", product.encode())
            steps = f"{sum(revisions[-1].guessed)} of its {len(product.bid)} steps"
            self._alert_no_bid(
                day, now, f"{steps} rest on no data; an override of them releases it"
            )
            return
        for revision in revisions:
            if not revision.guessed:
                self._publish(revision)
        self._trades.record_bid(day, floats(revisions[-1].bid))
        guessed = {*compress(product.valid_time, product.guessed or ())}
        needed = [o.id for o in entries.in_force if not o.member and guessed & {*o.valid_time}]
        self._overrides.mark_needed(day, needed)
        self._context.put(f"base/{day}", product.encode())
        self._context.put_json("frozen", str(day))
        self._context.delete("withheld")
        for prefix in ("day/", "base/"):
            self._context.delete_range(prefix, str(day - _ONE_DAY))
        self._context.alert("no-bid", "day-ahead", now, None)
        if labels := _fallback_labels(product):
            self._stale_detail = f"{day} was frozen on a fallback: {labels}"
            self._context.alert("stale-day-ahead", "day-ahead", now, self._stale_detail)

    def _alert_no_bid(self, day: date, now: int, reason: str) -> None:
        detail = f"There is no bid for {day}: {reason}"
        raised = self._context.raised("no-bid", "day-ahead")
        again = raised is not None and raised.detail != detail
        self._context.alert("no-bid", "day-ahead", now, detail, again=again)

    def _publish(self, product: DayAhead) -> None:
        self._context.put(f"day/{product.day}", product.encode())
        self._context.send(topics.DAY_AHEAD, product)

    def revise(self, day: date, time: int) -> None:
        """Publish the day's next revision, or release it if it was withheld. Before the gate, wait."""
        if self._overrides.has_begun(day, time):
            return  # from then on, overrides change only the position
        if stored := self._context.get(f"day/{day}"):
            base = DayAhead.model_validate_json(self._context.get(f"base/{day}") or b"")
            entries, last = self._overrides.of(day), DayAhead.model_validate_json(stored)
            product = overridden(self._config, self._context, base, entries.in_force)
            changes = {"revision": last.revision + 1, "withdrawn": entries.withdrawn}
            self._publish(product.model_copy(update=changes))
            if time < base.gate:  # it was made in time, and the gate's forecast overtook it
                self._trades.record_bid(day, floats(product.bid))
        elif stored := self._context.get("withheld"):
            withheld = DayAhead.model_validate_json(stored)
            if withheld.day == day:
                self._release(withheld, time)
