"""What a site usually makes: the fallback for steps that a model leaves blank."""

import numpy as np

from sunvane.core import sun
from sunvane.core.times import DAY
from sunvane.models.base import ForecastContext, Learned, Prediction
from sunvane.models.reference import from_members, same_time_of_day

CLIMATE_LEVELS = np.linspace(0, 1, 101)
CLIMATE_SPAN = 7 * DAY  # of readings, at the least
_FEWEST_MEMBERS = 5


def climatology_fallback(learned: Learned, context: ForecastContext) -> Prediction:
    """The best that can be said without weather. With too few readings it is a guess, and marked so."""
    site, valid, readings = context.site, context.valid, context.history.readings
    if site.kind == "solar":
        members = same_time_of_day(readings, valid, 20)
        prior = site.capacity * sun.clear_sky(site, valid)[:, None] / 1000 * CLIMATE_LEVELS**0.7
    else:
        recent = readings.usable().power
        enough = len(recent) * site.step >= CLIMATE_SPAN
        usual = np.quantile(recent, CLIMATE_LEVELS) if enough else np.array([np.nan])
        members = np.tile(learned.get("climate", usual), (len(valid), 1))
        # A third of capacity on average.
        prior = np.tile(site.capacity * CLIMATE_LEVELS**2, (len(valid), 1))
    prediction = from_members(members, context.levels)
    prediction.guessed = np.isfinite(members).sum(axis=1) < _FEWEST_MEMBERS
    prediction.put(prediction.guessed, from_members(prior[prediction.guessed], context.levels))
    return prediction
