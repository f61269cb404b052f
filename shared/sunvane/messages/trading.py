"""Trades and prices, which the desk takes in, and the position that it publishes."""

from datetime import date
from typing import Literal

from pydantic import Field

from sunvane.core.site import Unit
from sunvane.core.times import Time
from sunvane.messages.base import Message
from sunvane.messages.forecasts import Override, Withdrawal


class RawTrade(Message):
    """Power sold for an interval. Site, kind, id and interval identify it."""

    site: str
    kind: Literal["auction", "intraday"] = Field(
        "intraday",
        description="The day-ahead auction's result replaces the bid. Intraday trades add to it",
    )
    id: str = Field("", max_length=80, description="Tells apart the trades of one interval")
    interval_start: Time | None = Field(None, description="Default: one step of the market")
    interval_end: Time
    power: float | None = Field(
        description="In the site's unit; negative if bought. Null with a higher revision cancels it"
    )
    price: float | None = Field(None, description="Per MWh. Default: the market's price")
    revision: int = Field(0, description="A higher revision replaces the earlier trade")
    available_at: Time | None = Field(None, description="Used with --clock data")


class RawPrice(Message):
    """A market's prices per MWh for one interval. Each may come by itself, and be revised by itself."""

    market: str
    interval_start: Time | None = Field(
        None, description="Default: by the spacing of the rows, or else one step of the market"
    )
    interval_end: Time
    price: float | None = Field(None, description="Of the day-ahead auction")
    price_imbalance: float | None = Field(None, description="For both directions")
    price_long: float | None = Field(None, description="Paid for power above what was sold")
    price_short: float | None = Field(None, description="Charged for power below it")
    price_intraday: float | None = None
    cost_long: float | None = Field(None, description="In place of `price` less `price_long`")
    cost_short: float | None = Field(None, description="In place of `price_short` less `price`")
    revision: int = Field(0, description="A higher revision replaces the prices that it gives")
    available_at: Time | None = Field(None, description="Used for history and with --clock data")


class Position(Message):
    """What is expected and what is sold, for each step of a market day.

    Site, day and revision identify it. A step that has ended keeps its last forecast.
    """

    site: str
    issue_time: Time = Field(description="When it was worked out")
    day: date
    revision: int
    timezone: str
    unit: Unit
    step_seconds: int
    gate: Time = Field(description="Of the day-ahead auction")
    stage: Literal["preview", "bid", "no-bid"] = Field(
        description="`preview` until the gate; then whether a bid went out"
    )
    forecast_issue_time: Time
    valid_time: list[Time] = Field(description="The end of each interval")
    bid: list[float | None] = Field(description="As at the gate; in a preview, as it would be now")
    sold: list[float] = Field(description="The bid or the auction's result, plus intraday trades")
    sold_revision: int = Field(description="Rises each time that `sold` changes")
    forecast: list[float | None] = Field(description="The official delivered mean")
    expected: list[float | None] = Field(description="The same, after overrides")
    position: list[float | None] = Field(
        description="Expected less sold: above 0 is long, below 0 is short"
    )
    quantiles: dict[str, list[float | None]] = Field(description="Of the position")
    change: list[float | None] = Field(description="Of `expected`, since the forecast before")
    closes_at: list[Time | None] = Field(
        description="The last moment to trade the step; null if that has passed, or in a preview"
    )
    trade: list[float | None] = Field(
        description="What to sell to close it, in whole lots; negative to buy. Null if not open"
    )
    fallback: list[str | None]
    overrides: list[Override] = Field([], description="Those in force, the oldest first")
    withdrawn: list[Withdrawal] = []
