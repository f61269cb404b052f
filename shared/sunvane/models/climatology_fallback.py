"""What a site usually makes: the fallback for steps that a model leaves blank."""

import numpy as np

from sunvane.core import sun
from sunvane.core.times import DAY
from sunvane.models.base import ForecastContext, Learned, Prediction
from sunvane.models.reference.peen import same_time_of_day
from sunvane.models.spread import from_members

CLIMATE_LEVELS = np.linspace(0, 1, 101)
CLIMATE_SPAN = 7 * DAY  # of readings, at the least
_SOLAR_MEMBERS, _MIN_MEMBERS = 20, 5
# Assumed quantiles of a site that nothing is known of: on average, 59% of the clear sky for solar
# and a third of capacity for wind.
_SOLAR_PRIOR, _WIND_PRIOR = CLIMATE_LEVELS**0.7, CLIMATE_LEVELS**2


def climatology_fallback(learned: Learned, context: ForecastContext) -> Prediction:
    """The distribution of past readings. With too few, a prior, and the step is marked `guessed`."""
    site, valid, readings = context.site, context.valid, context.history.readings
    if site.kind == "solar":
        members = same_time_of_day(readings, valid, _SOLAR_MEMBERS)
        prior = site.capacity * sun.clear_sky(site, valid)[:, None] / 1000 * _SOLAR_PRIOR
    else:
        recent = readings.usable().power
        enough = len(recent) * site.step >= CLIMATE_SPAN
        climate = np.quantile(recent, CLIMATE_LEVELS) if enough else np.array([np.nan])
        members = np.tile(learned.get("climate", climate), (len(valid), 1))
        prior = np.tile(site.capacity * _WIND_PRIOR, (len(valid), 1))
    prediction = from_members(members, context.levels)
    prediction.guessed = np.isfinite(members).sum(axis=1) < _MIN_MEMBERS
    prediction.put(prediction.guessed, from_members(prior[prediction.guessed], context.levels))
    return prediction
