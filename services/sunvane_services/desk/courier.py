"""Writes each revision of a market day to the market's folder."""

from sunvane.config import Config
from sunvane.messages import DayAhead, topics
from sunvane.messages.context import Context
from sunvane.messages.tables import forecast_frame
from sunvane.storage.exports import as_file
from sunvane.storage.folder import Folder, safe_name
from sunvane.streams.log import Record
from sunvane.streams.service import Service


class Courier(Service):
    """A group of its own, so that a folder which is away holds up no gate."""

    group = "courier"
    topics = (topics.DAY_AHEAD,)

    def __init__(self, config: Config) -> None:
        self._markets = config.markets

    def handle(self, record: Record, context: Context) -> bool:
        if (market := self._markets.get(context.key)) and market.folder:
            product = DayAhead.model_validate_json(record.value)
            name = f"{safe_name(product.site)}_{product.day}_r{product.revision}.csv"
            Folder(market.folder).write(name, as_file(forecast_frame([product]), "csv"))
        return True
