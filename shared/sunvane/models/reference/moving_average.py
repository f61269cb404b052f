"""The mean of the readings in a window that ends at the last one: Madsen et al. (2005), equation 2."""

import numpy as np
from pydantic import Field

from sunvane.core.times import DAY, Duration
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Model,
    Prediction,
)
from sunvane.models.reference.persistence import from_last_reading


class MovingAverage(Model):
    name = "moving-average"
    probabilistic = needs_fit = False
    window: Duration = Field(DAY, gt=0, le=30 * DAY)

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        recent = readings.power[readings.time > readings.time.max(initial=0) - self.window]
        return from_last_reading(context, readings, recent.mean() if len(recent) else np.nan)
