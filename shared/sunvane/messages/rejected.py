"""Refused input, on `sunvane.rejected`."""

import base64
import hashlib
from typing import Literal

from pydantic import Field

from sunvane.messages.base import Message, MessagePart

RejectedKind = Literal["input", "empty-run", "error"]


class Failure(MessagePart):
    """The record that a service failed on."""

    group: str
    topic: str
    partition: int
    offset: int
    key: str | None
    received: float


class Rejected(Message):
    """Refused input, whole. A large payload comes in several parts that share an id."""

    id: str
    origin: str
    reason: str
    site: str | None
    encoding: Literal["text", "base64"]
    payload: str
    part: int
    parts: int
    kind: RejectedKind | None = Field(
        None, description="An error is Sunvane's fault, not the sender's"
    )
    failure: Failure | None = Field(
        None, description="For an error: what `sunvane retry` sends again"
    )


_PART_BYTES = 120_000  # JSON may spend six characters on a byte, and a message stops at 1 MB


def rejection(
    payload: bytes,
    origin: str,
    reason: str,
    site: str | None = None,
    kind: RejectedKind = "input",
    failure: Failure | None = None,
) -> list[Rejected]:
    """The messages that carry a refused payload."""
    encoding: Literal["text", "base64"]
    try:
        text, encoding = payload.decode(), "text"
    except UnicodeDecodeError:
        text, encoding = base64.b64encode(payload).decode(), "base64"
    group = failure.group if failure else ""  # several services may fail on one record
    digest = hashlib.sha256((group + origin).encode() + payload).hexdigest()[:24]
    starts = range(0, max(len(text), 1), _PART_BYTES)
    return [
        Rejected(
            id=digest,
            origin=origin,
            reason=reason[:2000],
            site=site,
            encoding=encoding,
            payload=text[start : start + _PART_BYTES],
            part=number,
            parts=len(starts),
            kind=kind,
            failure=failure,
        )
        for number, start in enumerate(starts, 1)
    ]
