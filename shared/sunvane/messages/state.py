"""Keyed state: the rows that a service keeps for one site between messages."""

from bisect import bisect_left, insort
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Protocol

import orjson

from sunvane.core.errors import InputError
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES


class StateStore(Protocol):
    """Committed state. Any thread may read it."""

    def get(self, key: str, name: str) -> bytes | None: ...

    def get_many(self, keys: Collection[str], name: str) -> dict[str, bytes]:
        """The row of that name, for each key that has one. A damaged row is empty, and spares the rest."""

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        """Rows with start <= name < stop, in order of name."""

    def names(self, key: str, start: str, stop: str) -> list[str]: ...


class MemoryStore:
    """The rows of a single key."""

    def __init__(self) -> None:
        self._values: dict[str, bytes] = {}
        self._names: list[str] = []

    def get(self, key: str, name: str) -> bytes | None:
        return self._values.get(name)

    def get_many(self, keys: Collection[str], name: str) -> dict[str, bytes]:
        return dict.fromkeys(keys, self._values[name]) if name in self._values else {}

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        return [(name, self._values[name]) for name in self.names(key, start, stop)]

    def names(self, key: str, start: str, stop: str) -> list[str]:
        return self._names[bisect_left(self._names, start) : bisect_left(self._names, stop)]

    def write(self, name: str, value: bytes | None) -> None:
        if value is not None:
            if name not in self._values:
                insort(self._names, name)
            self._values[name] = value
        elif self._values.pop(name, None) is not None:
            del self._names[bisect_left(self._names, name)]


STATE_FORMAT = b"\x02"  # 1 is the same, but has no packed days of forecasts and no blocks of steps

END = "\U0010ffff"  # sorts after every row name


class StateVersionError(InputError):
    """State from a later release. The service must stop rather than misread or overwrite it."""


class State:
    """One key's rows: the committed ones, seen through those that are not yet committed."""

    def __init__(
        self, key: str, rows: StateStore, batch: Mapping[str, bytes | None] | None = None
    ) -> None:
        self.key, self._rows, self._batch = key, rows, batch or {}
        self.changes: dict[str, bytes | None] = {}

    def get(self, name: str) -> bytes | None:
        for layer in (self.changes, self._batch):
            if name in layer:
                return unwrap(self.key, layer[name]) if layer[name] is not None else None
        stored = self._rows.get(self.key, name)
        return None if stored is None else unwrap(self.key, stored)

    def get_json(self, name: str, default: Any = None) -> Any:
        value = self.get(name)
        return default if value is None else orjson.loads(value)

    def scan(self, prefix: str, start: str = "", stop: str = END) -> list[tuple[str, bytes]]:
        """Rows named prefix + x with start <= x < stop, in order, as x and the value."""
        rows: dict[str, bytes | None] = dict(
            self._rows.scan(self.key, prefix + start, prefix + stop)
        )
        rows.update(self._uncommitted(prefix + start, prefix + stop))
        return [
            (name[len(prefix) :], unwrap(self.key, value))
            for name, value in sorted(rows.items())
            if value is not None
        ]

    def put(self, name: str, value: bytes) -> None:
        if len(value) >= MAX_MESSAGE_BYTES:
            raise ValueError(f"the state row {name} is larger than {MAX_MESSAGE_BYTES} bytes")
        self.write(name, STATE_FORMAT + value)

    def put_json(self, name: str, value: object) -> None:
        self.put(name, orjson.dumps(value))

    def delete(self, name: str) -> None:
        self.write(name, None)

    def write(self, name: str, value: bytes | None) -> None:
        self.changes[name] = value

    def delete_from(self, prefix: str, start: str) -> None:
        """Delete the rows named prefix + x with x >= start."""
        for name, _ in self.scan(prefix, start):
            self.delete(prefix + name)

    def delete_range(self, prefix: str, stop: str = END) -> None:
        """Delete the rows named prefix + x with x < stop."""
        names = self._rows.names(self.key, prefix, prefix + stop)
        for name in (*names, *dict(self._uncommitted(prefix, prefix + stop))):
            self.delete(name)

    def _uncommitted(self, start: str, stop: str) -> Iterator[tuple[str, bytes | None]]:
        for layer in (self._batch, self.changes):
            yield from ((name, value) for name, value in layer.items() if start <= name < stop)


def unwrap(key: str, stored: bytes | None) -> bytes:
    """A row's value, without its format."""
    if not stored:
        raise ValueError(f"a state row of {key!r} is empty")
    if not 1 <= stored[0] <= STATE_FORMAT[0]:
        raise StateVersionError(
            f"the state of {key!r} has format {stored[0]}, from a later Sunvane; "
            f"this one reads {STATE_FORMAT[0]}"
        )
    return stored[1:]


def stamp(time: int) -> str:
    """A time as part of a row name, so that names sort by time."""
    return f"{max(time, 0):010d}"
