"""A market's price files, as history."""

from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.ingest.files import load_files, naming, unpacked
from sunvane.ingest.price_rows import PriceLedger, check_prices, of_market, price_table
from sunvane.messages import RawPrice


def read_prices(market_name: str, market: Market, pattern: str) -> list[RawPrice]:
    """A market's price files as history, in order of `available_at`. Any bad row is an error."""
    prices, ledger = [], PriceLedger()
    for file in unpacked(load_files([pattern])):
        with naming(file.origin):
            table = of_market(price_table(file.data), market_name)
            checked = check_prices(table, {market_name: market}, market_name)
            for place, reason, _ in checked.bad:
                raise InputError(f"{place}: {reason}")
            for price, place, _ in checked.good:
                try:
                    prices += [price] * ledger.is_new(price)
                except InputError as error:
                    raise InputError(f"{place}: {error}") from None
    if not prices:
        raise InputError(f"{pattern}: it has no prices")
    return sorted(prices, key=lambda price: (price.available_at or 0, price.interval_end))
