"""What all messages have in common."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class MessagePart(BaseModel):
    # Unknown fields are passed over, so that a later release can add some within a version.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Message(MessagePart):
    version: Literal[1] = 1

    def encode(self) -> bytes:
        return self.model_dump_json().encode()
