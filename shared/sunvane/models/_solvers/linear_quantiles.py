"""Weighted linear quantile regression, for many levels at once."""

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.scores.quantile import at_levels

LEVELS = np.array([1, *range(5, 100, 5), 99]) / 100
"""The levels that models fit. Others are interpolated."""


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
    step = 1.0
    inverse = np.linalg.inv(gram + step * scale * penalty)
    project = (inverse @ weighted.T).astype(np.float32)
    pull = (inverse @ (step * penalty @ start)).astype(np.float32)
    design, target = x.astype(np.float32), (residual / scale).astype(np.float32)
    low, high = (((levels - shift) * step).astype(np.float32)[:, None] for shift in (1, 0))
    state = target - np.quantile(target, levels).astype(np.float32)[:, None]
    dual, work = np.empty_like(state), np.empty_like(state)
    for _ in range(iterations):
        np.minimum(np.maximum(state, low, out=dual), high, out=dual)
        state -= dual  # now the residuals that the loss allows
        np.subtract(target, state, out=work)
        work += dual
        coefficients = work @ project.T - pull
        np.matmul(coefficients, design.T, out=work)
        np.subtract(target, work, out=work)
        work -= state
        work *= 1.7  # over-relaxation
        state += work
        state += dual
    return np.asarray(start[:, None] + scale * coefficients.T.astype(np.float64))


def distribution(raw: Floats, limit: float, wanted: Floats) -> tuple[Floats, Floats]:
    """The mean and the wanted quantiles, from raw quantiles at `LEVELS`."""
    ordered = np.clip(np.sort(raw, axis=1), 0, limit)
    mean = at_levels(ordered, LEVELS, np.arange(0.005, 1, 0.01)).mean(axis=1)
    return mean, at_levels(ordered, LEVELS, wanted)
