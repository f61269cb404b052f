"""Hands each message for a site to the part of ingestion that it concerns."""

from collections.abc import Iterator

from sunvane.config import Config
from sunvane.engine.inbox import Inbox, inbox_state
from sunvane.ingest.deliveries import send_receipt
from sunvane.ingest.validation import Clock
from sunvane.ingest.vendors import take_vendor_forecast
from sunvane.messages import Activation, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.state import State
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.ingestion import troubles


class Sequencer(Service):
    group = "ingestion"
    topics = (topics.DELIVERIES, topics.MANIFESTS, topics.REJECTED)

    def __init__(self, config: Config, clock: Clock) -> None:
        self._config, self._clock = config, clock

    def handle(self, record: Record, context: Context) -> bool:
        if record.topic == topics.REJECTED:
            if context.key in self._config.subjects or not context.key:
                troubles.saw_refusal(record, context, _now(record, context))
            return True
        if record.topic == topics.MANIFESTS:
            if context.key in self._config.sites:
                activation = Activation.model_validate_json(record.value)
                Inbox(self._config, self._clock, context).activate(activation, int(record.time))
            return True
        delivery = Delivery.model_validate_json(record.value)
        if delivery.pulse and self._clock == "wall" and context.retried:
            return True  # an old pulse would look like a clock that was set back
        if delivery.pulse or self._clock == "data":
            troubles.saw_time(record, context, _now(record, context))
        if not context.key:
            _for_the_fleet(delivery, context)
        elif delivery.forecast and context.key in self._config.subjects:
            clock = inbox_state(context).schedule.clock
            arrived_at = delivery.received_at if self._clock == "wall" else clock
            take_vendor_forecast(self._config, delivery, clock, arrived_at, context)
        elif context.key in self._config.sites:
            return Inbox(self._config, self._clock, context).take(delivery, record.offset)
        elif not delivery.pulse:
            reason = "the site is not in ingestion's configuration"
            context.reject(record.value, record.topic, reason)
            self.failed(record, reason, context)
        return True

    def failed(self, record: Record, reason: str, context: Context) -> None:
        if record.topic == topics.DELIVERIES:
            delivery = Delivery.model_validate_json(record.value)
            send_receipt(delivery, delivery.rows(), [reason], context)

    def gauges(self, state: State) -> Iterator[Gauge]:
        inbox, site = inbox_state(state), {"site": state.key}
        clock = inbox.schedule.clock
        if not clock or state.key not in self._config.sites:
            return
        yield Gauge("clock_timestamp_seconds", site, clock)
        step = self._config.sites[state.key].step
        yield Gauge("schedule_seconds", site, max(self._config.forecast.every, step))
        yield Gauge(
            "reading_age_seconds", site, clock - (inbox.last_reading or inbox.schedule.first_seen)
        )
        for source, feed in inbox.schedule.feeds.items():
            if feed.issues and source in self._config.nwp:
                yield Gauge(
                    "weather_age_seconds", {**site, "source": source}, clock - feed.issues[-1]
                )


def _now(record: Record, context: Context) -> int:
    stored = context.get_json("inbox", {})
    return int(stored.get("schedule", {}).get("clock") or record.time)


def _for_the_fleet(delivery: Delivery, context: Context) -> None:
    """What concerns no one site is kept under the empty key."""
    if trouble := delivery.trouble:
        raised = context.raised(trouble.name, trouble.subject)
        again = raised is not None and raised.detail != trouble.detail
        context.alert(
            trouble.name, trouble.subject, delivery.received_at, trouble.detail, again=again
        )
    for stream, count in delivery.watched.items():
        context.put_json(f"watched/{stream}", count)
