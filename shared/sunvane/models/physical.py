"""Physics alone, so that a new site has a forecast on its first day."""

import numpy as np
from scipy.special import expit, logit, ndtri

from sunvane.core import sun
from sunvane.core.arrays import Columns, Floats, Ints
from sunvane.core.site import Site
from sunvane.models import ensembles, features, plant, spread
from sunvane.models.base import ForecastContext, Learned, Prediction
from sunvane.models.ensembles import EnsembleModel
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import at_levels

_DRAW_LEVELS = (np.arange(49) + 1) / 50
# Assumed standard deviations of errors. The data that they were chosen on is not recorded.
# Of the weather, at lead 0 and added for each hour: in m/s, and in the logit of clearness.
_WEATHER_ERROR = {"wind": (1.6, 0.012), "solar": (0.9, 0.004)}
_EXPOSURE_ERROR = 0.2  # as a share of the speed, since a site's exposure is unknown
_PV_ERROR = 0.08  # as a share of power: losses, and how the capacity was counted
_BRIGHTEST, _MAX_CLEARNESS = 1.25, 0.9  # clearness is irradiance over so many times the clear sky


class Physical(EnsembleModel):
    """The mean is the plant model's output. Quantiles carry typical weather errors through that model.

    At steps with ensemble members, each goes through the model with the error that remains.
    """

    name = "physical"
    needs_fit = averages_weather_errors = False

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        site, ends = context.site, run.valid[rows]
        columns = features.predictors(site, ends, {n: c[rows] for n, c in run.values.items()})
        mean = plant.share(site, ends, columns)
        if not np.isfinite(mean).any():
            return Prediction.blank(len(rows), len(context.levels))
        at_start, per_hour = _WEATHER_ERROR[site.kind]
        error = at_start + per_hour * np.maximum(features.lead_hours(run, rows), 0)
        draws = _draws(site, ends, columns, plant.driver(site, run)[rows], error)
        quantiles = at_levels(np.sort(draws.T), _DRAW_LEVELS, context.levels)

        members = ensembles.members(site, run)[:, rows]
        if (known := np.isfinite(members).all(axis=0)).any():
            members, ends = members[:, known], ends[known]
            columns = {name: column[known] for name, column in columns.items()}
            mean[known] = _share(site, ends, columns, members).mean(axis=0)
            remaining = ensembles.REMAINING_ERROR * at_start
            draws = _draws(site, ends, columns, members[:, None], remaining)
            quantiles[known] = spread.quantiles_of(draws.T, context.levels)
        return Prediction(site.capacity * mean, site.capacity * quantiles)


def _share(site: Site, ends: Ints, columns: Columns, driver: Floats) -> Floats:
    """Power as a share of capacity, at these hub speeds or irradiances."""
    if site.kind == "wind":
        return plant.wind_share(site, driver, plant.air_density(site, columns))
    return plant.solar_share(site, ends, driver, columns)


def _draws(
    site: Site, ends: Ints, columns: Columns, driver: Floats, error: Floats | float
) -> Floats:
    """`_share` at each of `_DRAW_LEVELS` of the errors, as draw × step."""
    z = ndtri(_DRAW_LEVELS)[:, None]
    if site.kind == "wind":
        speeds = np.maximum(driver + z * np.hypot(error, _EXPOSURE_ERROR * driver), 0)
        return _share(site, ends, columns, speeds)
    top = np.maximum(_BRIGHTEST * sun.clear_sky(site, ends), driver / _MAX_CLEARNESS) + 1
    clearness = logit(np.clip(driver / top, 1e-3, _MAX_CLEARNESS))
    shares = _share(site, ends, columns, top * expit(clearness + z * error))
    return np.asarray(shares * (1 + _PV_ERROR * z))
