"""Follows the official forecasts, and publishes the market products."""

from sunvane.config import Config
from sunvane.messages import Forecast, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.products.desk import take_forecast, take_message
from sunvane.streams.log import Record
from sunvane.streams.service import Service


class Desk(Service):
    group = "desk"
    topics = (topics.OFFICIAL, topics.DESK)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if context.key not in self._config.markets:
            return True
        if record.topic == topics.OFFICIAL:
            take_forecast(self._config, Forecast.model_validate_json(record.value), context)
        else:
            take_message(self._config, DeskMessage.model_validate_json(record.value), context)
        return True
