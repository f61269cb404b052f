"""What a site earned: step by step, and summed over days and months."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, Field

from sunvane.core.site import Unit
from sunvane.core.times import Time
from sunvane.messages.base import Message, MessagePart

StepStatus = Literal["settled", "estimated", "open", "no-bid", "no-reading", "no-price"]


class Settlement(Message):
    """What each step of a market day earned. Site, day and revision identify it.

    Power is in `unit`, prices are per MWh, and amounts are in `currency`. Null means not known.
    """

    site: str
    issue_time: Time = Field(description="It uses the prices that were available by then")
    day: date
    revision: int
    timezone: str
    unit: Unit
    currency: str | None
    step_seconds: int
    valid_time: list[Time] = Field(description="The end of each interval")
    status: list[StepStatus] = Field(
        description="`estimated` rests on a doubtful or incomplete reading, and `open` has not "
        "ended. Only `settled` and `estimated` steps have amounts"
    )
    delivered: list[float | None] = Field(description="As metered")
    bid: list[float | None] = Field(description="As at the gate")
    sold: list[float | None] = Field(description="Day-ahead and intraday together")
    price: list[float | None] = Field(description="Of the day-ahead auction")
    price_imbalance: list[float | None] = Field(
        description="For the step's direction, before the price impact"
    )
    revenue: list[float | None] = Field(description="From all sales and the imbalance")
    imbalance_cost: list[float | None] = Field(
        description="What the imbalance lost against the day-ahead price; negative if it gained"
    )
    perfect_revenue: list[float | None] = Field(
        description="Had exactly what was delivered been sold day-ahead"
    )
    bid_revenue: list[float | None] = Field(description="Had the bid been sold, and nothing else")
    vendor_revenue: dict[str, list[float | None]] = Field(
        description="Had a vendor's forecast, as it stood at the gate, been sold in its place"
    )


class VendorGap(MessagePart):
    """The bids against a vendor's forecast, on the settled steps that both have."""

    steps: int
    revenue: float = Field(description="Of the vendor's forecast")
    gain: float = Field(description="How much more the bids earned, without later trades")


class Money(MessagePart):
    """Sums over the settled steps of a period. They are null if it has none."""

    period: str = Field(description="A market day as 2025-05-03, or a month as 2025-05")
    steps: int = Field(description="Those that have ended")
    settled: int
    estimated: int = Field(description="Settled on a doubtful or incomplete reading")
    unsettled: int = Field(description="Left out of the sums, for the three reasons that follow")
    no_bid: int
    no_reading: int
    no_price: int
    energy_mwh: float | None
    revenue: float | None
    imbalance_cost: float | None
    perfect_revenue: float | None
    gap_to_perfect: float | None = Field(description="`perfect_revenue` less `revenue`")
    trading_gain: float | None = Field(
        description="What auction results and intraday trades added to selling the bid"
    )
    vendors: dict[str, VendorGap]


class MoneyTable(BaseModel):
    site: str
    currency: str | None
    by: Literal["day", "month"]
    items: list[Money] = Field(description="In order of time; periods without data are left out")
    total: Money


class DayPrices(BaseModel):
    """A market day's prices per MWh, as they are known now. Null means not known."""

    site: str
    day: date
    timezone: str
    currency: str | None
    step_seconds: int
    valid_time: list[Time] = Field(description="The end of each interval")
    price: list[float | None] = Field(description="Of the day-ahead auction")
    price_intraday: list[float | None]
    price_long: list[float | None] = Field(description="Paid for power above what was sold")
    price_short: list[float | None] = Field(
        description="Charged for power below it; under single pricing, the same as `price_long`"
    )
