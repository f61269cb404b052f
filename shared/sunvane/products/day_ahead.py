"""The day-ahead product: a market day, frozen at its gate, and traders' overrides of it."""

from collections.abc import Hashable, Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from sunvane.config import Config
from sunvane.config.market import GRACE, Market
from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import floats, ints
from sunvane.core.errors import InputError
from sunvane.core.site import Site, digits_for
from sunvane.core.times import HOUR, iso, market_day, zone_of
from sunvane.messages import DayAhead, Fallback, Forecast, Override, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.base import ForecastPublication, MarketProduct
from sunvane.products.bids import make_bid
from sunvane.products.regridding import for_scoring, power_fields, regridded
from sunvane.products.trade_book import TradeBook

MODEL, OVERRIDDEN = "day-ahead", "day-ahead-override"  # its labels in the scores
MAX_OVERRIDES = 50  # of one day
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
        if message.override:
            _MarketDays(config, context).take_override(message.override)
        elif not (message.trades or message.prices):
            _MarketDays(config, context).freeze_missed_gate(message.time)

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


def check_override(market: Market, plant: Site | Portfolio, change: Override) -> None:
    site = plant if isinstance(plant, Site) else plant.site
    step = market.step_of(site)
    steps = market_day(change.day, market.timezone, step)
    if change.time >= steps[0] - step:
        raise InputError(f"the market day {change.day} has begun")
    if change.day > market.open_day(change.time):
        raise InputError(f"the next day that is open is {market.open_day(change.time)}")
    if len(change.power) != len(change.valid_time) or len({*change.valid_time}) < len(change.power):
        raise InputError("give one power for each valid_time, and each valid_time once")
    if wrong := {*change.valid_time} - {*steps.tolist()}:
        raise InputError(f"{iso(min(wrong))} does not end a step of the market day {change.day}")
    limits = plant.most_power(ints(change.valid_time)).tolist()
    for end, power, limit in zip(change.valid_time, change.power, limits, strict=True):
        if not 0 <= power <= limit * (1 + 1e-9):
            raise InputError(
                f"power must be from 0 to {limit:g} {site.unit}, the most that the plant can make, "
                f"but is {power:g} for {iso(end)}"
            )


def overridden(site: Site, product: DayAhead, change: Override) -> DayAhead:
    """The trader's power becomes the bid and the delivered mean. The quantiles shift with it."""
    rows = np.searchsorted(product.valid_time, change.valid_time)
    bid, shift = floats(product.bid), np.zeros(len(product.bid))
    bid[rows] = change.power
    shift[rows] = bid[rows] - floats(product.delivered_mean)[rows]
    guessed = [flag and row not in rows for row, flag in enumerate(product.guessed or ())]
    tables = []
    for arrays in (ForecastArrays.of(product), ForecastArrays.of(product, delivered=True)):
        upper = max(site.max_power or site.capacity, arrays.table.max(), *change.power)
        table = np.clip(arrays.table + shift[:, None], 0, upper)
        tables.append(table.round(digits_for(site.capacity) + 3) + 0.0)
    return product.model_copy(
        update={
            "revision": product.revision + 1,
            **power_fields(product, *tables),
            "bid": bid.tolist(),
            "guessed": guessed if any(guessed) else None,
            "overrides": [*product.overrides, change],
        }
    )


def _fallback_labels(forecast: Forecast) -> str:
    return ", ".join(sorted(set(filter(None, forecast.fallback)) - {Fallback.FLEET_MODEL}))


