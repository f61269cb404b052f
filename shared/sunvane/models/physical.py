"""Physics alone, so that a new site has a forecast on its first day."""

import numpy as np
from scipy.special import expit, logit, ndtri

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import HOUR
from sunvane.models import features, plant
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import at_levels

_DRAWS = (np.arange(49) + 1) / 50
_BRIGHTEST = 1.25  # times the clear sky


class Physical(RunModel):
    """The mean is the physical chain's answer. Quantiles carry usual weather errors through that chain."""

    name = "physical"
    needs_fit = averages_weather_errors = False

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        site, ends = context.site, run.valid[rows]
        columns = features.predictors(
            site, ends, {name: column[rows] for name, column in run.values.items()}
        )
        hours, z = np.maximum(ends - run.issue_time, 0) / HOUR, ndtri(_DRAWS)[:, None]
        mean = plant.share(site, ends, columns)
        if not np.isfinite(mean).any():
            return Prediction.blank(len(rows), len(context.levels))
        draws: Floats
        if (speed := plant.hub_speed(site, columns)) is not None and site.kind == "wind":
            # A site's exposure is unknown too, and that error grows with the speed.
            speeds = np.maximum(speed + z * np.hypot(1.6 + 0.012 * hours, 0.2 * speed), 0)
            draws = plant.wind_share(site, speeds, plant.air_density(site, columns))
        else:
            top = np.maximum(_BRIGHTEST * sun.clear_sky(site, ends), columns["ghi"] / 0.9) + 1
            clearness = logit(np.clip(columns["ghi"] / top, 1e-3, 0.9))
            draws = plant.solar_share(
                site, ends, top * expit(clearness + z * (0.9 + 0.004 * hours)), columns
            )
            draws = draws * (1 + 0.08 * z)  # losses, and how the capacity was counted
        quantiles = at_levels(np.sort(draws.T), _DRAWS, context.levels)
        return Prediction(site.capacity * mean, site.capacity * quantiles)
