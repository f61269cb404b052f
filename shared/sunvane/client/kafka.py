"""Forecasts and market products straight from their topics."""

from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

import pandas as pd

from sunvane.config import load_config
from sunvane.core.errors import require_known
from sunvane.products.registry import publications_by_topic


def from_kafka(
    config: str | Path,
    topic: str = "forecasts.official",
    *,
    sites: Collection[str] | None = None,
    follow: bool = False,
) -> Iterator[pd.DataFrame]:
    """Read committed forecasts or market products from Kafka, from the oldest that it still holds.

    Args:
        config: The path of a configuration file with a `[kafka]` table.
        topic: "forecasts.official" (the default), "forecasts.models", or the topic of a market
            product, such as "forecasts.day-ahead". Give it without the prefix.
        sites: The ids to keep. Default: all.
        follow: Whether to wait for new messages at the end. Default: False.

    Yields:
        A frame for each message, like those of `Client.forecast` and `Client.product`.

    Examples:
        >>> forecast = next(from_kafka("sunvane.toml", sites=["hill"]))
        >>> forecast["site"][0], len(forecast)
        ('hill', 72)
    """
    from sunvane.streams.kafka import KafkaLog

    require_known("topic", topic, publications := publications_by_topic())
    publication = publications[topic]
    with closing(KafkaLog(load_config(config))) as log:
        for record in log.read(topic, follow):
            if sites is None or record.key in sites:
                yield publication.to_frame([publication.decode(record.value)])
