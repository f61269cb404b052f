"""The desk hands each official forecast and each desk message to every market product."""

from sunvane.config import Config
from sunvane.messages import Forecast
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.products.registry import PRODUCTS


def take_forecast(config: Config, forecast: Forecast, context: Context) -> None:
    """Offer an official forecast to the market products of its site or portfolio."""
    if context.key in config.markets:
        for product in PRODUCTS:
            product.on_forecast(config, forecast, context)


def take_message(config: Config, message: DeskMessage, context: Context) -> None:
    if context.key in config.markets:
        for product in PRODUCTS:
            product.on_message(config, message, context)
