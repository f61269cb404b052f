"""The solar winner in Sperati et al. (2015), section 4.3."""

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.models import features, plant
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import fit_quantiles
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Prediction,
    RunModel,
    TrainingContext,
)
from sunvane.models.history import WeatherRun

# The data that these were chosen on is not recorded.
_MAX_ROWS, _ITERATIONS, _DEGREES_OF_FREEDOM = 15_000, 200, 6
_CLEAR_LEVEL = 0.9  # the quantile of power and irradiance that counts as a clear sky
_RATIO_RIDGE, _CORRECTION_RIDGE = 1e-3, 3
_MIN_CLEAR_GHI, _MAX_INDEX = 0.03, 1.3  # kW/m², and a clear-sky index
_TEMPERATURE_SCALE = 30  # °C


class ClearSkyRegression(RunModel):
    """Quantile regression gives clear-sky power and irradiance, and the typical temperature.

    A linear regression explains power over clear-sky power, and a median regression on lead and
    forecast power corrects what is left.
    """

    name = "clear-sky-regression"
    kinds = ("solar",)
    probabilistic = False

    def fit(self, training: TrainingContext) -> Learned:
        site, table = training.site, features.samples(training)
        if "ghi" not in table.names:
            raise InsufficientHistoryError
        rows = table.usable_rows(_MAX_ROWS)
        y, valid = table.power[rows] / training.limit, table.valid[rows]
        columns = dict(zip(table.names, table.x[rows].T, strict=True))
        learned = {**table.summary(), "seasons": features.spans_a_year(valid)}
        sky, temperature = (
            _sky_design(learned, site, valid),
            columns.get("temp_air", 0 * y) / _TEMPERATURE_SCALE,
        )
        penalty = np.eye(sky.shape[1])
        targets = (y, _CLEAR_LEVEL), (columns["ghi"] / 1000, _CLEAR_LEVEL), (temperature, 0.5)
        learned["clear"] = np.column_stack(
            [fit_quantiles(sky, t, np.array([q]), None, penalty, _ITERATIONS) for t, q in targets]
        )
        design = _ratio_design(learned, sky, columns)
        gram = design.T @ design + _RATIO_RIDGE * np.eye(design.shape[1])
        learned["ratio"] = np.linalg.solve(gram, design.T @ y)
        power = design @ learned["ratio"]
        learned["knots"] = splines.knots_for(power, _DEGREES_OF_FREEDOM)
        learned["longest_lead"] = np.array(table.lead[rows].max())
        design = _correction_design(learned, sky, power, table.lead[rows])
        penalty = _CORRECTION_RIDGE * np.eye(design.shape[1])
        correction = fit_quantiles(design, y - power, np.array([0.5]), None, penalty)
        return learned | {"correction": correction[:, 0]}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        sky = _sky_design(learned, context.site, run.valid[rows])
        columns = dict(zip(learned["names"].tolist(), x[rows].T, strict=True))
        power = _ratio_design(learned, sky, columns) @ learned["ratio"]
        design = _correction_design(learned, sky, power, features.lead_hours(run, rows))
        share = power + design @ learned["correction"]
        prediction = Prediction.point(share * float(learned["limit"]))
        prediction.fallback = features.partial_weather(missing[rows])
        return prediction


def _sky_design(learned: Learned, site: Site, ends: Ints) -> Floats:
    """The regressors of a clear day's curves. The season counts once a whole year has been seen."""
    elevation, azimuth = (np.radians(angle) for angle in sun.position(site, ends))
    height, east = np.maximum(np.sin(elevation), 0), np.sin(azimuth) * np.cos(elevation)
    clear = plant.clear_sky_share(site, ends)
    columns = [np.ones(len(ends)), clear, clear**2, height, height**2, np.sqrt(height)]
    columns += [east * np.sqrt(height), east * clear, sun.clear_sky(site, ends) / 1000]
    if learned["seasons"]:
        year = 2 * np.pi * ends / plant.YEAR
        harmonics = [wave(k * year) for wave in (np.sin, np.cos) for k in (1, 2)]
        columns += [harmonic * size for harmonic in harmonics for size in (1, height)]
    return np.column_stack(columns)


def _ratio_design(learned: Learned, sky: Floats, columns: dict[str, Floats]) -> Floats:
    """The regressors of the ratio, times clear-sky power, so that bright hours weigh most."""
    power, ghi, temperature = (sky @ learned["clear"]).T
    index = np.clip(columns["ghi"] / 1000 / np.maximum(ghi, _MIN_CLEAR_GHI), 0, _MAX_INDEX)
    regressors = [np.ones(len(sky)), index, index**2, index * sky[:, 3], sky[:, 3]]
    regressors += [columns["cloud_cover"]] if "cloud_cover" in columns else []
    regressors += (
        [columns["temp_air"] / _TEMPERATURE_SCALE - temperature] if "temp_air" in columns else []
    )
    return np.asarray(np.column_stack(regressors) * np.maximum(power, 0)[:, None])


def _correction_design(learned: Learned, sky: Floats, power: Floats, lead: Floats) -> Floats:
    ahead = np.minimum(lead / learned["longest_lead"], 1)
    clear = np.maximum(sky @ learned["clear"][:, 0], 0)
    curve = splines.basis(power, learned["knots"])
    return np.column_stack([curve, clear, power * ahead, power * ahead**2])
