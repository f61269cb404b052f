"""Quantile regression on additive splines, with forgetting: Alessandrini et al. (2015), section 3.2."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import HOUR, Duration
from sunvane.models import features
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import LEVELS, distribution, fit_quantiles
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import crps_each

_SEARCH_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_SEARCH_REFITS = 4
_SEARCH_ROWS = 4000
_FORGETTING_FACTORS = (0.5, 2, 4, 8, np.inf)
_WORTHWHILE = 0.999  # a change must lower CRPS by 0.1%, or noise would choose
_SMOOTHING = 2.0


class QuantileRegression(RunModel):
    name = "qr"
    degrees_of_freedom: int = Field(10, ge=3, le=30)
    forgetting: Annotated[Duration, Field(ge=24 * HOUR)] = 800 * HOUR
    search_forgetting: bool = True
    regressors: tuple[str, ...] | None = Field(None, min_length=1)

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training, at_least=48)
        rows = np.flatnonzero(table.usable)
        problem = _Problem(
            names=[*table.names, "lead"],
            x=np.column_stack([table.x, table.lead])[rows],
            y=table.power[rows] / training.limit,
            valid=table.valid[rows],
            freedom=self.degrees_of_freedom,
        )
        kept = features.choices_hold(training, table, self.model_dump_json())
        if kept and training.previous:
            chosen = training.previous["regressors"].tolist()
            forgetting = float(training.previous["forgetting"])
        else:
            chosen, forgetting = self._search(
                problem, features.main_driver(training.site, table.names)
            )
        coefficients = problem.fit(chosen, forgetting, np.arange(len(rows)), LEVELS)
        return {
            **table.summary(),
            **features.choice_record(training, table, self.model_dump_json(), kept),
            **{f"knots.{name}": problem.knots[name] for name in chosen},
            "regressors": np.array(chosen),
            "forgetting": np.array(forgetting),
            "coefficients": coefficients * training.limit,
        }

    def _search(self, problem: "_Problem", driver: str) -> tuple[list[str], float]:
        """Add the regressor that lowers CRPS most until none does, then try other forgetting."""
        if unknown := set(self.regressors or ()) - set(problem.names):
            raise ValueError(f"model.qr.regressors: no {sorted(unknown)} among {problem.names}")
        chosen, forgetting = list(self.regressors or [driver]), float(self.forgetting)
        best = problem.validate(chosen, forgetting)
        left = [] if self.regressors else [name for name in problem.names if name != driver]
        while left:
            tried = {name: problem.validate([*chosen, name], forgetting) for name in left}
            left = sorted((n for n in left if tried[n] < _WORTHWHILE * best), key=tried.__getitem__)
            if left:
                best = tried[left[0]]
                chosen.append(left.pop(0))
        for factor in _FORGETTING_FACTORS if self.search_forgetting else ():
            score = problem.validate(chosen, self.forgetting * factor)
            if score < _WORTHWHILE * best:
                best, forgetting = score, self.forgetting * factor
        return chosen, forgetting

    def explain(self, learned: Learned) -> dict[str, str]:
        forgetting = f"{float(learned['forgetting']) / HOUR:g} h"
        return {"regressors": ", ".join(learned["regressors"].tolist()), "forgetting": forgetting}

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        names, chosen = learned["names"].tolist(), learned["regressors"].tolist()
        columns = {
            **dict(zip(names, x.T, strict=True)),
            "lead": (run.valid - run.issue_time) / HOUR,
        }
        design = _design([splines.basis(columns[n][rows], learned[f"knots.{n}"]) for n in chosen])
        mean, quantiles = distribution(
            design @ learned["coefficients"], float(learned["limit"]), context.levels
        )
        used = [name in chosen for name in names]
        return Prediction(mean, quantiles, features.partial_weather(missing[rows][:, used]))


def _design(bases: Sequence[Floats]) -> Floats:
    return np.column_stack([np.ones(len(bases[0])), *bases])


class _Problem:
    """The training rows, with each candidate regressor expanded into its splines once."""

    def __init__(self, names: list[str], x: Floats, y: Floats, valid: Ints, freedom: int) -> None:
        self.names, self.y, self.valid = names, y, valid
        self.knots = {name: splines.knots_for(x[:, i], freedom) for i, name in enumerate(names)}
        self.bases = {
            name: splines.basis(x[:, i], self.knots[name]) for i, name in enumerate(names)
        }

    def design(self, chosen: list[str], rows: Ints) -> Floats:
        return _design([self.bases[name][rows] for name in chosen])

    def fit(
        self, chosen: list[str], forgetting: float, rows: Ints, levels: Floats, quick: bool = False
    ) -> Floats:
        weights = np.exp((self.valid[rows] - self.valid[rows].max()) / forgetting)
        matter = np.flatnonzero(weights > 1e-3)
        taken = features.thinned(matter, _SEARCH_ROWS) if quick else matter
        # Forgetting leaves parts of a spline with almost no data; the penalty keeps those straight.
        blocks = [splines.roughness(self.bases[name].shape[1]) for name in chosen]
        penalty = block_diag(0, *(_SMOOTHING * (b + 0.01 * np.eye(len(b))) for b in blocks))
        return fit_quantiles(
            self.design(chosen, rows[taken]),
            self.y[rows[taken]],
            levels,
            weights[taken] * len(matter) / len(taken),
            penalty,
            iterations=30 if quick else 120,
        )

    def validate(self, chosen: list[str], forgetting: float) -> float:
        """Summed CRPS on the last 60 days, refitting on the way as a live model would."""
        edges = np.linspace(
            features.validation_start(self.valid), self.valid.max(), _SEARCH_REFITS + 1
        )
        total = 0.0
        for start, end in pairwise(edges):
            past = np.flatnonzero(self.valid <= start)
            ahead = np.flatnonzero((self.valid > start) & (self.valid <= end))
            raw = self.design(chosen, ahead) @ self.fit(
                chosen, forgetting, past, _SEARCH_LEVELS, quick=True
            )
            total += crps_each(self.y[ahead], np.clip(np.sort(raw), 0, 1), _SEARCH_LEVELS).sum()
        return total
