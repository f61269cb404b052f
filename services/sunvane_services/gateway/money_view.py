"""What the API shows of prices and money, as rows of the gateway's view."""

from datetime import date, timedelta

from sunvane.config import Config
from sunvane.core.times import DAY
from sunvane.messages import Message, RawPrice
from sunvane.messages.context import Context
from sunvane.messages.money import Money, Settlement
from sunvane.messages.state import State
from sunvane.products.price_book import PriceBook
from sunvane.products.settlement.totals import day_total
from sunvane.products.trade_book import KEPT_DAYS

_KEPT_TOTALS = timedelta(days=3660)
_KEPT_PRICES = (KEPT_DAYS.days + 3) * DAY  # after that, a day's settlement has its prices


class _Prices(Message):
    """All that is read of a message for the desk."""

    prices: list[RawPrice] = []


def revised_for(product: object) -> timedelta:
    return getattr(product, "revised_for", timedelta(0))


def take_prices(config: Config, value: bytes, context: Context) -> None:
    """The view's book refuses what the desk's does, and the desk reports that."""
    market = config.markets.get(context.key)
    if market and (prices := _Prices.model_validate_json(value).prices):
        book = PriceBook(market, context)
        book.add(prices)
        book.prune(context.get_json("status", {}).get("clock", 0), _KEPT_PRICES)


def take_settlement(message: Settlement, context: Context) -> None:
    context.put(f"money/{message.day}", day_total(message).model_dump_json().encode())
    context.delete_range("money/", str(message.day - _KEPT_TOTALS))


def money_between(state: State, first: date, before: date) -> list[Money]:
    return [
        Money.model_validate_json(row) for _, row in state.scan("money/", str(first), str(before))
    ]
