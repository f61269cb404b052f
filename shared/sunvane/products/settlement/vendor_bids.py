"""What each vendor's forecast said of a market day when its gate closed."""

from datetime import date, timedelta

import numpy as np
import orjson

from sunvane.config import Config
from sunvane.core.arrays import Floats, floats, nullable
from sunvane.core.times import market_day
from sunvane.messages import VendorForecast
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.products.bids import quantile_level
from sunvane.products.combining.inputs import vendor_step
from sunvane.products.price_book import PriceBook

_ROWS = "settlement/vendor/"


class VendorBids:
    """A row `settlement/vendor/DAY/VENDOR` holds each step's bid, and the issue time behind it."""

    def __init__(self, config: Config, state: State) -> None:
        self._state, self._market = state, config.markets[state.key]
        self._site = config.subjects[state.key]
        self._step = self._market.step_of(self._site)

    def add(self, entry: VendorForecast) -> list[date]:
        """Returns the days that it came in time for.

        A point forecast is bid as it is, and quantiles at the level of `bidding = "quantile"`.
        """
        market, forecast, step = self._market, entry.forecast, self._step
        arrays, own_step = ForecastArrays.of(forecast), vendor_step(self._site, forecast)
        level = quantile_level(market, PriceBook(market, self._state), entry.known_at)
        power = np.clip(arrays.at(np.array([level])), 0, self._site.plausible_range[1])
        first, last = market.open_day(entry.known_at - 1), market.day_at(arrays.valid[-1] - 1)
        days = [first + timedelta(days=ahead) for ahead in range((last - first).days + 1)]
        for day in days:
            ends, row = market_day(day, market.timezone, step), f"{_ROWS}{day}/{forecast.model}"
            bid = averaged(arrays.valid, power, own_step, ends, step)[:, 0]
            known, issued = map(floats, self._state.get_json(row, [[], []]))
            if len(known) != len(ends):
                known, issued = np.full(len(ends), np.nan), np.zeros(len(ends))
            newer = np.isfinite(bid) & (forecast.issue_time >= issued)
            issued = np.where(newer, forecast.issue_time, issued).astype(int)
            self._state.put_json(row, [nullable(np.where(newer, bid, known)), issued.tolist()])
        return days

    def of(self, day: date, steps: int) -> dict[str, Floats]:
        """By vendor; NaN where it said nothing. Those from before a change of step are left out."""
        rows = self._state.scan(f"{_ROWS}{day}/")
        bids = {vendor: floats(orjson.loads(value)[0]) for vendor, value in rows}
        return {vendor: bid for vendor, bid in bids.items() if len(bid) == steps}

    def prune(self, before: date) -> None:
        self._state.delete_range(_ROWS, str(before))
