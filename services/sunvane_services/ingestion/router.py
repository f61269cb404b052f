"""Checks raw messages, whatever their key, and hands them to the inboxes that need them."""

from sunvane.config import Config
from sunvane.intake.checks import Checker, Clock, Stream
from sunvane.intake.deliveries import outgoing
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Service

MAX_UNPACKED_BYTES = 16 << 20


class Router(Service):
    group = "router"
    topics = topics.RAW
    keyed = False

    def __init__(self, config: Config, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self.in_order = clock == "data"  # there, the order of input decides what is forecast

    def handle(self, record: Record, context: Context) -> bool:
        checker = Checker(self._config, record.time, self._clock)
        origin = f"{record.topic}[{record.partition}]@{record.offset}"
        stream: Stream = "nwp" if record.topic == topics.RAW_NWP else "readings"
        checker.read(stream, record.value, origin, MAX_UNPACKED_BYTES)
        context.forward(outgoing(self._config, checker, int(record.time)))
        return True
