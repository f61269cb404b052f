"""What the API shows of each site, kept as state rows that every gateway can read."""

from collections.abc import Iterator

import orjson

from sunvane.messages import INPUT, Activation, Alert, Envelope, Forecast, Readings
from sunvane.quality.flags import flag_counts
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Gauge, Service, State, stamp
from sunvane.times import DAY

OFFICIAL = "official"
KEPT_FORECASTS = 3 * DAY
KEPT_READINGS = 35 * DAY


class Viewer(Service):
    group = "gateway"
    topics = (
        topics.INPUTS,
        topics.MODEL_FORECASTS,
        topics.OFFICIAL,
        topics.SCORES,
        topics.ALERTS,
        topics.REJECTED,
    )

    def handle(self, record: Record, context: Context) -> bool:
        if record.topic == topics.INPUTS:
            self._input(record, context)
        elif record.topic == topics.REJECTED:
            context.put_json("rejected", context.get_json("rejected", 0) + 1)
        elif record.topic == topics.SCORES:
            context.put("scores", record.value)
        elif record.topic == topics.ALERTS:
            alert = Alert.model_validate_json(record.value)
            row = f"raised/{alert.name}/{alert.subject}"
            context.put(row, record.value) if alert.state == "raised" else context.delete(row)
        else:
            forecast = Forecast.model_validate_json(record.value)
            label = OFFICIAL if record.topic == topics.OFFICIAL else forecast.model
            latest = context.get_json("latest", {})
            latest[label] = max(latest.get(label, 0), forecast.issue_time)
            context.put_json("latest", latest)
            context.put(f"forecast/{label}/{stamp(forecast.issue_time)}", record.value)
            context.delete_range(f"forecast/{label}/", stamp(latest[label] - KEPT_FORECASTS))
        return True

    def _input(self, record: Record, context: Context) -> None:
        envelope = Envelope.model_validate_json(record.value)
        if envelope.of not in (None, context.key):
            return
        status = context.get_json("status", {})
        now = status["clock"] = max(status.get("clock", 0), envelope.available_at)
        message = (
            INPUT.validate_json(record.value)
            if envelope.type in ("readings", "activation")
            else None
        )
        if isinstance(message, Readings):
            _keep_readings(message, context, now - KEPT_READINGS)
            status["last_reading"] = max(status.get("last_reading", 0), *message.interval_end)
        elif isinstance(message, Activation):
            status["trained_until"] = message.trained_until
        context.put_json("status", status)

    def gauges(self, state: State) -> Iterator[Gauge]:
        yield Gauge("rejected_total", {"site": state.key}, state.get_json("rejected", 0))
        now = state.get_json("status", {}).get("clock", 0)
        recent = readings_between(state, now - 7 * DAY, now)
        for flag, count in flag_counts(flags for *_, flags in recent).items():
            yield Gauge("flagged_readings", {"site": state.key, "flag": flag}, count)
        if issued := state.get_json("latest", {}).get(OFFICIAL):
            yield Gauge("official_timestamp_seconds", {"site": state.key}, issued)


def _keep_readings(message: Readings, context: Context, after: int) -> None:
    days: dict[str, dict[str, object]] = {}
    for time, power, flags in zip(message.interval_end, message.power, message.flags, strict=True):
        if time > after:
            row = f"readings/{stamp(time - time % DAY)}"
            if row not in days:
                days[row] = context.get_json(row, {})
            days[row][stamp(time)] = (power, flags)
    for row, day in days.items():
        context.put_json(row, day)
    context.delete_range("readings/", stamp(after - DAY))


def readings_between(state: State, after: int, until: int) -> list[tuple[int, float | None, int]]:
    rows = state.scan("readings/", stamp(after - after % DAY), stamp(until + 1))
    found = [
        (int(time), power, flags)
        for _, day in rows
        for time, (power, flags) in orjson.loads(day).items()
    ]
    return sorted(
        (reading for reading in found if after < reading[0] <= until),
        key=lambda reading: reading[0],
    )
