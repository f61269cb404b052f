"""A service turns one key's records into output messages and changes of that key's state."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sunvane.messages.context import Context
from sunvane.messages.state import State, StateStore
from sunvane.streams.log import Record


class Gauge(NamedTuple):
    name: str
    labels: dict[str, str]
    value: float


class Service:
    """Reads no clock, file or socket by itself, so the same log gives the same result."""

    group: str
    topics: Sequence[str]
    keyed = True  # False for a service without state, which takes records with any key or none
    in_order = False  # merge a partition's topics in order of arrival, waiting for unread records
    max_poll_interval = 300.0  # seconds that one record may take

    def handle(self, record: Record, context: Context) -> bool:
        """Handle a record. Return False to defer it until a record of another topic is handled."""
        raise NotImplementedError

    def handle_together(self, records: Sequence[Record], context: Context) -> int:
        """For a service without state: handle some leading records at once, and return how many."""
        return 0

    def failed(self, record: Record, reason: str, context: Context) -> None:
        """Called after `handle` raised and was rolled back, to notify whoever waits for the record."""

    def due(self, rows: StateStore) -> Iterable[str]:
        """Keys to flush even without a record: for work outside the log that has to be tried again."""
        return ()

    def flush(self, context: Context) -> None:
        """Called before a commit, once for each key that had records or is `due`."""

    def gauges(self, state: State) -> Iterable[Gauge]:
        """Metrics of one site, read from its committed state."""
        return ()
