"""Scenarios by a Gaussian copula (Pinson et al., 2009), with errors that are correlated in time."""

import zlib
from collections.abc import Mapping

import numpy as np

from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import Floats, Ints, Mask, ints
from sunvane.core.site import SiteKind
from sunvane.core.times import HOUR
from sunvane.messages import Forecast, Memory
from sunvane.models.errors import DEFAULT_MEMORY, correlation
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.portfolio.sums import on_steps

_MIN_STRATIFIED = 50  # from this many scenarios on, each step gets evenly spaced quantile levels


def _generator(forecast: Forecast) -> np.random.Generator:
    """The same forecast always gives the same scenarios."""
    return np.random.default_rng([zlib.crc32(forecast.site.encode()), forecast.issue_time])


def mixing(memory: Memory, valid: Ints) -> Floats:
    """The Cholesky factor that gives rows of independent noise this autocorrelation."""
    matrix = correlation(memory, (valid[:, None] - valid) / HOUR)
    return np.asarray(np.linalg.cholesky(matrix + 1e-9 * np.eye(len(valid))).T)


def _power(arrays: ForecastArrays, normal: Floats) -> Floats:
    """Map standard normal draws (scenario × step) through each step's quantile function."""
    if not len(arrays.levels):
        return np.tile(arrays.mean, (len(normal), 1))
    levels = (normal.argsort(axis=0).argsort(axis=0) + 0.5) / len(normal)
    if len(normal) < _MIN_STRATIFIED:
        from scipy.special import ndtr

        levels = ndtr(normal)
    steps = zip(levels.T, arrays.quantiles, strict=True)
    return np.array(
        [np.interp(step_levels, arrays.levels, quantiles) for step_levels, quantiles in steps]
    ).T


def scenarios(forecast: Forecast, kind: SiteKind, count: int, delivered: bool = False) -> Floats:
    """`count` draws of the power, as scenario × step."""
    arrays = ForecastArrays.of(forecast, delivered)
    noise = _generator(forecast).standard_normal((count, len(arrays.valid)))
    return _power(arrays, noise @ mixing(forecast.memory or DEFAULT_MEMORY[kind], arrays.valid))


def member_scenarios(
    portfolio: Portfolio,
    total: Forecast,
    forecasts: Mapping[str, Forecast | None],
    count: int,
    delivered: bool = False,
) -> dict[str, Floats]:
    """For each member, scenario × step in the portfolio's unit. Row i of each is one joint scenario."""
    valid, rng = ints(total.valid_time), _generator(total)
    parts = [part for part in total.members if part.site in portfolio.members]
    cholesky = mixing(total.memory or DEFAULT_MEMORY[portfolio.site.kind], valid)
    common = rng.standard_normal((count, len(valid), len(parts[0].loadings) if parts else 0))
    paths = {}
    for part in parts:
        loadings = np.array(part.loadings)
        specific_std = np.sqrt(max(1 - loadings @ loadings, 0))
        specific = specific_std * rng.standard_normal((count, len(valid)))
        member = portfolio.members[part.site]
        arrays = on_steps(member, forecasts[part.site], valid, total.step_seconds, delivered)
        paths[part.site] = _power(arrays, (common @ loadings + specific) @ cholesky)
    return paths


def steps_within(valid: Ints, step: int, start: int, end: int) -> Ints:
    return np.flatnonzero((valid > start) & (valid - step < end))


def energy(paths: Floats, valid: Ints, step: int, start: int, end: int) -> Floats:
    """The energy of each scenario from `start` to `end`, in the unit times hours."""
    overlap = np.maximum(np.minimum(valid, end) - np.maximum(valid - step, start), 0)
    return np.asarray(paths @ overlap / HOUR)


def ramps(paths: Floats, size: float, steps: int, direction: int) -> Mask:
    """Where power has moved by `size` or more since one of the `steps` steps before.

    `direction` is 1 for up, -1 for down and 0 for either.
    """
    is_ramp = np.zeros(paths.shape, bool)
    for lag in range(1, min(steps + 1, paths.shape[1])):
        change = paths[:, lag:] - paths[:, :-lag]
        is_ramp[:, lag:] |= (direction * change if direction else np.abs(change)) >= size
    return is_ramp
