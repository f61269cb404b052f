"""The inputs of a pool in one form: on the site's steps, in shares of capacity, at 99 levels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Forecast
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.scores.quantile import at_levels

LEVELS = np.arange(1, 100) / 100
MEDIAN = 49  # its column
_LONGEST_STEP = 6 * HOUR  # values that are further apart are single steps with gaps between them


class InputForecast(NamedTuple):
    """What one model or vendor says of some steps. All is NaN where it says nothing."""

    valid: Ints
    issue: Floats  # of the forecast that each step is from
    mean: Floats
    quantiles: Floats  # step × level; NaN for a point forecast

    @property
    def centre(self) -> Floats:
        """The median, or a point forecast's value."""
        return np.where(np.isnan(self.quantiles[:, MEDIAN]), self.mean, self.quantiles[:, MEDIAN])

    @property
    def day_mean(self) -> Floats:
        """The mean over the 24 hours around each step, or over the nearest 24 that are covered."""
        means, covered = np.full(len(self.valid), np.nan), np.isfinite(self.mean)
        if len(valid := self.valid[covered]):
            start = np.maximum(np.minimum(valid - DAY // 2, valid[-1] - DAY), valid[0] - 1)
            first, last = np.searchsorted(valid, [start, start + DAY], "right")
            sums = np.append(0, self.centre[covered].cumsum())
            means[covered] = np.maximum(sums[last] - sums[first], 0) / (last - first)
        return means


def _at_all_levels(arrays: ForecastArrays) -> Floats:
    """Linear in normal scores, which also extends the tails beyond the given levels."""
    if len(arrays.levels) < 2:
        return np.full((len(arrays.valid), len(LEVELS)), np.nan)
    given, wanted = ndtri(arrays.levels), ndtri(LEVELS)
    left = np.clip(np.searchsorted(given, wanted) - 1, 0, len(given) - 2)
    below, above = arrays.quantiles[:, left], arrays.quantiles[:, left + 1]
    return np.asarray(below + (above - below) * (wanted - given[left]) / np.diff(given)[left])


def own_input(site: Site, forecast: Forecast, valid: Ints) -> InputForecast:
    """One of Sunvane's own forecasts, which is on the site's steps already."""
    arrays = ForecastArrays.of(forecast)
    table = np.full((len(arrays.valid) + 1, 1 + len(LEVELS)), np.nan)
    table[:-1, 0] = arrays.mean
    if len(arrays.levels):
        table[:-1, 1:] = at_levels(arrays.quantiles, arrays.levels, LEVELS)
    rows = np.where(np.isin(valid, arrays.valid), np.searchsorted(arrays.valid, valid), -1)
    table = table[rows] / site.capacity
    issue = np.where(rows < 0, np.nan, forecast.issue_time)
    return InputForecast(valid, issue, table[:, 0], table[:, 1:])


def vendor_step(site: Site, forecast: Forecast) -> int:
    """The spacing of its valid times."""
    spacing = int(np.gcd.reduce(np.diff(forecast.valid_time), initial=0))
    return spacing if 0 < spacing <= _LONGEST_STEP else site.step


def standing_forecast(site: Site, forecasts: Iterable[Forecast], valid: Ints) -> InputForecast:
    """A vendor's newest value for each step."""
    issue, table = np.full(len(valid), np.nan), np.full((len(valid), 1 + len(LEVELS)), np.nan)
    for forecast in sorted(forecasts, key=lambda forecast: -forecast.issue_time):
        step = vendor_step(site, forecast)
        within = (valid > forecast.valid_time[0] - step) & (valid <= forecast.valid_time[-1])
        if len(rows := np.flatnonzero(within & np.isnan(issue))):
            arrays = ForecastArrays.of(forecast)
            values = np.column_stack([arrays.mean, _at_all_levels(arrays)])
            table[rows] = averaged(arrays.valid, values, step, valid[rows], site.step)
            issue[np.isfinite(table[:, 0]) & np.isnan(issue)] = forecast.issue_time
    # A value that no plant could make is limited, so that it cannot swamp a pool at a small weight.
    table = np.clip(table, 0, site.plausible_range[1]) / site.capacity
    return InputForecast(valid, issue, table[:, 0], np.sort(table[:, 1:]))
