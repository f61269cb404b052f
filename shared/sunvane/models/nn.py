"""A network of four neurons, the best of several starts: Alessandrini et al. (2015), section 3.4."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import HORIZON, HOUR
from sunvane.models import features
from sunvane.models._solvers import network
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun

_SOLAR_INPUTS = ("ghi", "cloud_cover", "temp_air", "sun_elevation")
# The data that these were chosen on is not recorded.
_MAX_ROWS, _START_ITERATIONS, _FINAL_ITERATIONS = 12_000, 25, 10


class NeuralNetwork(RunModel):
    name = "nn"
    probabilistic = False
    hidden: int = Field(4, ge=1, le=50)
    starts: int = Field(5, ge=1, le=50)

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training)
        rows = table.usable_rows(_MAX_ROWS)
        raw = _inputs(table.names, table.x[rows], table.lead[rows], table.valid[rows])
        centre, spread = raw.mean(axis=0), np.maximum(raw.std(axis=0), 1e-6)
        x, y = (raw - centre) / spread, table.power[rows] / training.limit
        late = table.valid[rows] > features.validation_start(table.valid[rows])
        starts = (
            network.initial_tanh_weights(x.shape[1], self.hidden, s) for s in range(self.starts)
        )
        tried = [
            network.fit_least_squares(x[~late], y[~late], w, _START_ITERATIONS) for w in starts
        ]
        best = min(tried, key=lambda weights: network.ridge_loss(weights, x[late], y[late]))
        # The paper leaves the last days unused. A live model cannot spare its newest data.
        weights = network.fit_least_squares(x, y, best, _FINAL_ITERATIONS)
        return {**table.summary(), "network": weights, "centre": centre, "spread": spread}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        names, lead = learned["names"].tolist(), features.lead_hours(run, rows)
        # Fits stored by 0.1.0 lack the last columns, the time of day.
        raw = _inputs(names, x[rows], lead, run.valid[rows])[:, : len(learned["centre"])]
        z = (raw - learned["centre"]) / learned["spread"]
        share = network.predict_tanh(learned["network"], z)
        prediction = Prediction.point(share * float(learned["limit"]))
        prediction.fallback = features.partial_weather(missing[rows])
        return prediction


def _inputs(names: list[str], x: Floats, lead: Floats, valid: Ints) -> Floats:
    """The lead, the paper's inputs (without irradiance, all predictors), and the time of day.

    The paper's network tells morning from afternoon by the lead alone. Four neurons cannot learn
    three days' cycles from that, and it fails altogether with several runs a day.
    """
    columns = [np.minimum(lead, HORIZON // HOUR)]
    for name, column in zip(names, x.T, strict=True):
        if name.startswith("direction_") and "ghi" not in names:
            columns += [np.sin(np.radians(column)), np.cos(np.radians(column))]
        elif name in _SOLAR_INPUTS or "ghi" not in names:
            columns.append(column)
    return np.column_stack([*columns, features.daily_waves(valid)])
