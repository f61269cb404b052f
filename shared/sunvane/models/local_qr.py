"""Local quantile regression on wind speed and direction: Bremnes (2004), a winner in Sperati, 4.4."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Floats, Ints
from sunvane.models import features
from sunvane.models._solvers.linear_quantiles import LEVELS, distribution, fit_quantiles
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun

# The data that these were chosen on is not recorded.
_SECTORS = 8
_SPEEDS = np.array([0, 0.05, 0.15, 0.3, 0.45, 0.6, 0.72, 0.84, 0.92, 0.98, 1])  # as quantiles
_MAX_ROWS, _MIN_LOCAL_ROWS, _ITERATIONS = 20_000, 40, 40
_DEGREES_PER_STD = 90  # a turn that counts as much as one standard deviation of speed
_SLOPE_PENALTY = np.diag([0, 1.0, 1.0])


class LocalQuantileRegression(RunModel):
    """Local linear fits on a grid of speeds and directions, interpolated between, as loess does."""

    name = "local-qr"
    kinds = ("wind",)
    span: float = Field(0.08, gt=0, le=1)  # the share of the data that each fit sees

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training)
        rows = table.usable_rows(_MAX_ROWS)
        speed, direction = features.speed_and_direction(training.site, table.names, table.x[rows])
        y, nodes = table.power[rows] / training.limit, np.unique(np.quantile(speed, _SPEEDS))
        count = min(max(round(self.span * len(y)), _MIN_LOCAL_ROWS), len(y))
        surface = np.empty((len(nodes), _SECTORS, len(LEVELS)))
        for i, sector in np.ndindex(*surface.shape[:2]):
            turn = (direction - sector * 360 / _SECTORS + 180) % 360 - 180
            offsets = np.column_stack([(speed - nodes[i]) / speed.std(), turn / _DEGREES_PER_STD])
            distance = np.hypot(*offsets.T)
            near = np.argpartition(distance, count - 1)[:count]
            tricube = (1 - (distance[near] / (1.001 * distance[near].max() + 1e-9)) ** 3) ** 3
            design = np.column_stack([np.ones(count), offsets[near]])
            local = fit_quantiles(design, y[near], LEVELS, tricube, _SLOPE_PENALTY, _ITERATIONS)
            surface[i, sector] = local[0]
        return {**table.summary(), "nodes": nodes, "surface": surface * training.limit}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        names, nodes = learned["names"].tolist(), np.arange(len(learned["nodes"]))
        speed, direction = features.speed_and_direction(context.site, names, x[rows])
        by_speed = _linear_weights(np.interp(speed, learned["nodes"], nodes)[:, None] - nodes)
        sectors = direction[:, None] * _SECTORS / 360 - np.arange(_SECTORS)
        by_direction = _linear_weights((sectors + _SECTORS / 2) % _SECTORS - _SECTORS / 2)
        raw = np.einsum("ri,rj,ijl->rl", by_speed, by_direction, learned["surface"])
        mean, quantiles = distribution(raw, float(learned["limit"]), context.levels)
        return Prediction(mean, quantiles, features.partial_weather(missing[rows]))


def _linear_weights(offsets: Floats) -> Floats:
    return np.asarray(np.maximum(1 - np.abs(offsets), 0))
