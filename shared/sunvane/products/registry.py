"""The market products. The desk, the archive, the API and the client all work from this list."""

from typing import Any

from sunvane.messages import Forecast, topics
from sunvane.products.base import ForecastPublication, MarketProduct, Publication
from sunvane.products.day_ahead import DayAheadProduct
from sunvane.products.documents.schedule import ScheduleProduct
from sunvane.products.position import PositionProduct
from sunvane.products.settlement.product import SettlementProduct

# The desk calls them in this order, so each sees the state that those before it have written.
PRODUCTS: list[MarketProduct[Any]] = [
    DayAheadProduct(),
    PositionProduct(),
    ScheduleProduct(),
    SettlementProduct(),
]


class _Forecasts(ForecastPublication[Forecast]):
    def __init__(self, name: str, topic: str) -> None:
        self.name, self.topic, self.message_type = name, topic, Forecast


def products_by_topic() -> dict[str, MarketProduct[Any]]:
    return {product.topic: product for product in PRODUCTS}


def publications_by_topic() -> dict[str, Publication[Any]]:
    """The models' forecasts, the official ones and every product."""
    forecasts = (
        _Forecasts("forecasts", topics.MODEL_FORECASTS),
        _Forecasts("official", topics.OFFICIAL),
    )
    return {publication.topic: publication for publication in (*forecasts, *PRODUCTS)}
