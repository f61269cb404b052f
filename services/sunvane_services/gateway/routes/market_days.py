"""A route for each market product."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response

from sunvane.messages.http import FIRST_DAY, LAST_DAY
from sunvane.products.base import MarketProduct
from sunvane.products.registry import PRODUCTS
from sunvane_services.gateway.common import FILES, RequestedSite, Respond

router = APIRouter()


def _add_route(product: MarketProduct[Any]) -> None:
    @router.get(
        f"/sites/{{site:path}}/{product.name}",
        name=product.name.replace("-", "_"),
        description=f"{product.summary}. By default the latest day, in its last revision.",
        response_model=product.message_type,
        responses=FILES,
    )
    def market_day(
        respond: Respond,
        past: RequestedSite,
        day: Annotated[date | None, Query(ge=FIRST_DAY, le=LAST_DAY)] = None,
        revision: int | None = None,
    ) -> Response:
        if (message := past.market_day(product, day, revision)) is None:
            raise HTTPException(404, "no such market day has been published")
        return respond(message, lambda: product.to_frame([message]))


for _product in PRODUCTS:
    _add_route(_product)
