"""What is expected to be delivered in each step of a market day: the forecast, after overrides."""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Columns, Floats, Ints, Mask, floats, ints
from sunvane.messages import Forecast, Position
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.products.overrides import Effect


class ExpectedDelivery(NamedTuple):
    """Power is NaN where no forecast has reached."""

    forecast: Floats  # the delivered mean, without overrides
    mean: Floats
    quantiles: Columns
    fallback: list[str | None]
    guessed: Mask  # it rests on neither data nor an override
    partial: Mask  # it had begun before the forecast's first step, and has no override

    @classmethod
    def of(
        cls, forecast: Forecast, ends: Ints, step: int, effect: Effect, most: Floats
    ) -> "ExpectedDelivery":
        curve, given = ForecastArrays.of(forecast, delivered=True), ~np.isnan(effect.power)
        table = averaged(curve.valid, curve.table, forecast.step_seconds, ends, step)
        upper = np.fmax(most, table.max(axis=1))[:, None]
        shifted = np.clip(table + effect.shift(table[:, 0])[:, None], 0, upper)
        begins = forecast.valid_time[0] - forecast.step_seconds
        first, last = np.searchsorted(ints(forecast.valid_time), [ends - step + 1, ends])
        spans = list(map(slice, first, last + (ends > begins)))
        return cls(
            forecast=table[:, 0],
            mean=np.where(given, effect.power, shifted[:, 0]),
            quantiles=dict(zip(sorted(forecast.quantiles), shifted[:, 1:].T, strict=True)),
            fallback=[next(filter(None, forecast.fallback[span]), None) for span in spans],
            guessed=np.array([any((forecast.guessed or [])[span]) for span in spans]) & ~given,
            partial=(ends - step < begins) & ~given,
        )

    def continuing(self, last: Position, now: int) -> "ExpectedDelivery":
        """Steps that are over, or that the forecast covers only in part, stay as last expected."""
        expected, sold = floats(last.expected), floats(last.sold)
        kept = (ints(last.valid_time) <= now) | (self.partial & ~np.isnan(expected))
        earlier = {name: floats(column) + sold for name, column in last.quantiles.items()}
        labels = zip(kept, last.fallback, self.fallback, strict=True)
        return self._replace(
            forecast=np.where(kept, floats(last.forecast), self.forecast),
            mean=np.where(kept, expected, self.mean),
            quantiles={
                name: np.where(kept, earlier.get(name, np.nan), column)
                for name, column in self.quantiles.items()
            },
            fallback=[old if keep else new for keep, old, new in labels],
        )
