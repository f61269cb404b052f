"""Sunvane's topics for faust-streaming agents. It needs the `faust` extra."""

from typing import Any

import faust
from faust.serializers.codecs import Codec
from pydantic import TypeAdapter

from sunvane.core.errors import require_known
from sunvane.streams.schemas import CHANNELS

__all__ = ["topic"]


class _Typed(Codec):  # type: ignore[misc]
    def _loads(self, data: bytes) -> Any:
        return self.kwargs["adapter"].validate_json(data)

    def _dumps(self, message: Any) -> bytes:
        return bytes(self.kwargs["adapter"].dump_json(message))


def topic(app: faust.App, name: str, prefix: str = "sunvane") -> faust.TopicT:
    """A topic such as `forecasts.official`, whose values are the types of `sunvane.messages`."""
    require_known("topic", name, CHANNELS)
    if app.conf.processing_guarantee.value != "exactly_once" and not name.startswith("raw."):
        raise ValueError(
            "give the app processing_guarantee='exactly_once': otherwise Faust also reads aborted "
            "transactions, and would see forecasts that were never published"
        )
    codec = _Typed(adapter=TypeAdapter(CHANNELS[name].kind))
    return app.topic(f"{prefix}.{name}", key_type=str, key_serializer="raw", value_serializer=codec)
