"""Widens `blend`'s quantiles where an ensemble's spread is above normal, and narrows them below.

`blend` already knows how errors grow with lead and depend on the forecast level, so only the spread's
anomaly counts: its ratio to what is normal at that lead and level. Quantiles are stretched about the
median by a power of that ratio. This is a step of its own, and not an input of the stages, so that it
needs no history of spread and does nothing once the spread stops.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HORIZON, HOUR
from sunvane.models import ensembles, features
from sunvane.models.base import Learned
from sunvane.models.blend import first
from sunvane.models.history import WeatherRun
from sunvane.scores.quantile import pinball_each

# These are assumed. They were tried only on simulated ensembles, since no public set has any.
_PRIOR_EXPONENT, _PRIOR_DAYS = 0.5, 10  # 0 ignores the spread; at 1, errors are proportional to it
_EXPONENTS = np.linspace(0, 1.2, 13)
_MIN_DAYS = 7  # of readings beside spread, before a fit learns from it
_ANOMALY_RANGE, _STRETCH_RANGE = np.log([0.1, 10]), (0.5, 2.5)
_READING_FADES = 3 * HOUR  # just after a reading, errors depend little on the weather forecast
_RIDGE = 1.0
_SPEED_SCALE, _CLEAR_SKY_OFFSET = 10, 50  # m/s and W/m², to bring levels and spreads near 1
_MIN_SPREAD, _MAX_LEVEL = 0.01, 2.5  # on that scale


class _Regression(NamedTuple):
    """The logarithm of the spread at each step of some runs, and what its normal value depends on."""

    log_spread: Floats  # NaN without one, and at night
    design: Floats

    @classmethod
    def of(cls, site: Site, runs: Sequence[WeatherRun], variable: str) -> "_Regression":
        valid = np.concatenate([run.valid for run in runs])
        lead = np.concatenate([run.valid - run.issue_time for run in runs])
        values = [
            (ensembles.mean_of(run, variable), ensembles.spread_of(run, variable))
            if ensembles.variable_with_spread(site, run) == variable
            else np.full((2, len(run.valid)), np.nan)
            for run in runs
        ]
        scale: Floats | float = _SPEED_SCALE
        if site.kind == "solar":
            clear = sun.clear_sky(site, valid)
            scale = np.where(sun.scored_hours(site, valid), clear + _CLEAR_SKY_OFFSET, np.nan)
        level, spread = np.hstack(values) / scale
        level, lead = np.minimum(level, _MAX_LEVEL), np.clip(lead / HORIZON, 0, 1)
        terms = [np.ones(len(valid)), lead, np.sqrt(lead), level, level**2]
        if site.kind == "solar":
            terms.append(_CLEAR_SKY_OFFSET / scale)  # the offset shrinks spreads under a low sun
        log_spread = np.where(np.isnan(level), np.nan, np.log(spread + _MIN_SPREAD))
        return cls(log_spread, np.column_stack(terms))

    def normal(self) -> Floats:
        """The coefficients of a ridge regression. The intercept is all but free."""
        known = np.isfinite(self.log_spread)
        x, penalty = self.design[known], np.diag([1e-9, *[_RIDGE] * (self.design.shape[1] - 1)])
        return np.asarray(np.linalg.solve(x.T @ x + penalty, x.T @ self.log_spread[known]))

    def anomaly(self, normal: Floats) -> Floats:
        """The logarithm of the spread over its normal value."""
        return np.asarray(np.clip(self.log_spread - self.design @ normal, *_ANOMALY_RANGE))


def _stretch(anomaly: Floats, exponent: float) -> Floats:
    return np.asarray(np.clip(np.exp(exponent * np.nan_to_num(anomaly)), *_STRETCH_RANGE))


def _stretched(quantiles: Array, stretch: Floats) -> Floats:
    """`quantiles` are at levels that are symmetric about the median."""
    median = quantiles[:, [quantiles.shape[1] // 2]]
    return np.asarray(quantiles + (stretch[:, None] - 1) * (quantiles - median))


def fit(table: features.Samples, rows: Ints, data: first.TrainingSet, outputs: Array) -> Learned:
    """The normal spread, and the exponent that best corrects the first stage's out-of-fold quantiles."""
    site = table.site
    variables = (ensembles.variable_with_spread(site, run) for run in reversed(table.runs))
    if (variable := next(filter(None, variables), None)) is None:
        return {}
    regression = _Regression.of(site, table.runs, variable)
    normal = regression.normal()
    anomaly = regression.anomaly(normal)[rows]
    known = np.isfinite(anomaly)
    days = len(np.unique(table.valid[rows][known])) * features.days_per_reading(site)
    if days < _MIN_DAYS:
        return {}
    quantiles = np.sort(outputs[rows][known, first.LOW : first.HIGH + 1])
    y, top, levels = data.y[known], data.upper_bound[known, None], first.LEVELS.astype(float)

    def loss(exponent: float) -> float:
        stretched = np.clip(_stretched(quantiles, _stretch(anomaly[known], exponent)), 0, top)
        return float(pinball_each(y, stretched, levels) @ data.weight[known])

    exponent = np.average([min(_EXPONENTS, key=loss), _PRIOR_EXPONENT], weights=[days, _PRIOR_DAYS])
    return {
        "of": np.array([table.source, variable]),
        "normal": normal,
        "exponent": np.array(exponent),
    }


def adjusted(
    learned: Learned,
    site: Site,
    runs: Sequence[WeatherRun],
    rows: Ints,
    age: Ints,
    quantiles: Floats,
) -> Floats:
    """The quantiles for these rows of the last run, stretched. `age` is that of the last reading.

    If the fit has not seen this spread, the recent `runs` of the source tell what is normal.
    """
    run = runs[-1]
    if (variable := ensembles.variable_with_spread(site, run)) is None:
        return quantiles
    if learned and learned["of"].tolist() == [run.source, variable]:
        normal, exponent = learned["normal"], float(learned["exponent"])
    else:
        normal, exponent = _Regression.of(site, runs, variable).normal(), _PRIOR_EXPONENT
    anomaly = _Regression.of(site, [run], variable).anomaly(normal)[rows]
    return _stretched(quantiles, _stretch(anomaly * -np.expm1(-age / _READING_FADES), exponent))
