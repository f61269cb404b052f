"""Readings by MQTT. A message is acknowledged only once the log has it."""

import queue
import re
import time
from typing import Any

import orjson

from sunvane.config import secret
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import InputFile, naming, site_fed_by, take_or_refuse
from sunvane.ingest.validation import Refusal, Validator
from sunvane.readers.cells import is_number
from sunvane_services.connectors.outlet import Outlet

MAX_MESSAGE_BYTES = 1 << 20
_MAX_QUEUED = 10_000
_MAX_BARE_NUMBER_BYTES = 40
_BACKLOG_BATCH = 5  # fewer at once are no backlog: a broker's window is 10 messages or more
_KEPT_BY_BROKER = "a bare number that the broker had kept has no time; send a time with each value"
_TWO_IN_A_SECOND = "a second bare number within one second; send a time with each value"


class Subscriber:
    def __init__(self, outlet: Outlet) -> None:
        try:
            from paho.mqtt import client as paho
        except ImportError:
            raise InputError("a meter has an mqtt topic; install the `mqtt` extra") from None
        self._outlet, settings = outlet, outlet.config.mqtt
        filters = {name: m.mqtt for name, m in outlet.config.meter.items() if m.mqtt}
        self._filters = sorted(set(filters.values()))
        # A message of a shared subscription comes under its own topic.
        self._topics = {
            name: re.sub(r"^\$share/[^/]+/", "", topic) for name, topic in filters.items()
        }
        self._connection_error: str | None = None
        self._subscription_error: str | None = None
        self._backlog_since: float | None = None  # while the broker sends what it kept for us
        self._matches, self._running = paho.topic_matches_sub, False
        self._address = settings.host, settings.port or (8883 if settings.tls else 1883)
        self._broker = f"the broker at {self._address[0]}:{self._address[1]}"
        # When it is full the network thread waits, and the broker keeps the rest.
        self._received = queue.Queue[tuple[float, Any]](_MAX_QUEUED)
        self._last_bare_at: dict[str, int] = {}  # by meter
        # The session outlives the connection, so the broker holds what arrives while we are away.
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,  # type: ignore[attr-defined]
            f"{outlet.config.streams.prefix}-ingestion",
            clean_session=False,
            manual_ack=True,
        )
        if settings.tls:
            with naming(f"mqtt.ca_file {settings.ca_file}"):
                client.tls_set(settings.ca_file)
        if settings.username:
            client.username_pw_set(
                settings.username, secret("SUNVANE_MQTT_PASSWORD", "mqtt.username")
            )
        client.reconnect_delay_set(1, 30)
        client.on_connect = self._on_connect
        client.on_connect_fail, client.on_subscribe = self._on_connect_fail, self._on_subscribe
        client.on_message = lambda _, __, message: self._received.put((time.time(), message))

    def _on_connect_fail(self, *_: Any) -> None:
        self._connection_error = f"cannot reach {self._broker}"

    def _on_connect(self, client: Any, _: Any, flags: Any, reason: Any, ___: Any) -> None:
        self._connection_error = f"{self._broker} answered: {reason}" if reason.is_failure else None
        if not reason.is_failure:
            self._backlog_since = time.time() if flags.session_present else None
            client.subscribe([(topic, 1) for topic in self._filters])

    def _on_subscribe(self, _: Any, __: Any, ___: Any, reasons: list[Any], ____: Any) -> None:
        refused = [
            f for f, reason in zip(self._filters, reasons, strict=False) if reason.is_failure
        ]
        self._subscription_error = (
            f"{self._broker} refused the subscription to {', '.join(refused)}" if refused else None
        )

    def run(self) -> None:
        self._outlet.repeat("mqtt", 0.05, self._drain, self._stand_by)
        self._stand_by()

    def _stand_by(self) -> None:
        if self._running:
            self._running = False
            self._client.disconnect()
            while not self._received.empty():  # unacknowledged, so the broker sends them again
                self._received.get()
            self._client.loop_stop()

    def _drain(self) -> str | None:
        if not self._running:
            self._client.connect_async(*self._address)
            self._client.loop_start()
            self._running = True
        messages = [self._received.get() for _ in range(self._received.qsize())]
        validator, since = self._outlet.validator(), self._backlog_since
        for received, message in messages:
            self._take(validator, message, int(received), queued=since is not None)
        if messages:
            self._outlet.send(validator)
        for _, message in messages:
            self._client.ack(message.mid, message.qos)
        # MQTT does not say what was queued, but a broker sends its queue at once and in full windows.
        drained = len(messages) < _BACKLOG_BATCH and since and time.time() > since + 1
        if drained and since == self._backlog_since:  # and there was no new connection meanwhile
            self._backlog_since = None
        return self._connection_error or self._subscription_error

    def _take(self, validator: Validator, message: Any, now: int, queued: bool) -> None:
        origin, payload = f"MQTT {message.topic}", bytes(message.payload)
        meters = [n for n, topic in self._topics.items() if self._matches(topic, message.topic)]
        if not meters:
            reason = "no meter has this topic; the broker still holds an earlier subscription"
            validator.refuse(Refusal(origin, reason, payload, None))
        bare = len(payload) <= _MAX_BARE_NUMBER_BYTES and is_number(
            text := payload.decode(errors="replace")
        )
        for name in meters:
            data = payload
            if bare:  # it has no time, so it counts only if it was sent just now
                old = queued or message.retain or message.dup
                if old or self._last_bare_at.get(name) == now:
                    reason = _KEPT_BY_BROKER if old else _TWO_IN_A_SECOND
                    site = site_fed_by(self._outlet.config, "readings", name)
                    validator.refuse(Refusal(origin, reason, payload, site))
                    continue
                self._last_bare_at[name] = now
                data = orjson.dumps({"interval_end": iso(now), "power": text.strip()})
            take_or_refuse(validator, "readings", InputFile(origin, data), name, MAX_MESSAGE_BYTES)
