"""Forecasts as they were issued, and the day-ahead product with its overrides."""

from datetime import date
from itertools import islice
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response

from sunvane.config import OFFICIAL
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.messages import DayAhead, Forecast, Override, WeatherWarning, topics
from sunvane.messages.http import OverrideRequest, Page
from sunvane.messages.internal import DeskMessage
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.tables import forecast_frame
from sunvane.products.day_ahead import check_override
from sunvane_services.gateway.common import (
    FILES,
    Caller,
    End,
    Format,
    OneSite,
    Start,
    System,
    When,
    answer,
)
from sunvane_services.gateway.past import Past

router = APIRouter()


def issued(past: Past, model: str, as_of: int | None) -> Forecast:
    if found := past.forecast(model, as_of):
        return found
    raise HTTPException(404, "no such forecast has been issued")


@router.get("/sites/{site:path}/forecast", response_model=Forecast, responses=FILES)
def forecast(
    request: Request,
    past: OneSite,
    model: str = OFFICIAL,
    as_of: When = None,
    format: Format = "json",
) -> Response:
    """The latest forecast, or the one that stood at `as_of`."""
    found = issued(past, model, as_of)
    return answer(request, format, found, lambda: forecast_frame([found]))


@router.get("/sites/{site:path}/forecasts", response_model=Page[Forecast], responses=FILES)
def forecasts(
    request: Request,
    past: OneSite,
    model: str = OFFICIAL,
    start: Start = None,
    end: End = None,
    after: When = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    format: Format = "json",
) -> Response:
    """Those issued in [from, to), oldest first."""
    first = max(start or 0, after + 1 if after else 0)
    found = list(islice(past.forecasts(model, first, end or 2**33), limit + 1))
    page = Page[Forecast](
        items=found[:limit], next=iso(found[-2].issue_time) if found[limit:] else None
    )
    return answer(request, format, page, lambda: forecast_frame(page.items))


@router.get("/sites/{site:path}/warnings", response_model=Page[WeatherWarning], responses=FILES)
def warnings(
    request: Request, past: OneSite, as_of: When = None, format: Format = "json"
) -> Response:
    """The storm, ramp, icing and snow warnings of the official forecast, the earliest first."""
    return answer(
        request, format, Page[WeatherWarning](items=issued(past, OFFICIAL, as_of).warnings)
    )


@router.get("/sites/{site:path}/day-ahead", response_model=DayAhead, responses=FILES)
def day_ahead(
    request: Request,
    past: OneSite,
    day: Annotated[date | None, Query(ge=date(1971, 1, 2), le=date(2199, 1, 1))] = None,
    revision: int | None = None,
    format: Format = "json",
) -> Response:
    """A market day as it was frozen; by default the latest, with its overrides."""
    found = [own for own in past.day_ahead(day) if revision in (None, own.revision)]
    if not found:
        raise HTTPException(404, "no such market day has been frozen")
    return answer(request, format, found[-1], lambda: forecast_frame(found[-1:]))


@router.post("/sites/{site:path}/overrides", status_code=202)
def override(system: System, caller: Caller, past: OneSite, asked: OverrideRequest) -> Override:
    """Replace steps of a market day that has not begun. One sent before the gate waits for it."""
    caller.require(write=True)
    if (market := system.config.markets.get(past.site.id)) is None:
        raise HTTPException(404, "this site is in no market")
    # A name can be claimed by anyone, so the token's is always recorded.
    who = f"{asked.who} ({caller.name})" if asked.who and caller.name else asked.who or caller.name
    if who is None:
        raise HTTPException(422, "who: say who makes the change")
    now = system.now(past.state.get_json("status", {}))
    change = Override(**{**dict(asked), "who": who, "time": now})
    try:
        check_override(market, system.config.plant(past.site.id), change)
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    system.publish(
        [Outgoing(topics.DESK, past.site.id, DeskMessage(time=now, override=change).encode())]
    )
    return change
