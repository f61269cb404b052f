"""The day-ahead bid. Long means more power than was sold; short, less."""

from dataclasses import dataclass, field

import numpy as np

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import WATTS, Unit, digits_for
from sunvane.core.times import DAY, HOUR, MINUTE
from sunvane.messages import Forecast
from sunvane.messages.context import LocalContext
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.models.history import END_OF_TIME
from sunvane.products.best_value import best_value
from sunvane.products.plant_limits import ceiling
from sunvane.products.price_book import PriceBook
from sunvane.products.spreads import LEAST_DAYS, WINDOW, SpreadSettings, expected_costs

_LEVEL_WINDOW = 28 * DAY  # whole weeks, so that every weekday counts equally
_LEVEL_STEP = 15 * MINUTE
_LEARNED_LEVELS = 0.05, 0.95  # one direction may have been free for weeks, but will not stay so
# Without a price impact, the least edge in price would send a bid to 0 or to the plant's limit.
_PERCENTS_WITHOUT_IMPACT = (10, 90)


def mwh_per_step(unit: Unit, step: int) -> float:
    """The energy of one unit of power."""
    return step / HOUR * WATTS[unit] / WATTS["MW"]


def bid_level(cost_long: float, cost_short: float) -> float:
    """The quantile level with the least expected imbalance cost (the newsvendor solution)."""
    return cost_long / (cost_long + cost_short)


def _steps_before(time: int, window: int, step: int) -> Ints:
    last = time - time % step
    return np.arange(last - window + step, last + 1, step)


def quantile_level(market: Market, book: PriceBook, known_by: int) -> float:
    """From the dual prices of the last four weeks, or without enough, from the market's costs."""
    if market.settlement == "dual":
        ends = _steps_before(known_by, _LEVEL_WINDOW, _LEVEL_STEP)
        prices = book.at(ends, _LEVEL_STEP, known_by)
        known = np.isfinite(prices.cost_long + prices.cost_short)
        long, short = prices.cost_long[known].sum(), prices.cost_short[known].sum()
        # Where both directions have one price, the two costs cancel and favour no quantile.
        if known.sum() * _LEVEL_STEP >= LEAST_DAYS * DAY and long + short > 1e-6:
            return float(np.clip(bid_level(long, short), *_LEARNED_LEVELS))
    return bid_level(market.cost_long or 1, market.cost_short or 1)


def make_bid(config: Config, state: State, day: Forecast, known_by: int) -> tuple[Floats, float]:
    """The bid for a forecast that is cut to a market day, and its mean quantile level.

    It uses the prices that were available at `known_by` and at the forecast's issue, and changes no state.
    """
    market, forecast = config.markets[state.key], ForecastArrays.of(day, delivered=True)
    book, known_by = PriceBook(market, state), min(known_by, day.issue_time)
    if market.bidding == "quantile":
        level = quantile_level(market, book, known_by)
        return forecast.at(np.array([level]))[:, 0], level
    costs = _expected_costs(market, book, forecast.valid, day.step_seconds, known_by)
    impact = market.price_impact * mwh_per_step(day.unit, day.step_seconds)
    bid = best_value(forecast, *costs, impact, *_bounds(config, state, day, known_by))
    return bid, _mean_level(forecast, bid)


def _expected_costs(
    market: Market, book: PriceBook, ends: Ints, step: int, known_by: int
) -> tuple[Floats, Floats]:
    """Of a MWh long and short. Without enough prices, they are the market's two costs."""
    offset = int(ends[0]) % step  # a zone may be half an hour off UTC
    past = _steps_before(known_by, WINDOW, step) + offset
    prices = book.at(past, step, known_by)
    long, short, settings = prices.cost_long, prices.cost_short, SpreadSettings()
    # The tilt is what a bid can gain from. The width is what any imbalance loses, and is no chance.
    tilt = expected_costs(past, (long - short) / 2, ends, step, market.timezone, settings)
    width: Floats | None = np.zeros(len(ends))
    if market.settlement == "dual":
        settings = settings._replace(level_doubt=0)
        width = expected_costs(past, (long + short) / 2, ends, step, market.timezone, settings)
    if tilt is not None and width is not None:
        return width + tilt, width - tilt
    unknown = float(market.settlement == "dual" and not market.price_impact)
    given = market.cost_long or unknown, market.cost_short or unknown
    return np.full(len(ends), given[0]), np.full(len(ends), given[1])


def _bounds(config: Config, state: State, day: Forecast, known_by: int) -> tuple[Floats, Floats]:
    """The market's bounds, and before all, 0 and what the plant can deliver."""
    market, site = config.markets[state.key], config.subjects[state.key]
    forecast = ForecastArrays.of(day, delivered=True)
    lowest, highest = np.full((2, len(forecast.mean)), [[-np.inf], [np.inf]])
    if market.bid_deviation is not None:
        reach = market.bid_deviation * site.capacity
        lowest, highest = forecast.mean - reach, forecast.mean + reach
    percents = market.bid_quantiles
    if not (percents or market.price_impact or market.bid_deviation is not None):
        percents = _PERCENTS_WITHOUT_IMPACT
    if percents:
        lowest, highest = np.clip([lowest, highest], *forecast.at(np.array(percents) / 100).T)
    scale = 10.0 ** digits_for(site.capacity)  # the bid is rounded, and must not be rounded past it
    most = np.floor(ceiling(config, state, day, known_by) * scale + 1e-6) / scale
    return np.clip(lowest, 0, most), np.clip(highest, 0, most)


def _mean_level(forecast: ForecastArrays, bid: Floats) -> float:
    """Over the steps that have a spread."""
    rows = zip(bid, forecast.quantiles, strict=True)
    levels = [np.interp(x, row, forecast.levels) for x, row in rows if len(row) and np.ptp(row)]
    return float(np.mean(levels)) if levels else 0.5


def imbalance_cost(measured: Floats, bid: Floats, long: Floats, short: Floats) -> Floats:
    """The cost per hour at each point."""
    return np.where(measured > bid, long * (measured - bid), short * (bid - measured))


@dataclass(frozen=True)
class Costs:
    """The costs of a MWh long and short: from a book of prices, or else the market's constant ones."""

    market: Market
    prices: State | None = None  # it holds a `PriceBook`
    _levels: dict[int, float] = field(default_factory=dict)  # by time; every model asks again

    @classmethod
    def constant(cls, long: float, short: float) -> "Costs":
        return cls(Market(timezone="UTC", cost_long=long, cost_short=short))

    def during(self, ends: Ints, step: int) -> tuple[Floats, Floats]:
        """The mean in each interval; NaN where there is no price."""
        if self.prices is None or not len(ends):
            long, short = self.market.cost_long, self.market.cost_short
            return np.full(len(ends), long, float), np.full(len(ends), short, float)
        unique, rows = np.unique(ends, return_inverse=True)
        prices = PriceBook(self.market, self.prices).at(unique, step, END_OF_TIME)
        return prices.cost_long[rows], prices.cost_short[rows]

    def levels(self, issues: Ints) -> Floats:
        """The quantile level that the desk would bid, as at the first issue time of each day."""
        book = PriceBook(self.market, self.prices or LocalContext(""))
        times = np.unique(issues)
        firsts = times[np.unique(times // DAY, return_index=True)[1]]
        for time in set(firsts.tolist()) - self._levels.keys():
            self._levels[time] = quantile_level(self.market, book, time)
        levels = np.array([self._levels[time] for time in firsts.tolist()])
        return np.asarray(levels[np.searchsorted(firsts, issues, "right") - 1])
