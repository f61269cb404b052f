"""Writes each revision of a market day to the market's folder."""

from sunvane.config import Config
from sunvane.messages.context import Context
from sunvane.products.registry import products_by_topic
from sunvane.storage.exports import as_file
from sunvane.storage.folder import Folder, safe_name
from sunvane.streams.log import Record
from sunvane.streams.service import Service

_PRODUCTS = products_by_topic()


class FileExporter(Service):
    """A separate consumer group, so that an unreachable folder does not delay a gate."""

    group = "courier"
    topics = tuple(topic for topic, product in _PRODUCTS.items() if product.file_pattern)

    def __init__(self, config: Config) -> None:
        self._markets = config.markets

    def handle(self, record: Record, context: Context) -> bool:
        market, product = self._markets.get(context.key), _PRODUCTS[record.topic]
        if market and market.folder and product.file_pattern:
            message = product.decode(record.value)
            name = product.file_pattern.format(
                site=safe_name(message.site), day=message.day, revision=message.revision
            )
            Folder(market.folder).write(name, as_file(product.to_frame([message]), "csv"))
        return True
