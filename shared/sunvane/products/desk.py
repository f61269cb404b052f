"""What the desk does with each official forecast and override: it freezes market days at the gate."""

from datetime import date, timedelta

from sunvane.config import Config
from sunvane.config.market import GRACE, Market
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso, market_day
from sunvane.messages import DayAhead, Forecast, Override, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.products.day_ahead import check_override, freeze, overridden, regridded

MAX_OVERRIDES = 50

_ONE_DAY = timedelta(days=1)


def take_forecast(config: Config, forecast: Forecast, context: Context) -> None:
    """Offer an official forecast to the market products of its site or portfolio."""
    if market := config.markets.get(context.key):
        DayAheadBook(config, market, context).take(forecast)


def take_message(config: Config, message: DeskMessage, context: Context) -> None:
    if market := config.markets.get(context.key):
        book = DayAheadBook(config, market, context)
        book.override(message.override) if message.override else book.catch_up(message.time)


def _reasons(forecast: Forecast | None) -> str:
    return ", ".join(sorted(set(filter(None, forecast.fallback if forecast else ()))))


class DayAheadBook:
    def __init__(self, config: Config, market: Market, context: Context) -> None:
        self._market, self._context = market, context
        self._site, self._plant = config.subjects[context.key], config.plant(context.key)
        self._doubt: str | None = None  # about a day that was frozen just now

    def take(self, forecast: Forecast) -> None:
        market, now = self._market, forecast.issue_time
        closed = market.open_day(now) - _ONE_DAY
        following = closed + _ONE_DAY
        if self._is_frozen(following) and now < market.gate_of(following) - HOUR:
            # A forecast that is merely late is still newer than the one before it.
            latest = self._context.get("latest")
            if latest and now < Forecast.model_validate_json(latest).issue_time:
                self._reopen_after(closed)
        if now <= market.gate_of(closed) + GRACE:
            self._freeze(forecast, closed, now)
        else:
            self.catch_up(now)
        self._context.put("latest", forecast.encode())

        day, detail = market.open_day(now), self._doubt
        if now >= market.gate_of(day) - market.warn:
            step = market.step_of(self._site)
            ends = market_day(day, market.timezone, step)
            draft = regridded(forecast, ends, step, self._site.capacity)
            if draft and (reasons := _reasons(draft)):
                fate = "get no bid, for want of data" if draft.guessed else "rest on a fallback"
                detail = f"The gate closes at {iso(market.gate_of(day))}, and {day} would {fate}: {reasons}"
        self._context.alert("stale-day-ahead", "day-ahead", now, detail)

    def _reopen_after(self, closed: date) -> None:
        """The site's clock was set back. The days that it had run ahead to wait for their gates again."""
        ahead, first = self._context.get_json("ahead", {}), str(closed + _ONE_DAY)
        for day, stored in self._context.scan("day/", first):
            product = DayAhead.model_validate_json(stored)
            ahead[day] = product.revision
            if changes := [own.model_dump(mode="json") for own in product.overrides]:
                self._context.put_json(f"early/{day}", changes)
        self._context.put_json("frozen", str(closed))
        self._context.put_json("ahead", ahead)
        self._context.delete_from("day/", first)

    def catch_up(self, now: int) -> None:
        """No forecast came for the last gate, so the one before it stands in."""
        closed = self._market.open_day(now - GRACE) - _ONE_DAY
        if not self._is_frozen(closed) and (stored := self._context.get("latest")):
            latest = Forecast.model_validate_json(stored)
            if latest.issue_time < self._market.gate_of(closed):
                self._freeze(latest, closed, now)

    def _is_frozen(self, day: date) -> bool:
        return str(day) <= str(self._context.get_json("frozen", ""))

    def _freeze(self, forecast: Forecast, day: date, now: int) -> None:
        if self._is_frozen(day):
            return
        if product := freeze(self._market, self._site, forecast, day):
            self._release(product, now)
        else:
            self._no_bid(day, now, "no forecast reaches it")

    def _release(self, product: DayAhead, now: int) -> None:
        """Publish a day and its waiting overrides, but no revision with a step that rests on nothing."""
        day, ahead = product.day, self._context.get_json("ahead", {})
        # A revision that was published while the clock was ahead is never used again.
        revisions = [product.model_copy(update={"revision": ahead.get(str(day), -1) + 1})]
        for change in self._context.get_json(f"early/{day}", []):
            revisions.append(overridden(self._site, revisions[-1], Override(**change)))
        if revisions[-1].guessed:
            self._context.put("withheld", product.encode())
            steps = f"{sum(revisions[-1].guessed)} of its {len(product.bid)} steps"
            why = f"{steps} rest on no data; an override of them releases it"
            self._no_bid(day, now, why)
            return
        for revision in revisions:
            if not revision.guessed:
                self._publish(revision)
        self._context.put_json("frozen", str(day))
        self._context.delete("withheld")
        self._context.delete(f"early/{day}")
        self._give_up_before(day)
        self._context.delete_range("day/", str(day - _ONE_DAY))
        self._context.alert("no-bid", "day-ahead", now, None)
        if reasons := _reasons(product):
            self._doubt = f"{day} was frozen on a fallback: {reasons}"
            self._context.alert("stale-day-ahead", "day-ahead", now, self._doubt)

    def _no_bid(self, day: date, now: int, why: str) -> None:
        detail, raised = (
            f"There is no bid for {day}: {why}",
            self._context.raised("no-bid", "day-ahead"),
        )
        again = raised is not None and raised.detail != detail
        self._context.alert("no-bid", "day-ahead", now, detail, again=again)
        self._give_up_before(day)

    def _give_up_before(self, day: date) -> None:
        for missed, changes in self._context.scan("early/", stop=str(day)):
            self._context.reject(changes, "override", f"{missed} had no bid for it to change")
        self._context.delete_range("early/", str(day))

    def _publish(self, product: DayAhead) -> None:
        self._context.put(f"day/{product.day}", product.encode())
        self._context.send(topics.DAY_AHEAD, product)

    def override(self, change: Override) -> None:
        """One that comes before the gate waits for it. After it, one can release a withheld day."""
        stored, early = self._context.get(f"day/{change.day}"), f"early/{change.day}"
        product = DayAhead.model_validate_json(stored) if stored else None
        before = (
            product.overrides
            if product
            else [Override(**own) for own in self._context.get_json(early, [])]
        )
        if before and before[-1].model_copy(update={"time": change.time}) == change:
            return
        try:
            check_override(self._market, self._plant, change)
            if len(before) >= MAX_OVERRIDES:
                raise InputError(f"{change.day} has reached the limit of {MAX_OVERRIDES} overrides")
        except InputError as error:
            self._context.reject(change.model_dump_json().encode(), "override", str(error))
            return
        if product:
            self._publish(overridden(self._site, product, change))
        else:
            self._context.put_json(
                early, [own.model_dump(mode="json") for own in (*before, change)]
            )
            if (stored := self._context.get("withheld")) and (
                draft := DayAhead.model_validate_json(stored)
            ).day == change.day:
                self._release(draft, change.time)