class _MarketDays:
    """One site's market days. Its state rows:

    - `latest`: the last official forecast
    - `frozen`: the last day that was frozen
    - `day/DAY`: the last published revision of that day
    - `early/DAY`: overrides that wait for the day to be published
    - `withheld`: a day that is not published, because some of its steps rest on no data
    - `ahead`: for each day, the last revision published while the site's clock was ahead
    """

    def __init__(self, config: Config, context: Context) -> None:
        self._market, self._context = config.markets[context.key], context
        self._site, self._plant = config.subjects[context.key], config.plant(context.key)
        self._config, self._book = config, TradeBook(config, context)
        self._stale_detail: str | None = None  # set when a day is frozen on a fallback

    def take_forecast(self, forecast: Forecast) -> None:
        market, now = self._market, forecast.issue_time
        open_day = market.open_day(now)
        closed_day, next_gate = open_day - _ONE_DAY, market.gate_of(open_day)
        if self._is_frozen(open_day) and (stored := self._context.get("latest")):
            # A forecast that is only late is still the newest. An older one means that the clock was
            # set back. If that was by under an hour, across the gate, the bid stands.
            latest = Forecast.model_validate_json(stored).issue_time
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
            self._book.forget_bid(product.day)
            if product.overrides:
                self._keep_waiting(product.day, product.overrides)
        self._context.put_json("frozen", str(closed_day))
        self._context.put_json("ahead", ahead)
        self._context.delete_from("day/", first)

    def freeze_missed_gate(self, now: int) -> None:
        """If no forecast came for the last gate, freeze the day from the forecast before it."""
        closed_day = self._market.open_day(now - GRACE) - _ONE_DAY
        if not self._is_frozen(closed_day) and (stored := self._context.get("latest")):
            latest = Forecast.model_validate_json(stored)
            if latest.issue_time < self._market.gate_of(closed_day):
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
        revisions = [product.model_copy(update={"revision": ahead.get(str(day), -1) + 1})]
        for change in self._waiting(day):
            revisions.append(overridden(self._site, revisions[-1], change))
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
        self._book.record_bid(day, floats(revisions[-1].bid))
        self._context.put_json("frozen", str(day))
        self._context.delete("withheld")
        self._context.delete(f"early/{day}")
        self._reject_waiting_before(day)
        self._context.delete_range("day/", str(day - _ONE_DAY))
        self._context.alert("no-bid", "day-ahead", now, None)
        if labels := _fallback_labels(product):
            self._stale_detail = f"{day} was frozen on a fallback: {labels}"
            self._context.alert("stale-day-ahead", "day-ahead", now, self._stale_detail)

    def _alert_no_bid(self, day: date, now: int, reason: str) -> None:
        detail = f"There is no bid for {day}: {reason}"
        raised = self._context.raised("no-bid", "day-ahead")
        again = raised is not None and raised.detail != detail
        self._context.alert("no-bid", "day-ahead", now, detail, again=again)
        self._reject_waiting_before(day)

    def _waiting(self, day: date) -> list[Override]:
        return [Override(**fields) for fields in self._context.get_json(f"early/{day}", [])]

    def _keep_waiting(self, day: date, changes: list[Override]) -> None:
        self._context.put_json(f"early/{day}", [c.model_dump(mode="json") for c in changes])

    def _reject_waiting_before(self, day: date) -> None:
        for missed, changes in self._context.scan("early/", stop=str(day)):
            self._context.reject(changes, "override", f"{missed} had no bid for it to change")
        self._context.delete_range("early/", str(day))

    def _publish(self, product: DayAhead) -> None:
        self._context.put(f"day/{product.day}", product.encode())
        self._context.send(topics.DAY_AHEAD, product)

    def take_override(self, change: Override) -> None:
        """Before the gate, it waits. After the gate, it makes a revision or releases a withheld day."""
        stored = self._context.get(f"day/{change.day}")
        product = DayAhead.model_validate_json(stored) if stored else None
        earlier = product.overrides if product else self._waiting(change.day)
        if earlier and earlier[-1].model_copy(update={"time": change.time}) == change:
            return  # a repeat
        try:
            check_override(self._market, self._plant, change)
            if len(earlier) >= MAX_OVERRIDES:
                raise InputError(f"{change.day} has reached the limit of {MAX_OVERRIDES} overrides")
        except InputError as error:
            self._context.reject(change.model_dump_json().encode(), "override", str(error))
            return
        if product:
            self._publish(overridden(self._site, product, change))
            return
        self._keep_waiting(change.day, [*earlier, change])
        if stored := self._context.get("withheld"):
            withheld = DayAhead.model_validate_json(stored)
            if withheld.day == change.day:
                self._release(withheld, change.time)
