"""Cubic spline bases with knots at quantiles of the data."""

import numpy as np
from scipy.interpolate import BSpline

from sunvane.core.arrays import Floats


def knots_for(x: Floats, degrees_of_freedom: int) -> Floats:
    """The data's limits with inner knots at evenly spaced quantiles; fewer where values repeat."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, degrees_of_freedom - 1)).round(9))
    return knots if len(knots) > 1 else np.array([knots[0], knots[0] + 1])


def basis(x: Floats, knots: Floats) -> Floats:
    """The basis without an intercept: zero at the lowest knot, and constant beyond the outer ones."""
    padded = np.concatenate([[knots[0]] * 3, knots, [knots[-1]] * 3])
    functions = BSpline.construct_fast(padded, np.eye(len(knots) + 2)[:, 1:].copy(), 3)
    return np.asarray(functions(np.clip(x, knots[0], knots[-1])))


def roughness(size: int) -> Floats:
    """The penalty matrix on a basis's second differences (Eilers and Marx, 1996)."""
    differences = np.diff(np.eye(size + 1), 2, axis=0)[:, 1:]
    return np.asarray(differences.T @ differences)
