"""Readings by MQTT. A message is acknowledged only once the log has it."""

import logging
import queue
import time
from typing import Any

import orjson

from sunvane.config import secret
from sunvane.errors import InputError
from sunvane.intake.files import Blob, take_or_refuse
from sunvane.readers.cells import is_number
from sunvane.times import iso
from sunvane_services.connectors.outlet import Outlet

logger = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 1 << 20
_WAITING = 10_000


class Subscriber:
    def __init__(self, outlet: Outlet) -> None:
        try:
            from paho.mqtt import client as paho
        except ImportError:
            raise InputError("a meter has an mqtt topic; install the `mqtt` extra") from None
        self._outlet, settings = outlet, outlet.config.mqtt
        self._topics = {name: m.mqtt for name, m in outlet.config.meter.items() if m.mqtt}
        self._matches, self._running = paho.topic_matches_sub, False
        self._address = settings.host, settings.port or (8883 if settings.tls else 1883)
        # When it is full the network thread waits, and the broker keeps the rest.
        self._inbox = queue.Queue[tuple[float, Any]](_WAITING)
        self._last: dict[str, int] = {}
        # The session outlives the connection, so the broker holds what arrives while we are away.
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,  # type: ignore[attr-defined]
            f"{outlet.config.streams.prefix}-ingestion",
            clean_session=False,
            manual_ack=True,
        )
        if settings.tls:
            client.tls_set(settings.ca_file)
        if settings.username:
            client.username_pw_set(
                settings.username, secret("SUNVANE_MQTT_PASSWORD", "mqtt.username")
            )
        client.reconnect_delay_set(1, 30)
        client.on_connect = self._connected
        client.on_connect_fail = lambda *_: logger.warning(
            "MQTT: cannot reach %s:%d", *self._address
        )
        client.on_message = lambda _, __, message: self._inbox.put((time.time(), message))

    def _connected(self, client: Any, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            logger.warning("MQTT: %s:%d answered: %s", *self._address, reason)
        else:
            client.subscribe([(topic, 1) for topic in set(self._topics.values())])

    def run(self) -> None:
        self._outlet.repeat(0.05, self._drain, self._stand_by)
        self._stand_by()

    def _stand_by(self) -> None:
        if self._running:
            self._running = False
            self._client.disconnect()
            while not self._inbox.empty():  # unacknowledged, so the broker sends them again
                self._inbox.get()
            self._client.loop_stop()

    def _drain(self) -> None:
        if not self._running:
            self._client.connect_async(*self._address)
            self._client.loop_start()
            self._running = True
        messages = [self._inbox.get() for _ in range(self._inbox.qsize())]
        if not messages:
            return
        checker = self._outlet.checker()
        for received, message in messages:
            for name in [
                n for n, topic in self._topics.items() if self._matches(topic, message.topic)
            ]:
                if (data := self._stamped(name, message, int(received))) is not None:
                    blob = Blob(f"MQTT {message.topic}", data)
                    take_or_refuse(checker, "readings", blob, name, MAX_MESSAGE_BYTES)
        self._outlet.send(checker)
        for _, message in messages:
            self._client.ack(message.mid, message.qos)

    def _stamped(self, meter: str, message: Any, now: int) -> bytes | None:
        """A bare number is the power now. One that was retained, or is the second in a second, is not."""
        if len(message.payload) > 40 or not is_number(
            text := message.payload.decode(errors="replace")
        ):
            return bytes(message.payload)
        if message.retain or message.dup or self._last.get(meter) == now:
            return None
        self._last[meter] = now
        return orjson.dumps({"interval_end": iso(now), "power": text.strip()})
