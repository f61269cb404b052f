"""Checks raw messages, whatever their key, and hands them to the inboxes that need them."""

from collections.abc import Sequence

from sunvane.config import Config
from sunvane.config.tables import InputKind
from sunvane.ingest.deliveries import outgoing, vendor_outgoing
from sunvane.ingest.files import InputFile, tables_of, take_or_refuse
from sunvane.ingest.validation import Clock, Validator
from sunvane.messages import topics
from sunvane.messages.context import Context
from sunvane.streams.log import Record
from sunvane.streams.service import Service

MAX_UNPACKED_BYTES = 16 << 20
_STREAMS: dict[str, InputKind] = {
    topics.RAW_NWP: "nwp",
    topics.RAW_READINGS: "readings",
    topics.RAW_AVAILABILITY: "availability",
    topics.RAW_PRICES: "prices",
    topics.RAW_TRADES: "trades",
}


class Router(Service):
    group = "router"
    topics = topics.RAW
    keyed = False

    def __init__(self, config: Config, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self.in_order = clock == "data"  # there, the order of input decides what is forecast

    def handle_together(self, records: Sequence[Record], context: Context) -> int:
        """A backlog of single readings becomes one delivery for each site, dated as its last."""
        # On the data clock, the result must not depend on where a batch ends.
        if self._clock == "data" or records[0].topic != topics.RAW_READINGS:
            return 0
        validator = Validator(self._config, records[0].time, self._clock)
        for record in records:
            if record.key in self._config.meter or not validator.take_plain_reading(
                record.value, record.time
            ):
                break
        if count := validator.accepted:
            context.forward(outgoing(self._config, validator, int(records[count - 1].time)))
        return count

    def handle(self, record: Record, context: Context) -> bool:
        validator = Validator(self._config, record.time, self._clock)
        origin = f"{record.topic}[{record.partition}]@{record.offset}"
        if record.topic == topics.RAW_FORECASTS:
            asked = self._config, record.value, origin, None, self._clock, int(record.time)
            context.forward(vendor_outgoing(*asked, MAX_UNPACKED_BYTES)[0])
            return True
        stream = _STREAMS[record.topic]
        # A key that names a meter, a source, a market or a trading site says how to read the message.
        key = (
            self._config.ids.get(record.key or "", record.key) if stream == "trades" else record.key
        )
        named = key if key in tables_of(self._config, stream) else None
        take_or_refuse(
            validator,
            stream,
            InputFile(origin, record.value),
            named,
            MAX_UNPACKED_BYTES,
            grids=False,
        )
        context.forward(outgoing(self._config, validator, int(record.time)))
        return True
