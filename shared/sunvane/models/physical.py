"""Physics alone, so that a new site has a forecast on its first day."""

import numpy as np
from scipy.special import expit, logit, ndtri

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.models import features, plant
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import at_levels

_DRAW_LEVELS = (np.arange(49) + 1) / 50
# Assumed standard deviations of errors. The data that they were chosen on is not recorded.
_SPEED_ERROR, _SPEED_ERROR_PER_HOUR = 1.6, 0.012  # m/s
_EXPOSURE_ERROR = 0.2  # as a share of the speed, since a site's exposure is unknown
_CLEARNESS_ERROR, _CLEARNESS_ERROR_PER_HOUR = 0.9, 0.004  # in the logit of clearness
_PV_ERROR = 0.08  # as a share of power: losses, and how the capacity was counted
_BRIGHTEST, _MAX_CLEARNESS = 1.25, 0.9  # clearness is irradiance over so many times the clear sky


class Physical(RunModel):
    """The mean is the plant model's output. Quantiles carry typical weather errors through that model."""

    name = "physical"
    needs_fit = averages_weather_errors = False

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        site, ends = context.site, run.valid[rows]
        columns = features.predictors(site, ends, {n: c[rows] for n, c in run.values.items()})
        hours, z = np.maximum(features.lead_hours(run, rows), 0), ndtri(_DRAW_LEVELS)[:, None]
        mean = plant.share(site, ends, columns)
        if not np.isfinite(mean).any():
            return Prediction.blank(len(rows), len(context.levels))
        draws: Floats
        if (speed := plant.hub_speed(site, columns)) is not None and site.kind == "wind":
            error = np.hypot(_SPEED_ERROR + _SPEED_ERROR_PER_HOUR * hours, _EXPOSURE_ERROR * speed)
            speeds = np.maximum(speed + z * error, 0)
            draws = plant.wind_share(site, speeds, plant.air_density(site, columns))
        else:
            ghi = columns["ghi"]
            top = np.maximum(_BRIGHTEST * sun.clear_sky(site, ends), ghi / _MAX_CLEARNESS) + 1
            clearness = logit(np.clip(ghi / top, 1e-3, _MAX_CLEARNESS))
            error = _CLEARNESS_ERROR + _CLEARNESS_ERROR_PER_HOUR * hours
            draws = plant.solar_share(site, ends, top * expit(clearness + z * error), columns)
            draws = draws * (1 + _PV_ERROR * z)
        quantiles = at_levels(np.sort(draws.T), _DRAW_LEVELS, context.levels)
        return Prediction(site.capacity * mean, site.capacity * quantiles)
