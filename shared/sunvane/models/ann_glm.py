"""A perceptron and a binomial GLM, averaged: the wind winner in Sperati et al. (2015), section 4.1."""

import numpy as np
from pydantic import Field
from scipy.special import expit

from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.times import HOUR
from sunvane.models import error_spread, features
from sunvane.models._solvers import network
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
_FOLDS, _MAX_ROWS, _MIN_FIT_ROWS = 3, 30_000, 12
_ITERATIONS, _FOLD_ITERATIONS = 40, 20
_STOPPED, _EXPECTED_RUNNING = (
    0.005,
    0.4,
)  # shares of the limit: a reading, and the median at its speed
_STUCK_FOR, _STUCK_READINGS, _STUCK_RANGE = 6 * HOUR, 4, (0.02, 0.9)


class AnnGlm(RunModel):
    name = "ann-glm"
    kinds = ("wind",)
    hidden: int = Field(8, ge=1, le=50)

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training)
        rows = table.usable_rows(_MAX_ROWS)
        valid, y = table.valid[rows], table.power[rows] / training.limit
        raw = _inputs(table.names, table.x[rows], valid)
        centre, spread = raw.mean(axis=0), np.maximum(raw.std(axis=0), 1e-6)
        x = (raw - centre) / spread
        speed = table.column(features.main_driver(training.site, table.names))[rows]
        clean = plausible(valid, speed, y)

        # Errors are taken on every reading, so that the quantiles also cover outages.
        fold, out_of_fold = features.week_folds(valid, _FOLDS), np.empty(len(y))
        for k in np.unique(fold):
            train = clean & (fold != k)
            fold_fit = self._fit_both(x[train], y[train], _FOLD_ITERATIONS)
            out_of_fold[fold == k] = _average(fold_fit, x[fold == k])
        return {
            **table.summary(),
            **self._fit_both(x[clean], y[clean], _ITERATIONS),
            **error_spread.fit(out_of_fold, table.lead[rows], y),
            "centre": centre,
            "spread": spread,
        }

    def _fit_both(self, x: Floats, y: Floats, iterations: int) -> Learned:
        if len(y) < _MIN_FIT_ROWS:
            raise InsufficientHistoryError
        start = network.initial_tanh_weights(x.shape[1], self.hidden, seed=0)
        return {"network": network.fit_least_squares(x, y, start, iterations), "glm": fit_glm(x, y)}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        raw = _inputs(learned["names"].tolist(), x[rows], run.valid[rows])
        mean = _average(learned, (raw - learned["centre"]) / learned["spread"])
        lead = features.lead_hours(run, rows)
        quantiles = error_spread.quantiles(learned, mean, lead, context.levels)
        limit = float(learned["limit"])
        return Prediction(mean * limit, quantiles * limit, features.partial_weather(missing[rows]))


def _inputs(names: list[str], x: Floats, valid: Ints) -> Floats:
    """Weather and time of day, with every angle as its sine and cosine."""
    angle = np.array([features.is_angle(name) for name in names])
    radians = np.column_stack([np.radians(x[:, angle]), features.day_angle(valid)])
    return np.column_stack([x[:, ~angle], np.sin(radians), np.cos(radians)])


def _average(learned: Learned, x: Floats) -> Floats:
    perceptron = np.clip(network.predict_tanh(learned["network"], x), 0, 1)
    return np.asarray((perceptron + expit(x @ learned["glm"][1:] + learned["glm"][0])) / 2)


def fit_glm(x: Floats, y: Floats) -> Floats:
    """Intercept and slopes of a binomial GLM with a logit link, for shares y between 0 and 1."""
    from sklearn.linear_model import LogisticRegression  # slow to import, and only fits need it

    # A share is a success of weight y and a failure of weight 1 − y. The bounds and the slight
    # ridge keep the fit finite when every reading is zero.
    share = np.clip(y, 1e-6, 1 - 1e-6)
    fitted = LogisticRegression(C=100, solver="newton-cholesky", tol=1e-6).fit(
        np.vstack([x, x]), np.repeat([1, 0], len(y)), np.concatenate([share, 1 - share])
    )
    return np.concatenate([fitted.intercept_, fitted.coef_[0]])


def plausible(valid: Ints, speed: Floats, power: Floats) -> Mask:
    """False for readings that weather cannot explain: a still farm in strong wind, or a stuck meter."""
    order = np.argsort(speed, kind="stable")
    typical = np.empty(len(power))
    for group in np.array_split(order, max(1, min(20, len(order) // 20))):
        typical[group] = np.median(power[group])
    stopped = (power < _STOPPED) & (typical > _EXPECTED_RUNNING)

    times, first, row_time = np.unique(valid, return_index=True, return_inverse=True)
    starts = np.flatnonzero(np.diff(power[first], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(times))
    lasted = times[starts + lengths - 1] - times[starts]
    constant = np.repeat((lasted >= _STUCK_FOR) & (lengths >= _STUCK_READINGS), lengths)[row_time]
    stuck = constant & (power > _STUCK_RANGE[0]) & (power < _STUCK_RANGE[1])
    return np.asarray(~(stopped | stuck))
