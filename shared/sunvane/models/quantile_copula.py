"""The quantile-copula estimator of Bessa et al. (2012), a winner in Sperati, 4.4.

The density of power given x is f(y) c(F(y), F(x)). With a kernel estimate of the copula density c,
that is the past readings, each weighted by how near its x is in rank and spread by a kernel in F(y).
"""

import numpy as np
from pydantic import Field
from scipy.special import betainc

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.models import features
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun

_GRID = np.linspace(0, 1, 101)
_MIDDLES = (_GRID[1:] + _GRID[:-1]) / 2
# The data that these were chosen on is not recorded.
_MAX_ROWS = 12_000
_POWER_BANDWIDTH, _LEAD_BANDWIDTH = 0.004, 0.6  # of beta kernels
_DIRECTION_KAPPA, _HOUR_KAPPA = 4.0, 0.7  # of von Mises kernels
_REFERENCE_ROWS, _BANDWIDTH_EXPONENT = 10_000, 0.4  # with fewer rows, kernels widen by this power

_POWER_KERNELS = betainc(
    _MIDDLES[:, None] / _POWER_BANDWIDTH + 1, (1 - _MIDDLES[:, None]) / _POWER_BANDWIDTH + 1, _GRID
)


class QuantileCopula(RunModel):
    name = "quantile-copula"
    kinds = ("wind",)
    bandwidth: float = Field(0.006, gt=0, le=1)  # of the beta kernel on speed, for 10,000 readings

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training)
        rows = table.usable_rows(_MAX_ROWS)
        rows = rows[np.argsort(table.power[rows], kind="stable")]
        speed, _ = features.speed_and_direction(training.site, table.names, table.x[rows])
        learned = {
            **table.summary(),
            "speeds": np.quantile(speed, _GRID),
            "leads": np.quantile(table.lead[rows], _GRID),
            "powers": np.quantile(table.power[rows], _GRID),
        }
        x, lead, valid = table.x[rows], table.lead[rows], table.valid[rows]
        ranks, angles = _inputs(learned, training.site, x, lead, valid)
        # The logarithm of every kernel is linear in these, so a forecast is one matrix product.
        past = np.column_stack([np.log(ranks), np.log1p(-ranks), np.cos(angles), np.sin(angles)])
        return {**learned, "past": past.astype(np.float32)}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        lead, past = features.lead_hours(run, rows), learned["past"]
        ranks, angles = _inputs(learned, context.site, x[rows], lead, run.valid[rows])
        widening = (_REFERENCE_ROWS / len(past)) ** _BANDWIDTH_EXPONENT
        bandwidths = widening * np.array([self.bandwidth, _LEAD_BANDWIDTH])
        kappas = np.array([_DIRECTION_KAPPA, _HOUR_KAPPA]) / widening
        # Chen's (1999) beta kernels on the ranks, and von Mises kernels on the angles.
        beta = [ranks / bandwidths, (1 - ranks) / bandwidths]
        von_mises = [kappas * np.cos(angles), kappas * np.sin(angles)]
        logs = np.column_stack(beta + von_mises).astype(np.float32) @ past.T
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        edges = (_GRID[:-1] * len(past)).astype(int)
        mass = np.add.reduceat(weights, edges, axis=1) * (np.diff(edges, append=len(past)) > 0)
        cumulative = (mass / mass.sum(axis=1, keepdims=True)) @ _POWER_KERNELS
        levels = np.concatenate([context.levels, _MIDDLES])
        power_ranks = [np.interp(levels, row, _GRID) for row in cumulative]
        power = np.interp(power_ranks, _GRID, learned["powers"])
        quantiles, draws = np.hsplit(power, [len(context.levels)])
        return Prediction(draws.mean(axis=1), quantiles, features.partial_weather(missing[rows]))


def _inputs(
    learned: Learned, site: Site, x: Floats, lead: Floats, valid: Ints
) -> tuple[Floats, Floats]:
    """The ranks of speed and lead, and the angles of direction and time of day."""
    speed, direction = features.speed_and_direction(site, learned["names"].tolist(), x)
    ranks = np.column_stack(
        [np.interp(speed, learned["speeds"], _GRID), np.interp(lead, learned["leads"], _GRID)]
    )
    angles = np.column_stack([np.radians(direction), features.day_angle(valid)])
    return np.clip(ranks, 1e-3, 1 - 1e-3), angles
