"""A message that is ready to be written to a topic."""

from typing import NamedTuple

MAX_MESSAGE_BYTES = 1_000_000


class Outgoing(NamedTuple):
    topic: str
    key: str | None
    value: bytes


def check_size(message: Outgoing) -> None:
    if len(message.value) > MAX_MESSAGE_BYTES:
        raise ValueError(f"a message for {message.topic} is larger than {MAX_MESSAGE_BYTES} bytes")
