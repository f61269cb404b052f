"""What may be touched while one message is handled: its key's state, and the topics."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar, cast

from sunvane.messages import Alert, Cause, Message, RejectedKind, rejection, topics
from sunvane.messages.outgoing import Outgoing, check_size
from sunvane.messages.state import MemoryStore, State, StateStore

T = TypeVar("T")


class Context(State):
    """What a service may touch while it handles one record. It is all undone if the service throws."""

    def __init__(
        self,
        key: str,
        rows: StateStore,
        batch: Mapping[str, bytes | None],
        memory: dict[str, object],
    ) -> None:
        super().__init__(key, rows, batch)
        self.outputs: list[Outgoing] = []
        self.retried = False  # the record failed earlier, and later ones have overtaken it
        self._memory = memory

    def cached(self, name: str, build: Callable[[], T]) -> T:
        """An object derived from the state, kept between records while the state stays ours."""
        if name not in self._memory:
            self._memory[name] = build()
        return cast(T, self._memory[name])

    def send(self, topic: str, message: Message, encoded: bytes = b"") -> None:
        """Whoever has `encoded` the message already saves doing so again."""
        self.forward([Outgoing(topic, self.key, encoded or message.encode())])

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


class LocalContext(Context):
    """For work without a log. State stays in memory, and sent messages are collected unencoded."""

    def __init__(self, key: str) -> None:
        self._store = MemoryStore()
        super().__init__(key, self._store, {}, {})
        self._sent: dict[str, list[Message]] = {}

    def write(self, name: str, value: bytes | None) -> None:
        self._store.write(name, value)

    def send(self, topic: str, message: Message, encoded: bytes = b"") -> None:
        self._sent.setdefault(topic, []).append(message)

    def drain(self, topic: str) -> list[Message]:
        """What was sent to a topic since the last call. Messages to other topics are dropped."""
        return self.drain_all().get(topic, [])

    def drain_all(self) -> dict[str, list[Message]]:
        """What was sent since the last call, by topic."""
        sent, self._sent = self._sent, {}
        return sent
