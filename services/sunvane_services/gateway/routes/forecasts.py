"""Forecasts as they were issued, their warnings, and the weights of `combined`."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from sunvane.config import COMBINED, OFFICIAL
from sunvane.core.times import iso
from sunvane.messages import Forecast, InputWeight, WeatherWarning
from sunvane.messages.http import Page
from sunvane.messages.tables import forecast_frame
from sunvane_services.gateway.common import (
    FILES,
    EndQuery,
    RequestedSite,
    Respond,
    StartQuery,
    TimeQuery,
)
from sunvane_services.gateway.past import Past

router = APIRouter()


def issued(past: Past, model: str, as_of: int | None) -> Forecast:
    if message := past.forecast(model, as_of):
        return message
    raise HTTPException(404, "no such forecast has been issued")


@router.get("/sites/{site:path}/forecast", response_model=Forecast, responses=FILES)
def forecast(
    respond: Respond, past: RequestedSite, model: str = OFFICIAL, as_of: TimeQuery = None
) -> Response:
    """The latest forecast, or the one that stood at `as_of`."""
    message = issued(past, model, as_of)
    return respond(message, lambda: forecast_frame([message]))


@router.get("/sites/{site:path}/forecasts", response_model=Page[Forecast], responses=FILES)
def forecasts(
    respond: Respond,
    past: RequestedSite,
    model: str = OFFICIAL,
    start: StartQuery = None,
    end: EndQuery = None,
    after: TimeQuery = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """The forecasts issued in [from, to), oldest first."""
    first = max(start or 0, after + 1 if after else 0)
    in_period = past.forecasts(model, first, end or 2**33)
    page = Page[Forecast].of(((iso(f.issue_time), f) for f in in_period), limit)
    return respond(page, lambda: forecast_frame(page.items))


@router.get("/sites/{site:path}/warnings", response_model=Page[WeatherWarning], responses=FILES)
def warnings(respond: Respond, past: RequestedSite, as_of: TimeQuery = None) -> Response:
    """The storm, ramp, icing and snow warnings of the official forecast, the earliest first."""
    return respond(Page[WeatherWarning](items=issued(past, OFFICIAL, as_of).warnings))


@router.get("/sites/{site:path}/weights", response_model=Page[InputWeight], responses=FILES)
def weights(respond: Respond, past: RequestedSite, as_of: TimeQuery = None) -> Response:
    """The weight of each input of `combined` by lead, and what dropping each vendor would lose."""
    latest = (past.forecast(model, as_of) for model in (OFFICIAL, COMBINED))
    if not (pooled := [message for message in latest if message and message.weights]):
        raise HTTPException(404, "combined has issued no forecast for this site")
    return respond(Page[InputWeight](items=max(pooled, key=lambda f: f.issue_time).weights))
