"""What a backtest builds from the sites' forecasts: those of portfolios, and market days."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from heapq import merge
from itertools import groupby

import numpy as np

from sunvane.config.market import Market
from sunvane.config.portfolio import Portfolio
from sunvane.core.site import Site
from sunvane.core.times import HORIZON
from sunvane.messages import Forecast
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.models.recalibration import TrackRecord
from sunvane.products.day_ahead import freeze
from sunvane.products.portfolio.dependence import WINDOW, learn, noted
from sunvane.products.portfolio.sums import add_forecasts, add_readings


def portfolio_forecasts(
    portfolio: Portfolio,
    each: Iterable[Iterable[Forecast]],
    ledgers: Mapping[str, ReadingBatch],
    percents: tuple[int, ...],
    horizon: int,
) -> Iterator[Forecast]:
    """One whenever a member issues, from each member's latest."""
    latest: dict[str, Forecast] = {}
    records = dict.fromkeys(portfolio.members, TrackRecord())
    in_order = merge(*each, key=lambda forecast: forecast.issue_time)
    for now, together in groupby(in_order, lambda forecast: forecast.issue_time):
        for forecast in together:
            latest[forecast.site], records[forecast.site] = (
                forecast,
                noted(records[forecast.site], forecast),
            )
        members = [n for n, m in portfolio.members.items() if m.belongs_within(now, now + HORIZON)]
        if forecasts := {name: latest[name] for name in members if name in latest}:
            known = {
                name: ledgers[name].as_of(now, after=now - WINDOW) for name in portfolio.members
            }
            dependence, late = learn(portfolio, records, known, now), {*members} - {*forecasts}
            yield add_forecasts(portfolio, forecasts, late, dependence, now, percents, horizon)


def portfolio_ledger(portfolio: Portfolio, ledgers: Mapping[str, ReadingBatch]) -> ReadingBatch:
    held = {}
    for name in portfolio.members:
        power = ledgers[name].as_of(2**62, keep_flagged=True)
        held[name] = power, TimeSeries(power.time, ledgers[name].latest_flags().astype(float))
    step = portfolio.site.step
    ends = np.unique(-(-np.concatenate([power.time for power, _ in held.values()]) // step) * step)
    total, flags = add_readings(portfolio, held, ends)
    keep = np.isfinite(total)
    return ReadingBatch(ends[keep], total[keep], 0 * ends[keep], flags[keep], ends[keep])


def market_days(market: Market, site: Site, forecasts: Iterable[Forecast]) -> Iterator[Forecast]:
    for forecast in forecasts:
        day = market.open_day(forecast.issue_time) - timedelta(days=1)
        if market.gate_of(day) == forecast.issue_time:
            found = freeze(market, site, forecast, day)
            if found and not found.guessed:
                yield found
