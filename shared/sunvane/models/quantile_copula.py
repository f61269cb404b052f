"""The quantile-copula estimator of Bessa et al. (2012), a winner in Sperati, 4.4.

The density of power given x is f(y) c(F(y), F(x)). With a kernel estimate of the copula density c,
that is the past readings, each weighted by how near its x is in rank and spread by a kernel in F(y).
"""

import numpy as np
from pydantic import Field
from scipy.special import betainc

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import features
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun

_GRID = np.linspace(0, 1, 101)
_MIDDLES = (_GRID[1:] + _GRID[:-1]) / 2
_MOST_ROWS = 12_000
_POWER_BANDWIDTH = 0.004
_LEAD_BANDWIDTH = 0.6
_DIRECTION_KAPPA, _HOUR_KAPPA = 4.0, 0.7  # of von Mises kernels


class QuantileCopula(RunModel):
    name = "quantile-copula"
    kinds = ("wind",)
    bandwidth: float = Field(0.006, gt=0, le=1)  # of the beta kernel on speed, for 10,000 readings

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training, at_least=48)
        rows = features.thinned(np.flatnonzero(table.usable), _MOST_ROWS)
        rows = rows[np.argsort(table.power[rows], kind="stable")]
        speed, _ = features.wind(training.site, table.names, table.x[rows])
        learned = {
            **table.summary(),
            "speeds": np.quantile(speed, _GRID),
            "leads": np.quantile(table.lead[rows], _GRID),
            "powers": np.quantile(table.power[rows], _GRID),
        }
        ranks, turns = _inputs(
            learned, training.site, table.x[rows], table.lead[rows], table.valid[rows]
        )
        # The logarithm of every kernel is linear in these, so a forecast is one matrix product.
        past = np.column_stack([np.log(ranks), np.log1p(-ranks), np.cos(turns), np.sin(turns)])
        return {**learned, "past": past.astype(np.float32)}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        lead, past = (run.valid[rows] - run.issue_time) / HOUR, learned["past"]
        ranks, turns = _inputs(learned, context.site, x[rows], lead, run.valid[rows])
        wider = (10_000 / len(past)) ** 0.4
        bandwidths = wider * np.array([self.bandwidth, _LEAD_BANDWIDTH])
        kappas = np.array([_DIRECTION_KAPPA, _HOUR_KAPPA]) / wider
        # Chen's (1999) beta kernels on the ranks, and von Mises kernels on the angles.
        asked = np.column_stack(
            [
                ranks / bandwidths,
                (1 - ranks) / bandwidths,
                kappas * np.cos(turns),
                kappas * np.sin(turns),
            ]
        )
        logs = asked.astype(np.float32) @ past.T
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        edges = (_GRID[:-1] * len(past)).astype(int)
        mass = np.add.reduceat(weights, edges, axis=1) * (np.diff(edges, append=len(past)) > 0)
        cumulative = (mass / mass.sum(axis=1, keepdims=True)) @ _SPREAD
        levels = np.concatenate([context.levels, _MIDDLES])
        found = np.interp(
            [np.interp(levels, row, _GRID) for row in cumulative], _GRID, learned["powers"]
        )
        asked_for = len(context.levels)
        return Prediction(
            found[:, asked_for:].mean(axis=1),
            found[:, :asked_for],
            features.partial_weather(missing[rows]),
        )


_SPREAD = betainc(
    _MIDDLES[:, None] / _POWER_BANDWIDTH + 1, (1 - _MIDDLES[:, None]) / _POWER_BANDWIDTH + 1, _GRID
)


def _inputs(
    learned: Learned, site: Site, x: Floats, lead: Floats, valid: Ints
) -> tuple[Floats, Floats]:
    """The ranks of speed and lead, and the angles of direction and time of day."""
    speed, direction = features.wind(site, learned["names"].tolist(), x)
    ranks = np.column_stack(
        [np.interp(speed, learned["speeds"], _GRID), np.interp(lead, learned["leads"], _GRID)]
    )
    return np.clip(ranks, 1e-3, 1 - 1e-3), np.column_stack(
        [np.radians(direction), 2 * np.pi * (valid % DAY) / DAY]
    )
