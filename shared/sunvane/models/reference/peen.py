"""The last readings at the same time of day: Alessandrini et al. (2015), section 3.3."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Model,
    Prediction,
)
from sunvane.models.history import TimeSeries
from sunvane.models.spread import from_members


class PersistenceEnsemble(Model):
    name = "peen"
    needs_fit = False
    members: int = Field(20, ge=1, le=35)

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        members = same_time_of_day(context.history.readings, context.valid, self.members)
        return from_members(members, context.levels)


def same_time_of_day(readings: TimeSeries, valid: Ints, count: int) -> Floats:
    """For each valid time, the last `count` readings at its time of day, padded with NaN."""
    if not len(readings):
        return np.full((len(valid), 1), np.nan)
    first, last = readings.time[0], readings.time[-1]
    newest = last - (last - valid) % DAY
    members = readings.at(newest[:, None] - DAY * np.arange((last - first) // DAY + 1))
    members[np.isfinite(members).cumsum(axis=1) > count] = np.nan
    return members
