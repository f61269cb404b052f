"""Robust kernel ridge regression that learns how much each input matters.

The Gaussian kernel is taken around a sample of the rows (the Nyström method), so time and memory
grow in step with the rows. A small first fit sets each input's length scale from its mean squared
gradient, as in Radhakrishnan et al. (2024), "Mechanism for feature learning in neural networks".
"""

import numpy as np

from sunvane.core.arrays import Array
from sunvane.models.base import Learned

# Chosen on GEFCom2014 before its test periods.
_FIRST_CENTRES, _CENTRES, _MAX_CENTRES = 200, 500, 1000
_HUBER_DELTA = 0.1  # larger errors count as in the absolute loss
_GAMMA, _RIDGE = 0.5, 2.0  # for inputs whose variances add up to 1
_CORRELATION_FLOOR, _GRADIENT_POWER = 0.15, 0.625
_GRADIENT_ROWS = 2000
_JITTER = 1e-3  # keeps the equations solvable where centres coincide


def _kernel(x: Array, centres: Array) -> Array:
    exponent = x @ (2 * _GAMMA * centres.T)
    exponent -= _GAMMA * np.square(x).sum(axis=1)[:, None]
    exponent -= _GAMMA * np.square(centres).sum(axis=1)
    return np.asarray(np.exp(exponent, out=exponent))


def _robust(weight: Array, errors: Array) -> Array:
    """The weights with which least squares takes a step towards the pseudo-Huber loss."""
    weight = weight / np.hypot(1, errors / _HUBER_DELTA)
    return np.asarray(weight / weight.mean(), np.float32)


def _solve(
    z: Array, y: Array, weight: Array, relevance: Array, centre_count: int, errors: Array
) -> tuple[Learned, Array]:
    """A fit and its errors. It starts from the errors of an earlier fit, and reweights once."""
    scales = (relevance / (np.linalg.norm(relevance * z.std(axis=0)) or 1)).astype(np.float32)
    x = z * scales
    centres = x[np.random.default_rng(0).permutation(len(x))[:centre_count]]
    design = _kernel(x, centres)
    penalty = _RIDGE * _kernel(centres, centres) + _JITTER * np.eye(len(centres))
    for _ in range(2):
        robust = _robust(weight, errors)
        design_mean, y_mean, root = robust @ design / len(y), robust @ y / len(y), np.sqrt(robust)
        weighted = design - design_mean
        weighted *= root[:, None]
        gram, moments = weighted.T @ weighted, weighted.T @ ((y - y_mean) * root)
        coefficients = np.linalg.solve(gram + penalty, moments).astype(np.float32)
        intercept = np.array(y_mean - design_mean @ coefficients, np.float32)
        errors = y - intercept - design @ coefficients
    learned = {"scales": scales, "centres": centres, "coefficients": coefficients}
    return learned | {"intercept": intercept}, errors


def fit(z: Array, y: Array, weight: Array, effort: float = 1) -> Learned:
    """`z` has standardised columns, and `y` lies between about 0 and 1."""
    correlation = np.abs((y - y.mean()) @ z) / len(y) / (y.std() or 1)
    relevance = np.sqrt(correlation + _CORRELATION_FLOOR)
    rough, errors = _solve(z, y, weight, relevance, _FIRST_CENTRES, np.zeros(len(y)))
    x = z[:: len(z) // _GRADIENT_ROWS + 1] * rough["scales"]
    terms = _kernel(x, rough["centres"]) * rough["coefficients"]
    gradients = terms @ rough["centres"] - terms.sum(axis=1)[:, None] * x
    relevance = rough["scales"] * np.square(gradients, dtype=float).mean(axis=0) ** _GRADIENT_POWER
    # Time grows with the square of the centres.
    centre_count = min(round(_CENTRES * effort**0.5), _MAX_CENTRES)
    return _solve(z, y, weight, relevance, centre_count, errors)[0]


def predict(learned: Learned, z: Array) -> Array:
    design = _kernel(z * learned["scales"], learned["centres"])
    return np.asarray(design @ learned["coefficients"] + learned["intercept"])
