"""What a service is: a function from one key's records to outputs and changes of that key's state."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.streams.log import Record


class Gauge(NamedTuple):
    name: str
    labels: dict[str, str]
    value: float


class Service:
    """Reads no clock, file or socket of its own accord, so the same log gives the same result."""

    group: str
    topics: Sequence[str]
    keyed = True  # False for a service without state, which takes records with any key or none
    in_order = False  # wait until a partition's topics can be merged in the order of arrival
    max_poll_interval = 300.0  # seconds that one record may take

    def handle(self, record: Record, context: Context) -> bool:
        """Handle a record. Return False to be offered it again once another topic has moved."""
        raise NotImplementedError

    def handle_together(self, records: Sequence[Record], context: Context) -> int:
        """For a service without keys: handle the first of a partition's records as one; say how many."""
        return 0

    def failed(self, record: Record, reason: str, context: Context) -> None:
        """Called after `handle` threw and was undone, to tell whoever waits for the record."""

    def flush(self, context: Context) -> None:
        """Called before a commit, once for each key that had records."""

    def gauges(self, state: State) -> Iterable[Gauge]:
        """Metrics of one site, read from its committed state."""
        return ()
