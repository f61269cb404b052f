"""What the bids earned: the report's tables of money, and its headline."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.arrays import ints
from sunvane.messages.money import Money
from sunvane.products.day_ahead import MODEL
from sunvane.products.settlement.product import SettlementProduct
from sunvane.products.settlement.totals import added, by_month, day_total, money_frame


class SiteMoney(NamedTuple):
    bidder: str  # the model whose bids count
    days: dict[str, list[Money]]  # by model

    @property
    def has_revenue(self) -> bool:
        return any(day.settled for day in self.days[self.bidder])


def archived_money(market: Market, table: pa.Table, first: int, last: int) -> SiteMoney:
    """From a site's archived settlements: of the days whose gate is from `first` and before `last`."""
    rows = zip(
        table["day"].to_pylist(), table["revision"].to_pylist(), range(len(table)), strict=True
    )
    newest = {day: row for day, _, row in sorted(rows) if first <= market.gate_of(day) < last}
    days = SettlementProduct().from_table(table.take(ints([*newest.values()])))
    return SiteMoney(MODEL, {MODEL: list(map(day_total, days))})


def money_tables(config: Config, money: Mapping[str, SiteMoney]) -> dict[str, pd.DataFrame]:
    """`money`, `money-by-month` and `money-by-day`, with rows for each site and model."""
    parts: dict[str, list[pd.DataFrame]] = {"money": [], "money-by-month": [], "money-by-day": []}
    for site, (bidder, models) in money.items():
        currency = config.markets[site].currency if site in config.markets else None
        for model, days in sorted(models.items(), key=lambda each: each[0] != bidder):
            for name, rows in zip(
                parts, ([added("total", days)], by_month(days), days), strict=True
            ):
                table = money_frame(rows, currency)
                parts[name].append(table.assign(site=site, model=model)[["site", "model", *table]])
    return {
        n: pd.concat(each, ignore_index=True) if each else pd.DataFrame()
        for n, each in parts.items()
    }


def amount(value: float, currency: str | None = None) -> str:
    """As a reader would say it: 88.35M GBP, 12,400 or 3.20."""
    if math.isnan(size := abs(value)):
        return "–"
    text = f"{value / 1e6:,.2f}M" if size >= 1e6 else f"{value:,.{0 if size >= 100 else 2}f}"
    return f"{text} {currency}" if isinstance(currency, str) else text


def _compared(gain: float, currency: str | None) -> str:
    return f"{amount(abs(gain), currency)} {'less' if gain < 0 else 'more'} than"


def _sentences(subject: str, total: Money, currency: str | None) -> Iterable[str]:
    if total.revenue is not None:
        yield (
            f"{subject} earned {amount(total.revenue, currency)}, "
            f"{_compared(-(total.gap_to_perfect or 0), currency)} perfect foresight; "
            f"imbalance cost {amount(total.imbalance_cost or 0, currency)}."
        )
    for vendor, gap in total.vendors.items():
        shared = f", on the {gap.steps:,} steps that it covers" * (gap.steps < total.settled)
        yield f"The bids earned {_compared(gap.gain, currency)} {vendor}'s forecast{shared}."
    if gain := total.trading_gain:
        yield f"Trading after the bid {'lost' if gain < 0 else 'gained'} {amount(abs(gain), currency)}."
    if total.unsettled:
        lacking = {"a bid": total.no_bid, "a reading": total.no_reading, "a price": total.no_price}
        reasons = ", ".join(f"{count:,} without {name}" for name, count in lacking.items() if count)
        yield f"{total.unsettled:,} of {total.steps:,} steps of {subject} are not settled: {reasons}."


def money_headline(config: Config, money: Mapping[str, SiteMoney]) -> str:
    """For each market, since currencies may differ. Members of a settled portfolio count once."""
    within = {name for site in money for name in config.nested.get(site, ())}
    sentences: list[str] = []
    for name, market in config.market.items():
        sites = [s for s in money if config.markets.get(s) is market and s not in within]
        if days := [day for site in sites for day in money[site].days.get(money[site].bidder, ())]:
            subject = sites[0] if len(sites) == 1 else f"{len(sites)} sites in {name}"
            sentences += _sentences(subject, added("total", days), market.currency)
    return " ".join(sentences)
