"""Prices and trades, from files and messages to the desks that need them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import TypeVar

from sunvane.config import Config
from sunvane.config.market import KEPT_DAYS
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, iso
from sunvane.ingest.price_rows import PriceLedger, check_prices
from sunvane.ingest.spans import BadItem, Checked
from sunvane.ingest.trades import check_trades, read_trade_table, subject_in, subject_named
from sunvane.ingest.validation import CLOCK_SKEW, Refusal, Validator, payload_of
from sunvane.messages import RawPrice, RawTrade, topics
from sunvane.messages.internal import DeskMessage
from sunvane.messages.outgoing import Outgoing
from sunvane.readers.price_tables import IMBALANCE_PRICES, read_price_table

FURTHEST_AHEAD = 31 * DAY
_IN_MESSAGE = 1000  # a price or a trade takes less than 700 bytes

Item = TypeVar("Item", RawPrice, RawTrade)


def take_prices(
    validator: Validator, data: bytes, origin: str, usual: str | None, revision: int, limit: int
) -> None:
    """`usual` is the market of rows that give none."""
    config = validator.config
    zone = config.market[usual].timezone if usual else None
    table = read_price_table(data, zone, limit, revision)
    if usual is None and table.whole and "market" not in table.columns:
        raise InputError("which market is it for? Name it, or add the column market")
    checked = check_prices(table, config.market, usual, revision)
    _sift(checked, validator)
    prices = PriceLedger().sift(checked)
    copies = sum(len(config.market_sites[price.market]) for price in prices)
    validator.count_rows(copies + len(checked.good) - len(prices), ", a price for each site")
    validator.prices += prices
    _account(validator, checked, len(prices), origin, None)


def take_trades(
    validator: Validator, data: bytes, origin: str, usual: str | None, revision: int, limit: int
) -> None:
    """`usual` is the site or portfolio of rows that give none."""
    config = validator.config
    checked = check_trades(
        read_trade_table(data, limit), partial(subject_in, config, usual), revision
    )
    _sift(checked, validator)
    validator.trades += [trade for trade, _, _ in checked.good]
    _account(validator, checked, len(checked.good), origin, usual)


def _sift(checked: Checked[Item], validator: Validator) -> None:
    """Move to the bad rows what no desk can take now."""
    rows, checked.good = checked.good, []
    for item, place, original in rows:
        if reason := _objection(item, validator):
            checked.bad.append(BadItem(place, reason, original, getattr(item, "site", None)))
        else:
            checked.good.append((item, place, original))


def _objection(item: RawPrice | RawTrade, validator: Validator) -> str | None:
    end, wall = item.interval_end, validator.clock == "wall"
    if isinstance(item, RawPrice) and not validator.config.market_sites[item.market]:
        return f"the market {item.market} has no sites"
    if not wall and (item.available_at or 0) > validator.latest + FURTHEST_AHEAD:
        return f"available_at {iso(item.available_at or 0)} is in the future"
    # The data clock is each site's own, so there only the row can say when it was sent.
    now = validator.latest if wall or isinstance(item, RawPrice) else item.available_at
    if end > (now or validator.latest) + FURTHEST_AHEAD:
        return f"{iso(end)} is more than the limit of {FURTHEST_AHEAD // DAY} days ahead"
    if isinstance(item, RawTrade):
        if now and end < now - KEPT_DAYS.total_seconds():
            return f"{iso(end)} is more than the limit of {KEPT_DAYS.days} days ago"
    elif (item.interval_start or 0) > validator.latest + CLOCK_SKEW and any(
        getattr(item, name) is not None for name in IMBALANCE_PRICES
    ):
        return f"the interval ending {iso(end)} has not begun, so it has no imbalance price yet"
    return None


def _account(
    validator: Validator, checked: Checked[Item], accepted: int, origin: str, usual: str | None
) -> None:
    validator.accepted += accepted
    validator.notes += [f"{origin}: {note}" for note in checked.notes]
    for place, reason, original, named in checked.bad:
        site = subject_named(validator.config, named) if named else usual
        validator.refuse(Refusal(f"{origin}, {place}", reason, payload_of(original), site))


def _parts(items: Sequence[Item]) -> Iterator[list[Item]]:
    return (list(items[at : at + _IN_MESSAGE]) for at in range(0, len(items), _IN_MESSAGE))


def _encoded(message: DeskMessage) -> bytes:
    return message.model_dump_json(exclude_defaults=True).encode()


def price_outgoing(
    prices: Sequence[RawPrice], sites: Sequence[str], time: int, receipt: str | None = None
) -> Iterator[Outgoing]:
    """A copy for each site. Only the first answers the receipt, so that a refusal counts once."""
    for part in _parts(prices):
        value = _encoded(DeskMessage(time=time, prices=part))
        first = _encoded(DeskMessage(time=time, prices=part, receipt=receipt)) if receipt else value
        for index, site in enumerate(sites):
            yield Outgoing(topics.DESK, site, value if index else first)


def desk_outgoing(
    config: Config, checked: Validator, received_at: int, history: bool, receipt: str | None
) -> list[Outgoing]:
    """On the data clock, a price moves no clock: it waits at the desk for its `available_at`."""
    wall = checked.clock == "wall"
    by_market: defaultdict[str, list[RawPrice]] = defaultdict(list)
    for price in checked.prices:
        live = {"available_at": received_at} if wall and not history else None
        by_market[price.market].append(price.model_copy(update=live))
    messages = [
        message
        for name, prices in by_market.items()
        for message in price_outgoing(
            prices, config.market_sites[name], received_at if wall else 0, receipt
        )
    ]

    def place(trade: RawTrade) -> tuple[int, str]:
        return received_at if wall else trade.available_at or 0, trade.site

    for (time, site), trades in groupby(sorted(checked.trades, key=place), place):
        for part in _parts(list(trades)):
            message = DeskMessage(time=time, trades=part, receipt=receipt)
            messages.append(Outgoing(topics.DESK, site, _encoded(message)))
    return messages
