"""A site's prices, and what it has earned."""

from datetime import date, timedelta
from typing import Annotated, Literal

import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Response

from sunvane.config.market import Market
from sunvane.core.arrays import nullable
from sunvane.core.times import market_day
from sunvane.messages.http import FIRST_DAY, LAST_DAY
from sunvane.messages.money import DayPrices, MoneyTable
from sunvane.products.price_book import PriceBook
from sunvane.products.settlement.totals import DIGITS, added, by_month, money_frame
from sunvane_services.gateway.common import FILES, Backend, RequestedSite, Respond, System
from sunvane_services.gateway.money_view import money_between

router = APIRouter()


def _market_of(system: Backend, site: str) -> Market:
    if (market := system.config.markets.get(site)) is None:
        raise HTTPException(404, "this site is in no market")
    return market


@router.get("/sites/{site:path}/money", response_model=MoneyTable, responses=FILES)
def money(
    system: System,
    respond: Respond,
    past: RequestedSite,
    by: Literal["day", "month"] = "day",
    first: Annotated[date, Query(alias="from", description="The first market day")] = FIRST_DAY,
    before: Annotated[date, Query(alias="to", description="The day after the last")] = LAST_DAY,
) -> Response:
    """Revenue, imbalance cost, and the gaps to perfect foresight and to each vendor."""
    market = _market_of(system, past.site.id)
    if first >= before:
        raise HTTPException(422, "from must be before to, which is the day after the last")
    # Days after today can only be from a clock that was ahead.
    today = market.day_at(system.now(past.state.get_json("status", {})))
    days = money_between(past.state, first, min(before, today + timedelta(days=1)))
    currency = market.currency
    items = days if by == "day" else by_month(days)
    table = MoneyTable(
        site=past.site.id, currency=currency, by=by, items=items, total=added("total", days)
    )
    return respond(table, lambda: money_frame(items, currency))


@router.get("/sites/{site:path}/prices", response_model=DayPrices, responses=FILES)
def prices(
    system: System,
    respond: Respond,
    past: RequestedSite,
    day: Annotated[date | None, Query(ge=FIRST_DAY, le=LAST_DAY)] = None,
) -> Response:
    """The prices of each step of a market day, as far as they are known. By default today's."""
    market = _market_of(system, past.site.id)
    now, step = system.now(past.state.get_json("status", {})), market.step_of(past.site)
    day = day or max(market.day_at(now), FIRST_DAY)
    ends = market_day(day, market.timezone, step)
    known = PriceBook(market, past.state).at(ends, step, now)
    columns = {
        "price": known.day_ahead.round(DIGITS),
        "price_intraday": known.intraday.round(DIGITS),
        "price_long": known.long.round(DIGITS),
        "price_short": known.short.round(DIGITS),
    }
    answer = DayPrices(
        site=past.site.id,
        day=day,
        timezone=market.timezone,
        currency=market.currency,
        step_seconds=step,
        valid_time=ends.tolist(),
        **{name: nullable(values) for name, values in columns.items()},
    )
    times = {"valid_time": pd.to_datetime(ends, unit="s", utc=True)}
    return respond(answer, lambda: pd.DataFrame(times | columns | {"currency": market.currency}))
