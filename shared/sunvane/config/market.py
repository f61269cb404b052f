"""A `[market.NAME]` table: when the gate closes, and what imbalance costs."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sunvane.core.locations import Location
from sunvane.core.site import Settings, Site
from sunvane.core.times import DAY, HOUR, MINUTE, Duration, Zone, zone_of

GRACE = 20 * MINUTE  # a forecast issued this long after the gate still counts for it


class Market(Settings):
    timezone: Zone
    gate: time = time(12)
    step: Duration | None = None
    sites: tuple[str, ...] | None = None
    warn: Annotated[Duration, Field(ge=5 * MINUTE, le=12 * HOUR)] = 2 * HOUR
    folder: Location | None = None
    cost_long: float | None = Field(None, gt=0)
    cost_short: float | None = Field(None, gt=0)
    prices: Location | None = None
    settlement: Literal["dual", "single"] = "dual"
    price_impact: float = Field(0, ge=0)
    bidding: Literal["quantile", "best-value"] = "quantile"
    price_delay: Duration = DAY  # from an interval's end until its prices are known, in history
    lot: float = Field(0.1, gt=0)  # MW
    intraday_gate: Annotated[Duration, Field(le=DAY)] = HOUR  # before a step begins

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.step not in (None, 15 * MINUTE, 30 * MINUTE, HOUR):
            raise ValueError("step must be 15min, 30min or 1h")
        if self.gate.tzinfo:
            raise ValueError('gate is a time of day in the market\'s timezone, such as "12:00"')
        if (self.cost_long is None) != (self.cost_short is None):
            raise ValueError("give both cost_long and cost_short")
        return self

    def step_of(self, site: Site) -> int:
        return self.step or (15 * MINUTE if site.step <= 15 * MINUTE else HOUR)

    def day_at(self, moment: int) -> date:
        return datetime.fromtimestamp(moment, zone_of(self.timezone)).date()

    def gate_of(self, day: date) -> int:
        """When bids for a day close, which is on the day before."""
        eve = datetime.combine(day - timedelta(days=1), self.gate, zone_of(self.timezone))
        return int(eve.timestamp())

    def open_day(self, now: int) -> date:
        """The first day whose gate closes after `now`."""
        tomorrow = self.day_at(now) + timedelta(days=1)
        return tomorrow if now < self.gate_of(tomorrow) else tomorrow + timedelta(days=1)

    def next_call(self, after: int) -> int:
        """When a forecast is next needed: at the gate, and ahead of it for a warning."""
        gate = self.gate_of(self.open_day(after))
        return gate - self.warn if gate - self.warn > after else gate
