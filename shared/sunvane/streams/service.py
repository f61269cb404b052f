"""What a service is: a function from one key's records to outputs and changes of that key's state."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import orjson

from sunvane.errors import InputError
from sunvane.messages import Alert, Cause, Message, RejectedKind, rejection
from sunvane.streams import topics
from sunvane.streams.log import MAX_MESSAGE_BYTES, Outgoing, Record, Rows, check_size

STATE_FORMAT = b"\x01"
END = "\U0010ffff"  # sorts after every row name
T = TypeVar("T")


class StateVersionError(InputError):
    """State from a later release. The service must stop rather than misread or overwrite it."""


class State:
    """One key's rows: the committed ones, seen through those that are not yet committed."""

    def __init__(
        self, key: str, rows: Rows, batch: Mapping[str, bytes | None] | None = None
    ) -> None:
        self.key, self._rows, self._batch = key, rows, batch or {}
        self.changes: dict[str, bytes | None] = {}

    def get(self, name: str) -> bytes | None:
        for layer in (self.changes, self._batch):
            if name in layer:
                return self._unwrap(layer[name]) if layer[name] is not None else None
        stored = self._rows.get(self.key, name)
        return None if stored is None else self._unwrap(stored)

    def get_json(self, name: str, default: Any = None) -> Any:
        value = self.get(name)
        return default if value is None else orjson.loads(value)

    def scan(self, prefix: str, start: str = "", stop: str = END) -> list[tuple[str, bytes]]:
        """Rows named prefix + x with start <= x < stop, in order, as x and the value."""
        found: dict[str, bytes | None] = dict(
            self._rows.scan(self.key, prefix + start, prefix + stop)
        )
        found.update(self._uncommitted(prefix + start, prefix + stop))
        return [
            (name[len(prefix) :], self._unwrap(value))
            for name, value in sorted(found.items())
            if value is not None
        ]

    def put(self, name: str, value: bytes) -> None:
        if len(value) >= MAX_MESSAGE_BYTES:
            raise ValueError(f"the state row {name} is larger than {MAX_MESSAGE_BYTES} bytes")
        self.changes[name] = STATE_FORMAT + value

    def put_json(self, name: str, value: object) -> None:
        self.put(name, orjson.dumps(value))

    def delete(self, name: str) -> None:
        self.changes[name] = None

    def delete_from(self, prefix: str, start: str) -> None:
        """Delete the rows named prefix + x with x >= start."""
        for name, _ in self.scan(prefix, start):
            self.delete(prefix + name)

    def delete_range(self, prefix: str, stop: str = END) -> None:
        """Delete the rows named prefix + x with x < stop."""
        names = self._rows.names(self.key, prefix, prefix + stop)
        for name in (*names, *dict(self._uncommitted(prefix, prefix + stop))):
            self.changes[name] = None

    def _uncommitted(self, start: str, stop: str) -> Iterator[tuple[str, bytes | None]]:
        for layer in (self._batch, self.changes):
            yield from ((name, value) for name, value in layer.items() if start <= name < stop)

    def _unwrap(self, stored: bytes | None) -> bytes:
        if not stored:
            raise ValueError(f"a state row of {self.key!r} is empty")
        if stored[:1] != STATE_FORMAT:
            raise StateVersionError(
                f"the state of {self.key!r} has format {stored[0]}, from a later Sunvane; "
                f"this one reads {STATE_FORMAT[0]}"
            )
        return stored[1:]


def stamp(time: int) -> str:
    """A time as part of a row name, so that names sort by time."""
    return f"{max(time, 0):010d}"


class Context(State):
    """What a service may touch while it handles one record. It is all undone if the service throws."""

    def __init__(
        self, key: str, rows: Rows, batch: Mapping[str, bytes | None], memory: dict[str, object]
    ) -> None:
        super().__init__(key, rows, batch)
        self.outputs: list[Outgoing] = []
        self.retried = False  # the record failed earlier, and later ones have overtaken it
        self._memory = memory

    def remembered(self, name: str, build: Callable[[], T]) -> T:
        """An object derived from the state, kept between records while the state stays ours."""
        if name not in self._memory:
            self._memory[name] = build()
        return cast(T, self._memory[name])

    def send(self, topic: str, message: Message) -> None:
        self.forward([Outgoing(topic, self.key, message.encode())])

    def forward(self, messages: Iterable[Outgoing]) -> None:
        for message in messages:
            check_size(message)
            self.outputs.append(message)

    def reject(
        self, payload: bytes, origin: str, reason: str, kind: RejectedKind = "input"
    ) -> None:
        for part in rejection(payload, origin, reason, self.key or None, kind):
            self.send(topics.REJECTED, part)

    def raised(self, name: str, subject: str) -> Alert | None:
        stored = self.get(f"alert/{name}/{subject}")
        return Alert.model_validate_json(stored) if stored else None

    def alert(
        self,
        name: str,
        subject: str,
        time: int,
        detail: str | None,
        cause: Cause | None = None,
        *,
        again: bool = False,
        **facts: float | None,
    ) -> None:
        """Raise an alert, or clear it if `detail` is None. `facts` are further fields of `Alert`.

        One that is already raised is published only if asked for `again`.
        """
        row = f"alert/{name}/{subject}"
        if (self.get(row) is None) == (detail is None) and not (again and detail):
            return
        message = Alert(
            site=self.key,
            name=name,
            subject=subject,
            time=time,
            state="cleared" if detail is None else "raised",
            detail=(detail or "")[:2000],
            **({"cause": cause, **facts} if detail else {}),
        )
        self.send(topics.ALERTS, message)
        if detail is None:
            self.delete(row)
        else:
            self.put(row, message.encode())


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
    patience = 300.0  # seconds that one record may take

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
