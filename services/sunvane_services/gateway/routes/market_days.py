"""A route for each market product, its files, and what became of those for the market's folder."""

from collections.abc import Callable
from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response

from sunvane.messages import DayAhead
from sunvane.messages.documents import FileDelivery, Schedule
from sunvane.messages.http import FIRST_DAY, LAST_DAY, Page
from sunvane.products.base import MarketProduct, P
from sunvane.products.day_ahead import DayAheadProduct
from sunvane.products.documents.schedule import ScheduleProduct
from sunvane.products.registry import PRODUCTS
from sunvane.storage.documents import XML, document_of
from sunvane.storage.exports import FileFormat
from sunvane_services.gateway.common import (
    FILES,
    Backend,
    RequestedSite,
    Respond,
    Responder,
    System,
    download,
)
from sunvane_services.gateway.past import Past

router = APIRouter()
DayQuery = Annotated[date | None, Query(ge=FIRST_DAY, le=LAST_DAY)]
_Route = Callable[..., Response]
_DAY_AHEAD, _SCHEDULE = DayAheadProduct(), ScheduleProduct()
_WITH_XML = {200: {"content": {**FILES[200]["content"], XML: {}}}}


def _route(product: MarketProduct[Any], responses: Any = FILES) -> Callable[[_Route], _Route]:
    return router.get(
        f"/sites/{{site:path}}/{product.name}",
        name=product.name.replace("-", "_"),
        description=f"{product.summary}. By default the latest day, in its last revision.",
        response_model=product.message_type,
        responses=responses,
    )


def _published(past: Past, product: MarketProduct[P], day: date | None, revision: int | None) -> P:
    if (message := past.market_day(product, day, revision)) is None:
        raise HTTPException(404, "no such market day has been published")
    return message


def _schedule(system: Backend, past: Past, day: date | None, revision: int | None) -> Schedule:
    market = system.config.markets.get(past.site.id)
    in_use = market and market.schedule and market.schedule.covers(past.site.id)
    # Without the settings, the latest schedule is an old one, so it must be asked for by its day.
    if (in_use or day) and (schedule := past.market_day(_SCHEDULE, day, revision)):
        return schedule
    if in_use:
        raise HTTPException(404, "no such schedule has been published")
    raise HTTPException(
        404,
        "this site has no schedules; give its market a table [market.NAME.schedule] with the EIC "
        "codes of sender, receiver and domain; see docs/documents.md",
    )


def _schedule_of_bid(
    system: Backend, past: Past, day: date | None, revision: int | None
) -> Schedule:
    schedule = _schedule(system, past, day, None if revision is None else revision + 1)
    if revision not in (None, schedule.bid_revision):
        raise HTTPException(
            404,
            f"revision {schedule.revision} of the schedule is not made from revision {revision} of "
            "the bid; ask /schedule for it by its own number",
        )
    return schedule


def _template(system: Backend, message: DayAhead) -> Response:
    market = system.config.markets.get(message.site)
    if not (market and market.template):
        raise HTTPException(
            404, "this site's market has no table [market.NAME.template]; see docs/documents.md"
        )
    return download(*document_of(system.config, _DAY_AHEAD, message))


@_route(_DAY_AHEAD, _WITH_XML)
def day_ahead(
    request: Request,
    system: System,
    past: RequestedSite,
    day: DayQuery = None,
    revision: int | None = None,
    format: Literal["json", FileFormat, "xml", "template"] = "json",
) -> Response:
    if format == "xml":
        nominated = _schedule_of_bid(system, past, day, revision)
        return download(*document_of(system.config, _SCHEDULE, nominated))
    message = _published(past, _DAY_AHEAD, day, revision)
    if format == "template":
        return _template(system, message)
    return Responder(request, format)(message, lambda: _DAY_AHEAD.to_frame([message]))


@_route(_SCHEDULE, _WITH_XML)
def schedule(
    request: Request,
    system: System,
    past: RequestedSite,
    day: DayQuery = None,
    revision: int | None = None,
    format: Literal["json", FileFormat, "xml"] = "json",
) -> Response:
    message = _schedule(system, past, day, revision)
    if format == "xml":
        return download(*document_of(system.config, _SCHEDULE, message))
    return Responder(request, format)(message, lambda: _SCHEDULE.to_frame([message]))


def _add_route(product: MarketProduct[Any]) -> None:
    @_route(product)
    def market_day(
        respond: Respond, past: RequestedSite, day: DayQuery = None, revision: int | None = None
    ) -> Response:
        message = _published(past, product, day, revision)
        return respond(message, lambda: product.to_frame([message]))


for _product in PRODUCTS:
    if _product.name not in (_DAY_AHEAD.name, _SCHEDULE.name):
        _add_route(_product)


@router.get("/sites/{site:path}/deliveries", response_model=Page[FileDelivery], responses=FILES)
def deliveries(
    respond: Respond,
    past: RequestedSite,
    day: DayQuery = None,
    after: Annotated[str, Query(pattern=r"^[\w/-]{0,80}$")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 1000,
) -> Response:
    """Each file for the market's folder, and whether it is delivered. By day, product and revision."""
    rows = past.state.scan("file/", *((f"{day}/", f"{day}0") if day else ()))
    later = ((key, FileDelivery.model_validate_json(value)) for key, value in rows if key > after)
    return respond(Page[FileDelivery].of(later, limit))
