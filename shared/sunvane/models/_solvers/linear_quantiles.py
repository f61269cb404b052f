"""Weighted linear quantile regression, for many levels at once."""

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.scores.quantile import at_levels

LEVELS = np.array([1, *range(5, 100, 5), 99]) / 100
"""The levels that models fit. Others are interpolated."""
_PERCENTILE_MIDDLES = np.arange(0.005, 1, 0.01)
_OVER_RELAXATION = 1.7  # affects only how fast ADMM converges


def fit_quantiles(
    x: Floats,
    y: Floats,
    levels: Floats,
    weights: Floats | None = None,
    penalty: Floats | None = None,
    iterations: int = 120,
) -> Floats:
    """Coefficients b, a column for each level, that minimise Σ w ρ(y − x b) + b'Pb / 2.

    This is ADMM (Boyd et al., 2011, section 6.1). Libraries solve one level at a time; here all
    levels share one factorisation, and an iteration is two matrix products.
    """
    weighted = x if weights is None else x * weights[:, None]
    gram = x.T @ weighted
    gram += 1e-9 * (np.trace(gram) / len(gram) + 1e-3) * np.eye(len(gram))
    penalty = np.zeros_like(gram) if penalty is None else penalty
    start = np.linalg.solve(gram + 0.1 * np.std(y) * penalty, weighted.T @ y)
    residual = y - x @ start
    scale = float(np.average(np.abs(residual), weights=weights)) + 1e-9

    # Iterating on the scaled residual of least squares keeps single precision accurate.
    inverse = np.linalg.inv(gram + scale * penalty)
    project = (inverse @ weighted.T).astype(np.float32)
    penalty_shift = (inverse @ (penalty @ start)).astype(np.float32)
    design, target = x.astype(np.float32), (residual / scale).astype(np.float32)
    low, high = ((levels - shift).astype(np.float32)[:, None] for shift in (1, 0))
    state = target - np.quantile(target, levels).astype(np.float32)[:, None]
    dual, work = np.empty_like(state), np.empty_like(state)
    for _ in range(iterations):
        np.minimum(np.maximum(state, low, out=dual), high, out=dual)
        state -= dual  # now the residuals that the loss allows
        np.subtract(target, state, out=work)
        work += dual
        coefficients = work @ project.T - penalty_shift
        np.matmul(coefficients, design.T, out=work)
        np.subtract(target, work, out=work)
        work -= state
        work *= _OVER_RELAXATION
        state += work
        state += dual
    return np.asarray(start[:, None] + scale * coefficients.T.astype(np.float64))


def mean_and_quantiles(ordered: Floats, levels: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """The mean and the wanted quantiles of a distribution that is given by its quantiles."""
    mean = at_levels(ordered, levels, _PERCENTILE_MIDDLES).mean(axis=1)
    return mean, at_levels(ordered, levels, wanted)


def distribution(raw: Floats, limit: float, wanted: Floats) -> tuple[Floats, Floats]:
    """The same from fitted quantiles at `LEVELS`, which may cross or lie outside 0 to `limit`."""
    return mean_and_quantiles(np.clip(np.sort(raw, axis=1), 0, limit), LEVELS, wanted)
