"""a P(t) + (1 − a) mean, with a the correlation of P(t) and P(t + k): Madsen et al. (2005), equation 4."""

import numpy as np

from sunvane.core.times import DAY, HORIZON
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Prediction,
    TrainingContext,
)
from sunvane.models.reference.climatology import Climatology
from sunvane.models.reference.persistence import from_last_reading

_MIN_PAIRS = 10  # for a correlation


class NewReference(Climatology):
    name = "new-reference"

    def fit(self, training: TrainingContext) -> Learned:
        learned = super().fit(training)
        readings, step = training.history.readings, training.site.step
        series = readings.at(np.arange(readings.time[0], readings.time[-1] + 1, step))
        # A day more than the horizon, because k counts from the last reading, which may be old.
        correlation = np.zeros((HORIZON + DAY) // step + 1)
        correlation[0] = 1
        for k in range(1, min(len(correlation), len(series))):
            both = np.isfinite(series[:-k] + series[k:])
            early, late = series[:-k][both], series[k:][both]
            if len(early) >= _MIN_PAIRS and np.ptp(early) > 0 and np.ptp(late) > 0:
                correlation[k] = np.corrcoef(early, late)[0, 1]
        return {**learned, "correlation": correlation}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        if not len(readings):
            return from_last_reading(context, readings, np.nan)
        k = (context.valid - readings.time[-1]) / context.site.step
        a = np.interp(k, np.arange(len(learned["correlation"])), learned["correlation"], right=0)
        mean = a * readings.power[-1] + (1 - a) * learned["mean"]
        return from_last_reading(context, readings, mean)
