"""Quantile regression on additive splines, with forgetting: Alessandrini et al. (2015), section 3.2.

A cloud takes a share of solar power, not a fixed amount, which a sum of splines cannot express. So
for solar the sum is multiplied by clear-sky power, and the clear-sky index is one more regressor.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from sunvane.core import sun
from sunvane.core.arrays import Columns, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HOUR, Duration
from sunvane.models import features, plant
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import LEVELS, distribution, fit_quantiles
from sunvane.models.base import ForecastContext, Learned, Prediction, RunModel, TrainingContext
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import crps_each

# These two were chosen on the public data before its test periods.
_IMPROVEMENT = 0.999  # a change must lower CRPS by 0.1%, or noise would choose
_SMOOTHING = 2.0
# Chosen on Catania in 2010 and on GEFCom2014 solar before July 2013.
_NIGHT_SCALE = 0.05  # of capacity, added to clear-sky power so that dawn can have some power
# The data that these were chosen on is not recorded.
_SEARCH_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_SEARCH_REFITS, _SEARCH_ROWS, _SEARCH_ITERATIONS, _ITERATIONS = 4, 4000, 30, 120
_FORGETTING_FACTORS = (0.5, 2, 4, 8, np.inf)
_RIDGE, _MIN_WEIGHT = 0.01, 1e-3
_CLEAR_SKY_OFFSET = 50  # W/m², added to the index's divisor as `blend` does


class QuantileRegression(RunModel):
    name = "qr"
    degrees_of_freedom: int = Field(10, ge=3, le=30)
    forgetting: Annotated[Duration, Field(ge=24 * HOUR)] = 800 * HOUR
    search_forgetting: bool = True
    regressors: tuple[str, ...] | None = Field(None, min_length=1)

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training)
        expanded = _SplineTable(table, training.limit, self.degrees_of_freedom)
        reused = features.can_reuse_search(training, table, self.model_dump_json())
        if reused and training.previous:
            chosen = training.previous["regressors"].tolist()
            forgetting = float(training.previous["forgetting"])
        else:
            driver = features.main_driver(training.site, table.names)
            chosen, forgetting = self._search(expanded, driver)
        coefficients = expanded.fit(chosen, forgetting, np.arange(len(expanded.y)), LEVELS)
        return {
            **table.summary(),
            **features.search_record(training, table, self.model_dump_json(), reused),
            **{f"knots.{name}": expanded.knots[name] for name in chosen},
            "regressors": np.array(chosen),
            "scaled": np.array(True),
            "forgetting": np.array(forgetting),
            "coefficients": coefficients * training.limit,
        }

    def _search(self, expanded: "_SplineTable", driver: str) -> tuple[list[str], float]:
        """Add the regressor that lowers CRPS most until none does, then try other forgetting."""
        if unknown := set(self.regressors or ()) - set(expanded.names):
            raise ValueError(f"model.qr.regressors: no {sorted(unknown)} among {expanded.names}")
        chosen, forgetting = list(self.regressors or [driver]), float(self.forgetting)
        best = expanded.validate(chosen, forgetting)
        left = [] if self.regressors else [name for name in expanded.names if name != driver]
        while left:
            tried = {name: expanded.validate([*chosen, name], forgetting) for name in left}
            left = sorted(
                (n for n in left if tried[n] < _IMPROVEMENT * best), key=tried.__getitem__
            )
            if left:
                best = tried[left[0]]
                chosen.append(left.pop(0))
        for factor in _FORGETTING_FACTORS if self.search_forgetting else ():
            score = expanded.validate(chosen, self.forgetting * factor)
            if score < _IMPROVEMENT * best:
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
        site, valid = context.site, run.valid[rows]
        columns = _regressors(site, valid, names, x[rows], features.lead_hours(run, rows))
        design = _design([splines.basis(columns[n], learned[f"knots.{n}"]) for n in chosen])
        raw = design @ learned["coefficients"]
        if "scaled" in learned:  # fits stored by 0.1.0 are not
            raw *= _scale(site, valid)[:, None]
        mean, quantiles = distribution(raw, float(learned["limit"]), context.levels)
        needed = {"ghi" if name == "clear_sky_index" else name for name in chosen}
        used = [name in needed for name in names]
        return Prediction(mean, quantiles, features.partial_weather(missing[rows][:, used]))


def _regressors(site: Site, valid: Ints, names: list[str], x: Floats, lead: Floats) -> Columns:
    columns = dict(zip(names, x.T, strict=True), lead=lead)
    if site.kind == "solar" and "ghi" in columns:
        clear = sun.clear_sky(site, valid)
        columns["clear_sky_index"] = columns["ghi"] / (clear + _CLEAR_SKY_OFFSET)
    return columns


def _scale(site: Site, valid: Ints) -> Floats:
    """What the sum of splines is multiplied by."""
    if site.kind == "wind":
        return np.ones(len(valid))
    return plant.clear_sky_share(site, valid) + _NIGHT_SCALE


def _design(bases: Sequence[Floats]) -> Floats:
    return np.column_stack([np.ones(len(bases[0])), *bases])


class _SplineTable:
    """The training rows, with each candidate regressor expanded into its splines once."""

    def __init__(self, table: features.Samples, limit: float, degrees_of_freedom: int) -> None:
        site, rows = table.site, table.usable
        self.y, self.valid = table.power[rows] / limit, table.valid[rows]
        columns = _regressors(site, self.valid, table.names, table.x[rows], table.lead[rows])
        self.names, self.scale = list(columns), _scale(site, self.valid)
        self.knots = {n: splines.knots_for(c, degrees_of_freedom) for n, c in columns.items()}
        self.bases = {n: splines.basis(c, self.knots[n]) for n, c in columns.items()}

    def design(self, chosen: list[str], rows: Ints) -> Floats:
        return _design([self.bases[name][rows] for name in chosen]) * self.scale[rows, None]

    def fit(
        self, chosen: list[str], forgetting: float, rows: Ints, levels: Floats, quick: bool = False
    ) -> Floats:
        weights = np.exp((self.valid[rows] - self.valid[rows].max()) / forgetting)
        weighty = np.flatnonzero(weights > _MIN_WEIGHT)
        taken = features.subsample(weighty, _SEARCH_ROWS) if quick else weighty
        # Forgetting leaves parts of a spline with almost no data; the penalty keeps those straight.
        blocks = [splines.roughness(self.bases[name].shape[1]) for name in chosen]
        penalty = block_diag(0, *(_SMOOTHING * (b + _RIDGE * np.eye(len(b))) for b in blocks))
        return fit_quantiles(
            self.design(chosen, rows[taken]),
            self.y[rows[taken]],
            levels,
            weights[taken] * len(weighty) / len(taken),
            penalty,
            iterations=_SEARCH_ITERATIONS if quick else _ITERATIONS,
        )

    def validate(self, chosen: list[str], forgetting: float) -> float:
        """Summed CRPS on the last 60 days, refitting on the way as a live model would."""
        first, total = features.validation_start(self.valid), 0.0
        edges = np.linspace(first, self.valid.max(), _SEARCH_REFITS + 1)
        for start, end in pairwise(edges):
            past = np.flatnonzero(self.valid <= start)
            ahead = np.flatnonzero((self.valid > start) & (self.valid <= end))
            coefficients = self.fit(chosen, forgetting, past, _SEARCH_LEVELS, quick=True)
            raw = self.design(chosen, ahead) @ coefficients
            total += crps_each(self.y[ahead], np.clip(np.sort(raw), 0, 1), _SEARCH_LEVELS).sum()
        return total
