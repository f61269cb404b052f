"""Scores as plain functions of arrays.

An error is measured minus forecast. Arguments are keyword-only, because libraries disagree on
their order. A pair with a missing value is left out, and with no pair left a score is NaN.
"""

from sunvane.scores.point import bias, improvement, mae, rmse
from sunvane.scores.quantile import crps, pinball

__all__ = ["bias", "crps", "improvement", "mae", "pinball", "rmse"]
