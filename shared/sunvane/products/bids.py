"""The bid that costs least, and what a bid cost. Long means more power than was bid; short, less."""

from dataclasses import dataclass

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY
from sunvane.messages import Forecast
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import ForecastArrays

_PRICE_WINDOW = 28 * DAY  # whole weeks, so that every weekday counts equally


def bid_level(cost_long: float, cost_short: float) -> float:
    """The quantile level with the least expected imbalance cost (the newsvendor solution)."""
    return cost_long / (cost_long + cost_short)


def make_bid(config: Config, state: State, day: Forecast, known_by: int) -> tuple[Floats, float]:
    """The bid for a forecast that is cut to a market day, and its mean quantile level.

    It uses the prices that were available at `known_by`, and changes no state.
    """
    market = config.markets[state.key]
    level = bid_level(market.cost_long or 1, market.cost_short or 1)
    return ForecastArrays.of(day, delivered=True).at(np.array([level]))[:, 0], level


def imbalance_cost(measured: Floats, bid: Floats, long: Floats, short: Floats) -> Floats:
    """The cost per hour at each point."""
    return np.where(measured > bid, long * (measured - bid), short * (bid - measured))


@dataclass(frozen=True)
class Costs:
    """The costs of a MWh long and short: constant, or for the intervals that end at `time`."""

    long: Floats
    short: Floats
    time: Ints | None = None

    @classmethod
    def constant(cls, long: float, short: float) -> "Costs":
        return cls(np.array([long]), np.array([short]))

    def during(self, ends: Ints, step: int) -> tuple[Floats, Floats]:
        """The mean in each interval; NaN where there is no price."""
        if self.time is None:
            return np.full(len(ends), self.long[0]), np.full(len(ends), self.short[0])
        price_step = int(np.median(np.diff(self.time))) if len(self.time) > 1 else step
        part_ends = ends[:, None] - np.arange(0, step, price_step)
        rows = np.minimum(np.searchsorted(self.time, part_ends), len(self.time) - 1)
        priced = np.where(
            (self.time[rows] >= part_ends) & (self.time[rows] - price_step < part_ends), 1, np.nan
        )
        return (self.long[rows] * priced).mean(axis=1), (self.short[rows] * priced).mean(axis=1)

    def levels(self, issues: Ints) -> Floats:
        """The quantile level to bid at each issue time, from the prices of the four weeks before it."""
        if self.time is None:
            return np.full(len(issues), bid_level(self.long[0], self.short[0]))
        first, last = np.searchsorted(self.time, [issues - _PRICE_WINDOW, issues], "right")
        sums = np.cumsum(np.vstack([[0, 0], np.column_stack([self.long, self.short])]), axis=0)
        long, short = np.maximum(sums[last] - sums[first], 1e-12).T
        return np.asarray(long / (long + short))
