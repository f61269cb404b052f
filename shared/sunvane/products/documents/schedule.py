"""The schedule product: what a site nominates to its grid operator, revision by revision."""

import hashlib
import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from sunvane.config import Config
from sunvane.config.documents import ScheduleSettings, SiteCodes
from sunvane.config.market import GRACE, KEPT_DAYS
from sunvane.core.site import digits_for
from sunvane.core.times import MINUTE, Time
from sunvane.messages import Forecast, Message, topics
from sunvane.messages.context import Context
from sunvane.messages.documents import MAX_SCHEDULE_REVISION, Schedule, ScheduleCodes
from sunvane.messages.internal import DeskMessage
from sunvane.products.base import MarketProduct
from sunvane.products.documents.quantities import converted, rounded
from sunvane.products.trade_book import TradeBook

_ONE_DAY = timedelta(days=1)
_QUARTER = 15 * MINUTE  # every market step and every resolution is a multiple of it


class ScheduleProduct(MarketProduct[Schedule]):
    """Its state row `schedule/DAY` has the day's last revision."""

    name = "schedule"
    topic = topics.SCHEDULE
    message_type = Schedule
    summary = "Schedules for the grid operator"
    days_ahead = 1
    file_pattern = ScheduleSettings.model_fields["file_name"].default

    def on_forecast(self, config: Config, forecast: Forecast, context: Context) -> None:
        revise_current_days(config, forecast.issue_time, context)

    def on_message(self, config: Config, message: DeskMessage, context: Context) -> None:
        if message.is_pulse:
            revise_current_days(config, message.time, context)

    def on_override(self, config: Config, day: date, time: int, context: Context) -> None:
        _revise(config, day, time, context)

    def on_sold(self, config: Config, day: date, time: int, context: Context) -> None:
        """Some operators take nominations until the day after delivery."""
        if day >= config.markets[context.key].day_at(time) - _ONE_DAY:
            _revise(config, day, time, context)

    def to_frame(self, messages: Sequence[Schedule]) -> pd.DataFrame:
        rows = [
            (message.site, str(message.day), message.revision, message.mrid, end, power, "MW")
            for message in messages
            for end, power in zip(message.valid_time, message.power, strict=True)
        ]
        columns = ["site", "day", "revision", "mrid", "valid_time", "power", "unit"]
        frame = pd.DataFrame(rows, columns=columns)
        return frame.assign(valid_time=pd.to_datetime(frame["valid_time"], unit="s", utc=True))


class _Quantities(Message):
    """What is nominated, in the site's unit. Of a `DayAhead`, these fields are all that is read."""

    revision: int | None
    step_seconds: int
    valid_time: Sequence[Time]
    bid: Sequence[float]


def document_id(site: str, day: date) -> str:
    """At most 35 characters, the limit of older versions of the schema. Any site id gives its own."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", site)[:15].strip("-") or "site"
    return f"{day:%Y%m%d}-{readable}-{hashlib.sha256(site.encode()).hexdigest()[:10]}"


def _codes(settings: ScheduleSettings, site: str) -> ScheduleCodes:
    own = settings.site.get(site, SiteCodes())
    counterparty = own.counterparty or settings.counterparty
    day_ahead, schedule_day = "A01", "A17"
    production, internal_trade = "A01", "A02"
    metering_point, party = "A02", "A03"
    return ScheduleCodes(
        sender=settings.sender,
        sender_role=settings.sender_role,
        receiver=settings.receiver,
        receiver_role=settings.receiver_role,
        domain=settings.domain,
        party=own.party or settings.party or settings.sender,
        counterparty=counterparty,
        resource=own.resource,
        document_type=settings.document_type,
        process_type=settings.process_type
        or (schedule_day if settings.follows == "sold" else day_ahead),
        business_type=settings.business_type or (internal_trade if counterparty else production),
        object_aggregation=settings.object_aggregation
        or (metering_point if own.resource else party),
    )


def _bid(day: date, context: Context) -> _Quantities | None:
    stored = context.get(f"day/{day}")
    return _Quantities.model_validate_json(stored) if stored else None


def _sold(config: Config, day: date, now: int, context: Context) -> _Quantities | None:
    """Nothing until the day has its bid, or its gate has passed without one."""
    if (sold := TradeBook(config, context).sold(day)) is None:
        return None
    if np.isnan(sold.bid).all() and now <= config.markets[context.key].gate_of(day) + GRACE:
        return None
    # This drops only the noise of adding floats.
    total = sold.total.round(digits_for(config.subjects[context.key].capacity) + 6)
    return _Quantities(
        revision=None, step_seconds=sold.step, valid_time=sold.ends.tolist(), bid=total.tolist()
    )


def _in_megawatts(given: _Quantities, unit: str, settings: ScheduleSettings) -> list[float]:
    """On the schedule's resolution. Each step of the market keeps its energy."""
    steps = (converted(power, unit, "MW", given.step_seconds) for power in given.bid)
    quarters = [power for power in steps for _ in range(given.step_seconds // _QUARTER)]
    each = settings.resolution // _QUARTER
    means = (
        sum(quarters[n + 1 : n + each], quarters[n]) / each for n in range(0, len(quarters), each)
    )
    return [float(rounded(power, settings.digits)) for power in means]


def revise_current_days(config: Config, now: int, context: Context) -> None:
    today = config.markets[context.key].day_at(now)
    if config.markets[context.key].schedule:
        for day in (today, today + _ONE_DAY):
            _revise(config, day, now, context)
    for ended, _ in context.scan("alert/schedule-limit/", stop=str(today)):
        context.alert("schedule-limit", ended, now, None)


def _revise(config: Config, day: date, now: int, context: Context) -> None:
    """Publish the day's next revision, if the bid, what is sold or a setting has changed."""
    site, settings = config.subjects[context.key], config.markets[context.key].schedule
    if not (settings and settings.covers(site.id)):
        return
    given = _bid(day, context) if settings.follows == "bid" else _sold(config, day, now, context)
    if given is None:
        return
    stored = context.get(f"schedule/{day}")
    last = Schedule.model_validate_json(stored) if stored else None
    power = _in_megawatts(given, site.unit, settings)
    start, step = given.valid_time[0] - given.step_seconds, settings.resolution
    content = {
        "bid_revision": given.revision,
        "codes": _codes(settings, site.id),
        "step_seconds": step,
        "valid_time": [start + step * (n + 1) for n in range(len(power))],
        "power": power,
    }
    if last and last.model_copy(update=content) == last:
        return
    revision = 1 + max(last.revision if last else 0, given.revision or 0)
    if revision > MAX_SCHEDULE_REVISION:
        detail = (
            f"The schedule of {day} has had its {MAX_SCHEDULE_REVISION} revisions, "
            "so later changes are not nominated"
        )
        context.alert("schedule-limit", str(day), now, detail)
        return
    schedule = Schedule(
        site=site.id,
        issue_time=max(now, last.issue_time if last else 0),
        day=day,
        revision=revision,
        mrid=last.mrid if last else document_id(site.id, day),  # even if the site is renamed
        both_directions=min(power) < 0 or bool(last and last.both_directions),
        **content,
    )
    context.put(f"schedule/{day}", schedule.encode())
    context.send(topics.SCHEDULE, schedule)
    # By count and not by date, so that a clock that jumps ahead cannot restart a day's numbers.
    for old, _ in context.scan("schedule/")[: -KEPT_DAYS.days] if last is None else ():
        context.delete(f"schedule/{old}")
