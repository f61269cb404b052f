"""What the API shows of each site, kept as state rows that every gateway can read."""

import logging
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import orjson

from sunvane.config import OFFICIAL, Config
from sunvane.core.arrays import floats, ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, Time, day_span, zone_of
from sunvane.messages import (
    INPUT,
    Activation,
    Alert,
    Availability,
    Envelope,
    Fallback,
    Forecast,
    ForecastHeader,
    Message,
    Readings,
    Rejected,
    Tick,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.documents import FileDelivery
from sunvane.messages.flags import flag_counts
from sunvane.messages.http import FallbackUse, ModelVersion
from sunvane.messages.money import Settlement
from sunvane.messages.state import State, stamp
from sunvane.products.base import MarketProduct
from sunvane.products.registry import products_by_topic
from sunvane.products.scenarios import energy, steps_within
from sunvane.storage.model_store import KEPT_VERSIONS
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.gateway import acknowledgements, money_view, outlook, receipts

logger = logging.getLogger(__name__)

KEPT_FORECASTS = DAY + 2 * HOUR  # a day's forecasts are archived once the next day has begun
KEPT_READINGS = 35 * DAY
KEPT_EVENTS = 200
_KEPT_REFUSALS = 20
_KEPT_LATE = 3 * DAY  # a reading that came too late for the view, until the archive has it
_LOG_EVERY = 5  # seconds
_KEPT_ALERTS = 400 * DAY
_KEPT_MARKET_DAYS = timedelta(days=3)
_KEPT_FILES = timedelta(days=35)
_PRODUCTS = products_by_topic()


class _RunHeader(Message):
    source: str
    issue_time: Time


class _Interval(Message):
    interval_end: Time


class _DeskInput(Message):
    prices: list[_Interval] = []
    trades: list[_Interval] = []


class ViewBuilder(Service):
    group = "gateway"
    topics = (
        topics.INPUTS,
        topics.MODEL_FORECASTS,
        topics.OFFICIAL,
        *_PRODUCTS,
        topics.SCORES,
        topics.ALERTS,
        topics.REJECTED,
        topics.RECEIPTS,
        topics.FILES,
        topics.ACKNOWLEDGEMENTS,
        topics.DESK,
    )

    def __init__(self, config: Config) -> None:
        self._config, self._logged_at = config, 0.0

    def handle(self, record: Record, context: Context) -> bool:
        if record.topic == topics.REJECTED:
            self._take_refusal(record, context)
        elif record.topic == topics.RECEIPTS:
            receipts.gather(record, context)
        elif record.topic == topics.INPUTS:
            _take_input(record, context, self._config.subjects.get(context.key))
        elif record.topic == topics.ACKNOWLEDGEMENTS:
            status = context.get_json("status", {})
            _update_status(context, **acknowledgements.after_acknowledgement(status, record))
        elif record.topic == topics.DESK:
            money_view.take_prices(self._config, record.value, context)
            _note_desk_input(record, context)
        elif record.topic == topics.SCORES:
            _take_scores(record, context)
        elif record.topic == topics.ALERTS:
            _take_alert(record, context)
        elif record.topic == topics.FILES:
            _take_file(record, context)
        elif record.topic in _PRODUCTS:
            _take_product(_PRODUCTS[record.topic], record, context)
        else:
            self._take_forecast(record, context)
        return True

    def _take_refusal(self, record: Record, context: Context) -> None:
        context.put_json("rejected", context.get_json("rejected", 0) + 1)
        refusal = Rejected.model_validate_json(record.value)
        if refusal.part > 1:
            return
        entry = {"time": int(record.time), "origin": refusal.origin[:500], "reason": refusal.reason}
        context.put_json("refusals", [*context.get_json("refusals", []), entry][-_KEPT_REFUSALS:])
        context.put_json("refused-at", record.time)
        if record.time - self._logged_at > _LOG_EVERY:
            self._logged_at = record.time
            logger.warning("refused %r: %r; see `sunvane status`", refusal.origin, refusal.reason)

    def _take_forecast(self, record: Record, context: Context) -> None:
        header = ForecastHeader.model_validate_json(record.value)
        label = OFFICIAL if record.topic == topics.OFFICIAL else header.model
        status, latest = context.get_json("status", {}), context.get_json("latest", {})
        row = f"forecast/{label}/{stamp(header.issue_time)}"
        if label == OFFICIAL:
            # Official forecasts come in order, so an earlier one means that the clock was set back.
            if header.issue_time < latest.get(label, 0) - HOUR:
                latest[label] = header.issue_time
                context.delete_from(f"forecast/{label}/", stamp(header.issue_time + 1))
        elif status.get("clock", 0) + HOUR < header.issue_time <= status.get("ahead_until", 0):
            return  # from before the site's clock was set back
        if label not in latest:
            _update_status(context, issuing=sorted({*latest, label} - {OFFICIAL}))
        latest[label] = max(latest.get(label, 0), header.issue_time)
        context.put_json("latest", latest)
        context.delete_range(f"forecast/{label}/", stamp(latest[label] - KEPT_FORECASTS))
        if label in self._config.verification.vendors:
            _update_status(context, vendors=status.get("vendors", {}) | {label: latest[label]})
        if label != OFFICIAL:
            context.put(row, record.value)
            return
        _store_event(context, "forecast", row, record)
        forecast = Forecast.model_validate_json(record.value)
        zone = self._config.zone_of(context.key)
        day = datetime.fromtimestamp(forecast.issue_time, zone_of(zone)).date() + timedelta(days=1)
        steps = floats(forecast.delivered_mean), ints(forecast.valid_time), forecast.step_seconds
        span = day_span(day, zone)
        guessed = FallbackUse.of(forecast, steps_within(*steps[1:], *span))["guessed"]
        _update_status(
            context,
            issue_time=forecast.issue_time,
            weather_run=forecast.weather_run,
            fallback_share=sum(why not in (None, Fallback.FLEET_MODEL) for why in forecast.fallback)
            / len(forecast.fallback),
            **outlook.forecast_fields(forecast),
            next_day=str(day),
            next_day_energy=None if guessed else round(float(energy(*steps, *span)), 6),
        )

    def gauges(self, state: State) -> Iterator[Gauge]:
        yield Gauge("rejected_total", {"site": state.key}, state.get_json("rejected", 0))
        status = state.get_json("status", {})
        recent = readings_between(state, status.get("clock", 0) - 7 * DAY, status.get("clock", 0))
        for flag, count in flag_counts(flags for *_, flags in recent).items():
            yield Gauge("flagged_readings", {"site": state.key, "flag": flag}, count)
        if issued := status.get("issue_time"):
            yield Gauge("official_timestamp_seconds", {"site": state.key}, issued)


def _update_status(context: Context, **changes: Any) -> None:
    """The status is one row, so that a list of the fleet takes one read for each site."""
    context.put_json("status", context.get_json("status", {}) | changes)


def _store_event(context: Context, kind: str, row: str, record: Record) -> None:
    """Store a message in `row`, and add an event that points to it."""
    context.put(row, record.value)
    count = context.get_json("events", 0) + 1
    context.put_json("events", count)
    context.put_json(f"event/{count % KEPT_EVENTS}", (kind, row, record.time))


def _take_product(product: MarketProduct[Any], record: Record, context: Context) -> None:
    message, name = product.decode(record.value), product.name
    _store_event(context, name, f"{name}/{message.day}/{message.revision:03d}", record)
    context.delete_range(f"{name}/", str(message.day - _KEPT_MARKET_DAYS - product.revised_for))
    if isinstance(message, Settlement):
        money_view.take_settlement(message, context)
    if product.kept_revisions and message.revision >= product.kept_revisions:
        context.delete(f"{name}/{message.day}/{message.revision - product.kept_revisions:03d}")
    if product.summary_field:
        _update_status(context, **{product.summary_field: str(message.day)})


def _note_desk_input(record: Record, context: Context) -> None:
    """How far the prices and the trades that have come reach."""
    message, reach = _DeskInput.model_validate_json(record.value), {}
    for kind, rows in (("prices", message.prices), ("trades", message.trades)):
        if rows:
            before = context.get_json("status", {}).get(f"{kind}_until", 0)
            reach[f"{kind}_until"] = max(before, *(row.interval_end for row in rows))
    if reach:
        _update_status(context, **reach)


def _take_file(record: Record, context: Context) -> None:
    file = FileDelivery.model_validate_json(record.value)
    context.put(f"file/{file.day}/{file.product}/{file.revision:03d}", record.value)
    context.delete_range("file/", str(file.day - _KEPT_FILES))


def _take_input(record: Record, context: Context, site: Site | None) -> None:
    envelope = Envelope.model_validate_json(record.value)
    if envelope.of not in (None, context.key) or envelope.type == "vendor":
        return
    status = context.get_json("status", {})
    if envelope.type == "tick":
        tick = Tick.model_validate_json(record.value)
        if tick.rewound:
            _rewind(status, envelope.available_at, context)
        status["limits"] = outlook.limits_of(site, tick) if site else []
    elif envelope.type == "weather":
        run, runs = _RunHeader.model_validate_json(record.value), status.setdefault("runs", {})
        runs[run.source] = max(runs.get(run.source, 0), run.issue_time)
    now = status["clock"] = max(status.get("clock", 0), envelope.available_at)
    kept = envelope.type in ("readings", "activation", "availability")
    message = INPUT.validate_json(record.value) if kept else None
    if isinstance(message, Readings):
        _keep_readings(message, context, now)
        end, row = max((end, row) for row, end in enumerate(message.interval_end))
        if end >= status.get("last_reading", 0):
            status |= {"last_reading": end, "meter": (message.power[row], message.flags[row])}
    elif isinstance(message, Availability):
        # Kept until the archive has it, which is by the next day's first forecast.
        limit = message.limit
        context.put(f"availability/{stamp(now)}/{stamp(limit.start)}/{limit.id}", record.value)
        context.delete_range("availability/", stamp(now - KEPT_READINGS))
    elif isinstance(message, Activation):
        _keep_versions(message, context)
        if message.trained or message.failures:  # or else it is a pin
            status["trained_until"] = max(status.get("trained_until", 0), message.trained_until)
    context.put_json("status", status)


def _rewind(status: dict[str, Any], to: int, context: Context) -> None:
    """The site's clock was set back, so drop what is dated later."""
    status["ahead_until"] = max(status.get("clock", 0), status.get("ahead_until", 0))
    for name in {"clock", "last_reading", "trained_until"} & status.keys():
        status[name] = min(status[name], to)
    status.pop("meter", None)
    for feeds in ("runs", "vendors"):
        status[feeds] = {name: time for name, time in status.get(feeds, {}).items() if time <= to}
    latest = context.get_json("latest", {})
    for label in latest.keys() - {OFFICIAL}:
        latest[label] = min(latest[label], to)
        context.delete_from(f"forecast/{label}/", stamp(to + 1))
    context.put_json("latest", latest)
    day = f"readings/{stamp(to - to % DAY)}"
    kept = {time: reading for time, reading in context.get_json(day, {}).items() if int(time) <= to}
    context.delete_from("readings/", stamp(to - to % DAY))
    context.put_json(day, kept)
    today = datetime.fromtimestamp(to, zone_of("UTC")).date()
    for product in _PRODUCTS.values():
        first_open = str(today + timedelta(days=product.days_ahead + 1))
        context.delete_from(f"{product.name}/", first_open)
        if product.summary_field and status.get(product.summary_field, "") >= first_open:
            del status[product.summary_field]


def _keep_versions(message: Activation, context: Context) -> None:
    models = context.get_json("models", {})
    for name, version in message.versions.items():
        model = models.setdefault(name, {"trained": {}})
        if name in message.trained:
            model["trained"][message.trained[name]] = message.trained_until
        recent = list(model["trained"])[-KEPT_VERSIONS:]
        model["trained"] = {
            v: time for v, time in model["trained"].items() if v in (*recent, version)
        }
        model |= {"active": version, "pinned": name in message.pinned}
    context.put_json("models", models)


def _take_scores(record: Record, context: Context) -> None:
    _store_event(context, "scores", "scores", record)
    scores = orjson.loads(record.value)
    wanted = (OFFICIAL, "7d", "all")
    rows = (row for row in scores["rows"] if (row["model"], row["window"], row["lead"]) == wanted)
    _update_status(
        context, scored=True, ncrps=next((row["crps"] / scores["capacity"] for row in rows), None)
    )


def _take_alert(record: Record, context: Context) -> None:
    alert = Alert.model_validate_json(record.value)
    name = f"{alert.name}/{alert.subject}"
    _store_event(context, "alert", f"past-alert/{stamp(alert.time)}/{name}/{alert.state}", record)
    status = context.get_json("status", {})
    # Some alerts have the machine's time, which is years ahead of a site that replays the past.
    now = min(alert.time, status.get("clock", alert.time))
    context.delete_range("past-alert/", stamp(now - _KEPT_ALERTS))
    _update_status(context, **acknowledgements.after_alert(status, alert, record))


def _keep_readings(message: Readings, context: Context, now: int) -> None:
    days: dict[str, dict[str, object]] = {}
    for time, power, flags in zip(message.interval_end, message.power, message.flags, strict=True):
        if time > now - KEPT_READINGS:
            row = f"readings/{stamp(time - time % DAY)}"
        elif message.known_at is None:  # not from a history load, which is archived at once
            row = f"late/{stamp(now - now % DAY)}/{stamp(time - time % DAY)}"
        else:
            continue
        if row not in days:
            days[row] = context.get_json(row, {})
        days[row][stamp(time)] = (power, flags)
    for row, day in days.items():
        context.put_json(row, day)
    context.delete_range("readings/", stamp(now - KEPT_READINGS - DAY))
    context.delete_range("late/", stamp(now - _KEPT_LATE))


def readings_between(state: State, after: int, until: int) -> list[tuple[int, float | None, int]]:
    rows = state.scan("readings/", stamp(after - after % DAY), stamp(until + 1))
    rows += [row for row in state.scan("late/") if after - DAY < int(row[0][-10:]) <= until]
    by_time = {int(time): reading for _, day in rows for time, reading in orjson.loads(day).items()}
    return [
        (time, by_time[time][0], by_time[time][1])
        for time in sorted(by_time)
        if after < time <= until
    ]


def model_versions(state: State, official: str) -> list[ModelVersion]:
    """Each model's stored versions, newest first."""
    return [
        ModelVersion(
            model=name,
            version=version,
            trained_until=until,
            active=version == model["active"],
            pinned=model["pinned"] and version == model["active"],
            official=name == official,
        )
        for name, model in state.get_json("models", {}).items()
        for version, until in reversed(model["trained"].items())
    ]
