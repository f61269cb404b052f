"""The last day's clear-sky index, carried forward: Perez et al. (2013), section 3.3."""

import numpy as np

from sunvane.core import sun
from sunvane.core.times import DAY
from sunvane.messages import Fallback
from sunvane.models import plant
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Model,
    Prediction,
)

_MAX_INDEX = 2  # a bound on the clear-sky index, which a sliver of daylight could inflate


class ClearSkyPersistence(Model):
    name = "clear-sky-persistence"
    kinds = ("solar",)
    probabilistic = needs_fit = False

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        site, readings = context.site, context.history.readings.usable()
        daylight = readings.time[sun.scored_hours(site, readings.time)]
        if not len(daylight):
            return Prediction.blank(len(context.valid), 0)
        day = readings.between(daylight[-1] - DAY, daylight[-1])
        clear = plant.clear_sky_share(site, np.concatenate([day.time, context.valid]))
        index = day.power.sum() / max(clear[: len(day)].sum(), 1e-3)
        prediction = Prediction.point(min(index, _MAX_INDEX * site.capacity) * clear[len(day) :])
        if context.now - daylight[-1] >= DAY:
            prediction.fallback[:] = Fallback.STALE_READING
        return prediction
