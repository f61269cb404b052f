"""Scores as plain functions of arrays.

An error is measured minus forecast. Power may be in any unit, as long as all arguments share it.
Arguments are keyword-only, because libraries disagree on their order. A pair with a missing value
(NaN) is left out, and with no pair left a score is NaN.
"""

from sunvane.scores.calibration import (
    brier,
    consistency_bars,
    coverage,
    exceedance,
    interval_width,
    missing_rate_error,
    rank_histogram,
    reliability,
    sharpness,
    spread_skill,
)
from sunvane.scores.irradiance import composite, ksi, mbe, mse_skill
from sunvane.scores.point import (
    bias,
    cumulated_squared_error,
    error_autocorrelation,
    error_histogram,
    improvement,
    mae,
    normalised,
    r2,
    rmse,
    sde,
    share_within,
    surplus,
)
from sunvane.scores.quantile import crps, pinball
from sunvane.scores.significance import block_bootstrap, diebold_mariano

__all__ = [
    "bias",
    "block_bootstrap",
    "brier",
    "composite",
    "consistency_bars",
    "coverage",
    "crps",
    "cumulated_squared_error",
    "diebold_mariano",
    "error_autocorrelation",
    "error_histogram",
    "exceedance",
    "improvement",
    "interval_width",
    "ksi",
    "mae",
    "mbe",
    "missing_rate_error",
    "mse_skill",
    "normalised",
    "pinball",
    "r2",
    "rank_histogram",
    "reliability",
    "rmse",
    "sde",
    "share_within",
    "sharpness",
    "spread_skill",
    "surplus",
]
