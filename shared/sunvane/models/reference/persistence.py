"""The last reading: Madsen et al. (2005), equation 1."""

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.core.times import HOUR
from sunvane.messages import Fallback
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Model,
    Prediction,
)
from sunvane.models.history import TimeSeries

_STALE_AFTER = 2 * HOUR  # from this age, the last reading is labelled stale


def from_last_reading(
    context: ForecastContext, readings: TimeSeries, mean: Floats | float
) -> Prediction:
    prediction = Prediction.point(np.full(len(context.valid), mean))
    if len(readings) and context.now - readings.time[-1] >= _STALE_AFTER:
        prediction.fallback[:] = Fallback.STALE_READING
    return prediction


class Persistence(Model):
    name = "persistence"
    probabilistic = needs_fit = False

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        return from_last_reading(context, readings, readings.power[-1] if len(readings) else np.nan)
