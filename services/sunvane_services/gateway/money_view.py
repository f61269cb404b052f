"""What the API shows of prices and money, as rows of the gateway's view."""

from datetime import date

from sunvane.config import Config
from sunvane.config.market import KEPT_DAYS
from sunvane.core.times import DAY
from sunvane.messages import Message, RawPrice
from sunvane.messages.context import Context
from sunvane.messages.money import Money, Settlement
from sunvane.messages.state import State
from sunvane.products.price_book import PriceBook
from sunvane.products.settlement.totals import day_total

_KEPT_TOTALS = 3660  # days; counted, so that a clock that jumps ahead deletes none
_KEPT_PRICES = (KEPT_DAYS.days + 3) * DAY  # after that, a day's settlement has its prices


class _Prices(Message):
    """All that is read of a message for the desk."""

    prices: list[RawPrice] = []


def take_prices(config: Config, value: bytes, context: Context) -> None:
    """The view's book refuses what the desk's does, and the desk reports that."""
    market = config.markets.get(context.key)
    if market and (prices := _Prices.model_validate_json(value).prices):
        book = PriceBook(market, context)
        book.add(prices)
        book.prune(context.get_json("status", {}).get("clock", 0), _KEPT_PRICES)


def take_settlement(message: Settlement, context: Context) -> None:
    context.put(f"money/{message.day}", day_total(message).model_dump_json().encode())
    if message.revision == 0 and message.day.day == 1:
        for day, _ in context.scan("money/")[:-_KEPT_TOTALS]:
            context.delete(f"money/{day}")


def money_between(state: State, first: date, before: date) -> list[Money]:
    return [
        Money.model_validate_json(row) for _, row in state.scan("money/", str(first), str(before))
    ]
