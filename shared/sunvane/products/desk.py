"""The desk hands each official forecast and each desk message to every market product."""

from sunvane.config import Config
from sunvane.messages import Forecast, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage, ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.products.registry import PRODUCTS
from sunvane.products.trade_book import TradeBook


def take_forecast(config: Config, forecast: Forecast, context: Context) -> None:
    """Offer an official forecast to the market products of its site or portfolio."""
    if context.key in config.markets:
        for product in PRODUCTS:
            product.on_forecast(config, forecast, context)


def take_message(config: Config, message: DeskMessage, context: Context) -> None:
    if context.key not in config.markets:
        return
    changed, refused = TradeBook(config, context).add(message.trades)
    for trade, reason in refused:
        context.reject(trade.encode(), "trades", reason)
    for product in PRODUCTS:
        product.on_message(config, message, context)
        for day in sorted(changed):
            product.on_sold(config, day, message.time, context)
    if message.receipt:
        reasons = [reason for _, reason in refused[:100]]
        update = ReceiptUpdate(receipt=message.receipt, rejected=len(refused), reasons=reasons)
        context.forward([Outgoing(topics.RECEIPTS, "", update.encode())])
