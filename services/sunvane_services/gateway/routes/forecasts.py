"""Forecasts as they were issued, and their warnings."""

from itertools import islice
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response

from sunvane.config import OFFICIAL
from sunvane.core.times import iso
from sunvane.messages import Forecast, WeatherWarning
from sunvane.messages.http import Page
from sunvane.messages.tables import forecast_frame
from sunvane_services.gateway.common import (
    FILES,
    End,
    Format,
    OneSite,
    Start,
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
