"""A `[market.NAME]` table: when the gates close, and what imbalance costs."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from sunvane.config.documents import ScheduleSettings, Template
from sunvane.config.tables import Locations
from sunvane.core.arrays import Ints
from sunvane.core.locations import Location
from sunvane.core.site import Settings, Site
from sunvane.core.times import DAY, HOUR, MINUTE, Duration, Zone, zone_of

KEPT_DAYS = timedelta(days=62)  # that a desk takes late trades, prices and readings for
GRACE = 20 * MINUTE  # a forecast issued this long after the gate still counts for it
_AUCTION_NOTICE = 15 * MINUTE  # a forecast is issued this long before an intraday auction closes
_Percent = Annotated[int, Field(ge=1, le=99)]


class IntradayAuction(Settings):
    """It closes at `gate`, and trades the steps of the delivery day from `start` on."""

    gate: time
    day: Literal["before", "same"] = "before"
    start: time = Field(time(0), alias="from")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gate.tzinfo or self.start.tzinfo:
            raise ValueError('gate and from are times of day in the market\'s timezone, as "15:00"')
        if self.day == "same" and self.start <= self.gate:
            raise ValueError("an auction on the same day needs a from that is after its gate")
        return self


class Market(Settings):
    timezone: Zone
    gate: time = time(12)
    step: Duration | None = None
    sites: tuple[str, ...] | None = None
    warn: Annotated[Duration, Field(ge=5 * MINUTE, le=12 * HOUR)] = 2 * HOUR
    folder: Location | None = None
    files: tuple[Literal["day-ahead", "schedule"], ...] = ("day-ahead", "schedule")
    template: Template | None = None
    schedule: ScheduleSettings | None = None
    cost_long: float | None = Field(None, gt=0)
    cost_short: float | None = Field(None, gt=0)
    prices: Location | None = None
    watch_prices: Locations = ()
    watch_trades: Locations = ()
    settlement: Literal["dual", "single"] = "dual"
    price_impact: float = Field(0, ge=0)
    bidding: Literal["quantile", "best-value"] = "quantile"
    bid_quantiles: tuple[_Percent, _Percent] | None = None  # a best-value bid stays between them
    bid_deviation: float | None = Field(
        None, ge=0, le=1
    )  # and this share of capacity from the mean
    currency: str | None = Field(None, pattern=r"^[A-Z]{3}$")  # a label; nothing is converted
    price_delay: Duration = DAY  # from an interval's end until its prices are known, in history
    lot: float = Field(0.1, gt=0)  # MW
    intraday_gate: Annotated[Duration, Field(le=DAY)] = HOUR  # before a step begins
    continuous: bool = True  # whether there is continuous intraday trading
    intraday_auctions: tuple[IntradayAuction, ...] = Field((), max_length=24)
    position_limit: PositiveFloat | dict[str, PositiveFloat] | None = None  # MW; or by site

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.step not in (None, 15 * MINUTE, 30 * MINUTE, HOUR):
            raise ValueError("step must be 15min, 30min or 1h")
        if self.gate.tzinfo:
            raise ValueError('gate is a time of day in the market\'s timezone, such as "12:00"')
        if (self.cost_long is None) != (self.cost_short is None):
            raise ValueError("give both cost_long and cost_short")
        if self.bid_quantiles and self.bid_quantiles[0] > self.bid_quantiles[1]:
            raise ValueError("bid_quantiles are two percents, the lower first, such as [25, 75]")
        if self.bidding != "best-value" and (self.bid_quantiles or self.bid_deviation is not None):
            raise ValueError('bid_quantiles and bid_deviation need bidding = "best-value"')
        if self.template:
            self.template.check_unambiguous(self.timezone, self.step or 15 * MINUTE)
        return self

    def step_of(self, site: Site) -> int:
        return self.step or (15 * MINUTE if site.step <= 15 * MINUTE else HOUR)

    def delivers(self, product: str) -> bool:
        """Whether a product's files go to the folder. `files` chooses only among the two it names."""
        return product in self.files or product not in Market.model_fields["files"].default

    def day_at(self, moment: int) -> date:
        return datetime.fromtimestamp(moment, zone_of(self.timezone)).date()

    def _moment(self, day: date, time_of_day: time) -> int:
        return int(datetime.combine(day, time_of_day, zone_of(self.timezone)).timestamp())

    def gate_of(self, day: date) -> int:
        """When bids for a day close, which is on the day before."""
        return self._moment(day - timedelta(days=1), self.gate)

    def closing_times(self, day: date, starts: Ints) -> Ints:
        """The last moment at which each step of a day can be traded intraday; 0 if there is none."""
        closes = (starts - self.intraday_gate) * self.continuous
        for auction in self.intraday_auctions:
            gate = self._moment(day - timedelta(days=auction.day == "before"), auction.gate)
            closes = np.maximum(closes, gate * (starts >= self._moment(day, auction.start)))
        return closes

    def position_limit_of(self, site: Site) -> float | None:
        limit = self.position_limit
        return limit.get(site.id) if isinstance(limit, dict) else limit

    def open_day(self, now: int) -> date:
        """The first day whose gate closes after `now`."""
        tomorrow = self.day_at(now) + timedelta(days=1)
        return tomorrow if now < self.gate_of(tomorrow) else tomorrow + timedelta(days=1)

    def next_call(self, after: int) -> int:
        """When a forecast is next needed: at the gate, ahead of it for a warning, and for auctions."""
        gate = self.gate_of(self.open_day(after))
        calls = [gate, gate - self.warn]
        for auction in self.intraday_auctions:
            days = (self.day_at(after) + timedelta(days=ahead) for ahead in range(3))
            calls += (self._moment(day, auction.gate) - _AUCTION_NOTICE for day in days)
        return min(call for call in calls if call > after)
