"""Follows the official forecasts, and publishes the day-ahead product and its overrides."""

from datetime import date, timedelta

from sunvane.config import Config
from sunvane.desk.day_ahead import check_override, freeze, overridden
from sunvane.desk.market import GRACE, Market
from sunvane.errors import InputError
from sunvane.intake.deliveries import DeskNote
from sunvane.messages import DayAhead, Forecast, Override
from sunvane.site import Site
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Service
from sunvane.times import iso

MAX_OVERRIDES = 50
_DOUBTFUL = {"stale-weather", "no-weather", "older-run", "late-member"}
_ONE_DAY = timedelta(days=1)


class Desk(Service):
    group = "desk"
    topics = (topics.OFFICIAL, topics.DESK)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if market := self._config.markets.get(context.key):
            book = _Book(market, self._config.subjects[context.key], context)
            if record.topic == topics.OFFICIAL:
                book.take(Forecast.model_validate_json(record.value), record.value)
            elif (note := DeskNote.model_validate_json(record.value)).override:
                book.override(note.override)
            else:
                book.catch_up(note.time)
        return True


class _Book:
    def __init__(self, market: Market, site: Site, context: Context) -> None:
        self._market, self._site, self._context = market, site, context

    def take(self, forecast: Forecast, encoded: bytes) -> None:
        market, now = self._market, forecast.issue_time
        closed = market.open_day(now) - _ONE_DAY
        if now <= market.gate_of(closed) + GRACE:
            self._freeze(forecast, closed)
        else:
            self.catch_up(now)
        self._context.put("latest", encoded)

        day, detail = market.open_day(now), None
        if now >= market.gate_of(day) - market.warn:
            draft = freeze(market, self._site, forecast, day)
            if reasons := sorted(_DOUBTFUL.intersection(draft.fallback if draft else ())):
                detail = (
                    f"The gate closes at {iso(market.gate_of(day))}, and {day} would rest on "
                    f"a fallback: {', '.join(reasons)}"
                )
        self._context.alert("stale-day-ahead", "day-ahead", now, detail)

    def catch_up(self, now: int) -> None:
        """No forecast came for the last gate, so the one before it stands in."""
        closed = self._market.open_day(now - GRACE) - _ONE_DAY
        if not self._is_frozen(closed) and (stored := self._context.get("latest")):
            latest = Forecast.model_validate_json(stored)
            if latest.issue_time < self._market.gate_of(closed):
                self._freeze(latest, closed)

    def _is_frozen(self, day: date) -> bool:
        return str(day) <= str(self._context.get_json("frozen", ""))

    def _freeze(self, forecast: Forecast, day: date) -> None:
        if self._is_frozen(day) or not (product := freeze(self._market, self._site, forecast, day)):
            return
        self._context.put_json("frozen", str(day))
        self._publish(product)
        for change in self._context.get_json(f"early/{day}", []):
            self._publish(product := overridden(self._site, product, Override(**change)))
        self._context.delete_range("early/", str(day + _ONE_DAY))
        self._context.delete_range("day/", str(day - _ONE_DAY))

    def _publish(self, product: DayAhead) -> None:
        self._context.put(f"day/{product.day}", product.encode())
        self._context.send(topics.DAY_AHEAD, product)

    def override(self, change: Override) -> None:
        """One that comes before the gate waits for it."""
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
            check_override(self._market, self._site, change)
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
