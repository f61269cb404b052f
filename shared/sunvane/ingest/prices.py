"""A market's price files, as history."""

import logging
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate

from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import load_files, naming, unpacked
from sunvane.ingest.price_rows import PriceLedger, check_prices, of_market
from sunvane.ingest.spans import Checked
from sunvane.ingest.survey import SurveyFinding
from sunvane.messages import RawPrice
from sunvane.readers.price_tables import PRICES, read_price_table
from sunvane.readers.table import Table, read_table

logger = logging.getLogger(__name__)

_COLUMNS_OF_0_1 = (
    ("interval_end", "cost_long", "cost_short"),
    ("interval_end", "price", "price_long", "price_short"),
)
_MOST_MISSING = 0.05  # the share of the time, before `sunvane check` asks for a look


def _raise_first(checked: Checked[RawPrice]) -> None:
    if checked.bad:
        raise InputError(f"{checked.bad[0].place}: {checked.bad[0].reason}")


def _checked(table: Table, name: str, market: Market) -> Checked[RawPrice]:
    _raise_first(checked := check_prices(of_market(table, name), {name: market}, name))
    return checked


def _only_costs(data: bytes) -> Table | None:
    """The columns that 0.1 read, if the file has them. It passed over whatever the others held."""
    with suppress(InputError):
        table = read_table(data, [("interval_end",)])
        for names in _COLUMNS_OF_0_1:
            if set(names) <= set(table.columns):
                rows = (
                    (place, row if isinstance(row, str) else {n: row.get(n) for n in names}, text)
                    for place, row, text in table.rows
                )
                return replace(table, columns=names, rows=rows, units={})
    return None


def read_prices(market_name: str, market: Market, pattern: str) -> list[RawPrice]:
    """A market's price files as history, in order of `available_at`. Any bad row is an error."""
    prices, ledger = [], PriceLedger()
    for file in unpacked(load_files([pattern])):
        with naming(file.origin):
            try:
                checked = _checked(
                    read_price_table(file.data, market.timezone), market_name, market
                )
            except InputError as error:
                if (table := _only_costs(file.data)) is None:
                    raise
                checked = _checked(table, market_name, market)
                logger.warning(
                    "%s: %s; only %s are read", file.origin, error, ", ".join(table.columns)
                )
            prices += ledger.sift(checked)
            _raise_first(checked)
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
