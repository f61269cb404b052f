"""The desk hands each official forecast and each desk message to every market product."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.messages import Forecast, MessagePart, Withdrawal, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage, MemberPower, ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.products.base import MarketProduct
from sunvane.products.desk_migration import migrate
from sunvane.products.overrides import OverrideBook
from sunvane.products.plant_limits import note_limit, prune_limits
from sunvane.products.price_book import PriceBook, kept_for
from sunvane.products.registry import PRODUCTS
from sunvane.products.trade_book import TradeBook

_REASONS_SENT = 100
_Products = Sequence[MarketProduct[Any]]


def take_forecast(
    config: Config, forecast: Forecast, context: Context, products: _Products = PRODUCTS
) -> None:
    """Offer an official forecast to the market products of its site or portfolio."""
    if context.key not in config.markets:
        return
    migrate(config, context)
    if forecast.member_power:
        power = MemberPower(**{**dict(forecast), "members": forecast.member_power})
        OverrideBook(config, context).note_member_power(power, in_order=True)
    for product in products:
        product.on_forecast(config, forecast, context)
    market = config.markets[context.key]
    PriceBook(market, context).prune(forecast.issue_time, kept_for(market))
    prune_limits(context, forecast.issue_time)


def take_message(
    config: Config, message: DeskMessage, context: Context, products: _Products = PRODUCTS
) -> None:
    reasons: list[str] = []

    def refuse(item: MessagePart, origin: str, reason: str) -> None:
        context.reject(item.model_dump_json().encode(), origin, reason)
        reasons.append(reason)

    if context.key in config.markets:
        migrate(config, context)
        sold, refused = TradeBook(config, context).add(message.trades)
        for trade, reason in refused:
            refuse(trade, "trades", reason)
        for price, reason in PriceBook(config.markets[context.key], context).add(message.prices):
            refuse(price, "prices", reason)
        if message.limit:
            note_limit(context, message.limit.entry, message.limit.until)
        overridden = _take_override(config, message, context, refuse)
        for product in products:
            product.on_message(config, message, context)
            for day in overridden:
                product.on_override(config, day, message.time, context)
            for day in sorted(sold):
                product.on_sold(config, day, message.time, context)
    else:  # it was taken out of its market while the message was on its way
        for item in (
            *message.trades,
            *message.prices,
            *filter(None, (message.override, message.withdrawal)),
        ):
            refuse(item, "desk", "the site is in no market")
    if message.receipt:
        update = ReceiptUpdate(
            receipt=message.receipt, rejected=len(reasons), reasons=reasons[:_REASONS_SENT]
        )
        context.forward([Outgoing(topics.RECEIPTS, "", update.encode())])


def _take_override(
    config: Config,
    message: DeskMessage,
    context: Context,
    refuse: Callable[[MessagePart, str, str], None],
) -> list[date]:
    """The days that the message's override or withdrawal has changed, if it has one."""
    book, request = OverrideBook(config, context), message.override or message.withdrawal
    if message.member_power:
        book.note_member_power(message.member_power, in_order=False)
    if request is None:
        return []
    try:
        if isinstance(request, Withdrawal):
            return book.withdraw(request)
        return [request.day] if book.add(request) else []
    except InputError as error:
        refuse(request, "override", str(error))
        return []
