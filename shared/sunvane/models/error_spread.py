"""Quantiles around a point forecast, learned from its out-of-sample errors by level and lead."""

import numpy as np
from scipy.linalg import block_diag

from sunvane.core.arrays import Floats
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import LEVELS, distribution, fit_quantiles
from sunvane.models.base import Learned

# The data that these were chosen on is not recorded.
_DEGREES_OF_FREEDOM, _SMOOTHING, _RIDGE, _LEAD_RIDGE = 6, 10, 0.1, 10


def _design(learned: Learned, level: Floats, lead: Floats) -> Floats:
    """A curve over the forecast's level, plus another that grows with the lead."""
    curve = np.column_stack([np.ones(len(level)), splines.basis(level, learned["error_knots"])])
    share = np.minimum(lead / learned["error_longest_lead"], 1) - 0.5
    return np.column_stack([curve, curve * share[:, None]])


def fit(level: Floats, lead: Floats, measured: Floats) -> Learned:
    """Forecast `level` and `measured` power are shares of the site's limit."""
    learned = {
        "error_knots": splines.knots_for(level, _DEGREES_OF_FREEDOM),
        "error_longest_lead": np.array(max(lead.max(), 1.0)),
    }
    size = len(learned["error_knots"]) + 1
    block = block_diag(_RIDGE, _SMOOTHING * splines.roughness(size) + _RIDGE * np.eye(size))
    penalty = block_diag(block, block + _LEAD_RIDGE * np.eye(size + 1))
    design = _design(learned, level, lead)
    learned["error_quantiles"] = fit_quantiles(design, measured - level, LEVELS, None, penalty)
    return learned


def quantiles(learned: Learned, level: Floats, lead: Floats, wanted: Floats) -> Floats:
    errors = _design(learned, level, lead) @ learned["error_quantiles"]
    return distribution(level[:, None] + errors, 1, wanted)[1]
