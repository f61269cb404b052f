"""What a site that pools does with its inbox, live and in backtests."""

from collections.abc import Mapping

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Ints, floats, ints, nullable
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.vendors import POOL_MEMORY
from sunvane.messages import Forecast, Tick
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.products.combining.delivery import delivered_by_site, upper_bound
from sunvane.products.combining.pool import Pool
from sunvane.products.warnings.ramps import ramps

_READINGS = "pool/readings/"


class SitePool(Pool):
    """A pool with the site's readings at whole hours, which it keeps longer than a model does."""

    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        self._readings: list[TimeSeries] = context.cached(_READINGS, self._restore)

    def _restore(self) -> list[TimeSeries]:
        days = [self._context.get_json(_READINGS + day) for day, _ in self._context.scan(_READINGS)]
        time, power = ([value for day in days for value in day[column]] for column in (0, 1))
        return [TimeSeries(ints(time), floats(power))]

    def add_readings(self, batch: ReadingBatch, keep_flagged: bool = False) -> None:
        time, power = batch.time, batch.usable_power(keep_flagged)
        if (hourly := time % HOUR == 0).any():
            merged = self._readings[0].updated(time[hourly], power[hourly])
            oldest = (int(merged.time[-1]) - POOL_MEMORY) // DAY * DAY
            self._readings[0] = merged.between(oldest - 1, int(merged.time[-1]))
            self._save_days(time[hourly & (time >= oldest)])
            if merged.time[0] < oldest:
                self._context.delete_range(_READINGS, stamp(oldest))

    def _save_days(self, times: Ints) -> None:
        for day in np.unique(times - times % DAY).tolist():
            part = self._readings[0].between(day - 1, day + DAY - 1)
            self._context.put_json(
                _READINGS + stamp(day), [part.time.tolist(), nullable(part.power)]
            )

    def on_tick(self, tick: Tick, own: Mapping[str, Forecast]) -> dict[str, Forecast]:
        """`own` has the forecasts for this tick. The first has the warnings that weather gives."""
        site, now, main = self._site, tick.available_at, next(iter(own.values()))
        if tick.rewound:
            self.rewind(now, list(own))
            self._readings[0] = self._readings[0].between(0, now)
            self._context.delete_from(_READINGS, stamp(now - now % DAY))
            self._save_days(ints([now]))
        issued = self.issue(own, self._readings[0], upper_bound(site, main), tick.official)
        for name, forecast in issued.items():
            warnings = []
            if name == tick.official:
                warnings = [warning for warning in main.warnings if warning.name != "ramp"]
                warnings = sorted([*warnings, *ramps(site, forecast)], key=lambda w: w.start)
            forecast = forecast.model_copy(update={"warnings": warnings})
            issued[name] = delivered_by_site(site, forecast, main, tick.limits)
        return issued
