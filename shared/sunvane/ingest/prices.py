"""A market's price files, as history."""

from itertools import accumulate

from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import load_files, naming, unpacked
from sunvane.ingest.price_rows import PriceLedger, check_prices, of_market
from sunvane.ingest.survey import SurveyFinding
from sunvane.messages import RawPrice
from sunvane.readers.price_tables import PRICES, read_price_table

_MOST_MISSING = 0.05  # the share of the time, before `sunvane check` asks for a look


def read_prices(market_name: str, market: Market, pattern: str) -> list[RawPrice]:
    """A market's price files as history, in order of `available_at`. Any bad row is an error."""
    prices, ledger = [], PriceLedger()
    for file in unpacked(load_files([pattern])):
        with naming(file.origin):
            table = of_market(read_price_table(file.data, market.timezone), market_name)
            checked = check_prices(table, {market_name: market}, market_name)
            prices += ledger.sift(checked)
            if checked.bad:
                raise InputError(f"{checked.bad[0].place}: {checked.bad[0].reason}")
    if not prices:
        raise InputError(f"{pattern}: it has no prices")
    return sorted(prices, key=lambda price: (price.available_at or 0, price.interval_end))


def price_findings(market_name: str, market: Market, pattern: str) -> list[SurveyFinding]:
    """For `sunvane check`: the time that each price covers, and its range."""
    try:
        prices = read_prices(market_name, market, pattern)
    except InputError as error:
        return [SurveyFinding("prices", str(error), True)]
    findings = []
    for name in PRICES:
        if given := [price for price in prices if getattr(price, name) is not None]:
            spans = sorted({(price.interval_start or 0, price.interval_end) for price in given})
            reached = list(accumulate((end for _, end in spans), max))
            gaps = sum(max(s - end, 0) for (s, _), end in zip(spans[1:], reached, strict=False))
            values = [getattr(price, name) for price in given]
            share = gaps / (reached[-1] - spans[0][0])
            text = f"from {iso(spans[0][0])} to {iso(reached[-1])}, with {share:.1%} missing; "
            text += f"{min(values):g} to {max(values):g} per MWh"
            findings.append(SurveyFinding(name, text, share > _MOST_MISSING))
    return findings
