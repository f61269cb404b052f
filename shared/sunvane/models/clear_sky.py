"""Solar models that work relative to a clear day."""

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Fallback
from sunvane.models import features, plant
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import fit_quantiles
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Model,
    Prediction,
    RunModel,
    TrainingContext,
)
from sunvane.models.history import WeatherRun

_MOST_ROWS = 15_000


def _clear_share(site: Site, ends: Ints) -> Floats:
    return plant.solar_share(site, ends, sun.clear_sky(site, ends), {})


class ClearSkyPersistence(Model):
    """The last day's clear-sky index, carried forward (Perez et al., 2013, section 3.3)."""

    name = "clear-sky-persistence"
    kinds = ("solar",)
    probabilistic = needs_fit = False

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        site, readings = context.site, context.history.readings.usable()
        daylight = readings.time[sun.scored_hours(site, readings.time)]
        if not len(daylight):
            return Prediction.blank(len(context.valid), 0)
        day = readings.between(daylight[-1] - DAY, daylight[-1])
        clear = _clear_share(site, np.concatenate([day.time, context.valid]))
        index = day.power.sum() / max(clear[: len(day)].sum(), 1e-3)
        found = Prediction.point(min(index, 2 * site.capacity) * clear[len(day) :])
        if context.now - daylight[-1] >= DAY:
            found.fallback[:] = Fallback.STALE_READING
        return found


class ClearSkyRegression(RunModel):
    """The solar winner in Sperati et al. (2015), section 4.3.

    Quantile regression gives clear-sky power and irradiance and the usual temperature. A linear
    regression explains power over clear-sky power, and a median regression on lead and forecast
    power corrects what is left.
    """

    name = "clear-sky-regression"
    kinds = ("solar",)
    probabilistic = False

    def fit(self, training: TrainingContext) -> Learned:
        site, table = training.site, features.samples(training, at_least=48)
        if "ghi" not in table.names:
            raise InsufficientHistoryError
        rows = features.thinned(np.flatnonzero(table.usable), _MOST_ROWS)
        y, valid = table.power[rows] / training.limit, table.valid[rows]
        columns = dict(zip(table.names, table.x[rows].T, strict=True))
        learned = {**table.summary(), "seasons": np.array(np.ptp(valid) > 330 * DAY)}
        sky, usual = _sky(learned, site, valid), columns.get("temp_air", 0 * y) / 30
        penalty = np.eye(sky.shape[1])
        learned["clear"] = np.column_stack(
            [
                fit_quantiles(sky, target, np.array([level]), None, penalty, 200)
                for target, level in ((y, 0.9), (columns["ghi"] / 1000, 0.9), (usual, 0.5))
            ]
        )
        design = _relative(learned, sky, columns)
        learned["ratio"] = np.linalg.solve(
            design.T @ design + 1e-3 * np.eye(design.shape[1]), design.T @ y
        )
        first = design @ learned["ratio"]
        learned |= {
            "knots": splines.knots_for(first, 6),
            "longest_lead": np.array(table.lead[rows].max()),
        }
        design = _correction(learned, sky, first, table.lead[rows])
        learned["correction"] = fit_quantiles(
            design, y - first, np.array([0.5]), None, 3 * np.eye(design.shape[1])
        )[:, 0]
        return learned

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        sky = _sky(learned, context.site, run.valid[rows])
        first = (
            _relative(learned, sky, dict(zip(learned["names"].tolist(), x[rows].T, strict=True)))
            @ learned["ratio"]
        )
        design = _correction(learned, sky, first, (run.valid[rows] - run.issue_time) / HOUR)
        found = Prediction.point((first + design @ learned["correction"]) * float(learned["limit"]))
        found.fallback = features.partial_weather(missing[rows])
        return found


def _sky(learned: Learned, site: Site, ends: Ints) -> Floats:
    """What a clear day's curves are made of. The season counts once a whole year has been seen."""
    elevation, azimuth = (np.radians(angle) for angle in sun.position(site, ends))
    height, east = np.maximum(np.sin(elevation), 0), np.sin(azimuth) * np.cos(elevation)
    clear = _clear_share(site, ends)
    columns = [np.ones(len(ends)), clear, clear**2, height, height**2, np.sqrt(height)]
    columns += [east * np.sqrt(height), east * clear, sun.clear_sky(site, ends) / 1000]
    if learned["seasons"]:
        year = 2 * np.pi * ends / (365.2422 * DAY)
        columns += [
            f(k * year) * size for f in (np.sin, np.cos) for k in (1, 2) for size in (1, height)
        ]
    return np.column_stack(columns)


def _relative(learned: Learned, sky: Floats, columns: dict[str, Floats]) -> Floats:
    """The regressors of the ratio, times clear-sky power, so that bright hours weigh most."""
    power, ghi, usual = (sky @ learned["clear"]).T
    index = np.clip(columns["ghi"] / 1000 / np.maximum(ghi, 0.03), 0, 1.3)
    regressors = [np.ones(len(sky)), index, index**2, index * sky[:, 3], sky[:, 3]]
    regressors += [columns["cloud_cover"]] if "cloud_cover" in columns else []
    regressors += [columns["temp_air"] / 30 - usual] if "temp_air" in columns else []
    return np.asarray(np.column_stack(regressors) * np.maximum(power, 0)[:, None])


def _correction(learned: Learned, sky: Floats, first: Floats, lead: Floats) -> Floats:
    ahead = np.minimum(lead / learned["longest_lead"], 1)
    clear = np.maximum(sky @ learned["clear"][:, 0], 0)
    return np.column_stack(
        [splines.basis(first, learned["knots"]), clear, first * ahead, first * ahead**2]
    )
