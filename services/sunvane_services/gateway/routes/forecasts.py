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
    EndQuery,
    RequestedSite,
    ResponseFormat,
    StartQuery,
    TimeQuery,
    respond,
)
from sunvane_services.gateway.past import Past

router = APIRouter()


def issued(past: Past, model: str, as_of: int | None) -> Forecast:
    if message := past.forecast(model, as_of):
        return message
    raise HTTPException(404, "no such forecast has been issued")


@router.get("/sites/{site:path}/forecast", response_model=Forecast, responses=FILES)
def forecast(
    request: Request,
    past: RequestedSite,
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
    format: ResponseFormat = "json",
) -> Response:
    """The latest forecast, or the one that stood at `as_of`."""
    message = issued(past, model, as_of)
    return respond(request, format, message, lambda: forecast_frame([message]))


@router.get("/sites/{site:path}/forecasts", response_model=Page[Forecast], responses=FILES)
def forecasts(
    request: Request,
    past: RequestedSite,
    model: str = OFFICIAL,
    start: StartQuery = None,
    end: EndQuery = None,
    after: TimeQuery = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    format: ResponseFormat = "json",
) -> Response:
    """The forecasts issued in [from, to), oldest first."""
    first = max(start or 0, after + 1 if after else 0)
    items = list(islice(past.forecasts(model, first, end or 2**33), limit + 1))
    page = Page[Forecast](
        items=items[:limit], next=iso(items[-2].issue_time) if items[limit:] else None
    )
    return respond(request, format, page, lambda: forecast_frame(page.items))


@router.get("/sites/{site:path}/warnings", response_model=Page[WeatherWarning], responses=FILES)
def warnings(
    request: Request, past: RequestedSite, as_of: TimeQuery = None, format: ResponseFormat = "json"
) -> Response:
    """The storm, ramp, icing and snow warnings of the official forecast, the earliest first."""
    return respond(
        request, format, Page[WeatherWarning](items=issued(past, OFFICIAL, as_of).warnings)
    )
