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
    """A Faust topic for one of Sunvane's public topics.

    Args:
        app: The Faust app. Except for the raw topics, it needs `processing_guarantee="exactly_once"`,
            the only mode in which Faust skips aborted transactions.
        name: The topic without its prefix, such as "forecasts.official".
        prefix: The system's `streams.prefix`. Default: "sunvane".

    Returns:
        A topic whose keys are site ids and whose values are the types in `sunvane.messages`.

    Raises:
        ValueError: If the topic is unknown, or the app would read aborted transactions.

    Examples:
        >>> app = faust.App("watcher", processing_guarantee="exactly_once")
        >>> topic(app, "forecasts.official").get_topic_name()
        'sunvane.forecasts.official'
    """
    require_known("topic", name, CHANNELS)
    if app.conf.processing_guarantee.value != "exactly_once" and not name.startswith("raw."):
        raise ValueError(
            "give the app processing_guarantee='exactly_once': otherwise Faust also reads aborted "
            "transactions, and would see forecasts that were never published"
        )
    codec = _Typed(adapter=TypeAdapter(CHANNELS[name].message_type))
    return app.topic(f"{prefix}.{name}", key_type=str, key_serializer="raw", value_serializer=codec)
