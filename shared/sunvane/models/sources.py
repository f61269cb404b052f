"""Weights for a site's weather sources, from how well each predicts once its bias is corrected."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.models import features
from sunvane.models._solvers import splines
from sunvane.models.base import TrainingContext
from sunvane.models.history import TimeSeries

# The data that these were chosen on is not recorded.
_MIN_SHARED_STEPS, _DEGREES_OF_FREEDOM = 100, 6
_EVEN_SHARE = 0.2  # of the weight, which is spread evenly because learned weights are noisy
_CLEAR_SKY_OFFSET, _MAX_INDEX = 20, 1.5  # W/m², and a clear-sky index


def _basis(site: Site, table: features.Samples, rows: Ints) -> Floats:
    driver = table.column(features.main_driver(site, table.names))[rows]
    if site.kind == "wind":
        curve = splines.basis(driver, splines.knots_for(driver, _DEGREES_OF_FREEDOM))
        return np.column_stack([np.ones(len(rows)), curve])
    # A polynomial in clear-sky index and sun height, as in Lorenz et al. (2009) and Perez, section 2.
    clear = sun.clear_sky(site, table.valid[rows]) + _CLEAR_SKY_OFFSET
    index = np.minimum(driver / clear, _MAX_INDEX)
    terms = np.polynomial.polynomial.polyvander2d(index, clear / 1000, [3, 2])
    return np.asarray(terms * clear[:, None] / 1000)


def _corrected_power(training: TrainingContext, source: str) -> TimeSeries:
    """The power that a source's newest run implied for each past time, without its bias."""
    table = features.samples(replace(training, sources=(source,)), at_least=1)
    rows = np.flatnonzero(table.usable)
    basis = _basis(training.site, table, rows)
    coefficients = np.linalg.lstsq(basis, table.power[rows])[0]
    return TimeSeries().updated(table.valid[rows], basis @ coefficients)


def weights(training: TrainingContext, sources: list[str]) -> Floats:
    """Non-negative and adding up to 1. Sources with too little in common count alike."""
    by_source = [_corrected_power(training, source) for source in sources]
    times = by_source[0].time
    together = np.column_stack([series.at(times) for series in by_source])
    shared = np.isfinite(together).all(axis=1)
    even = np.full(len(sources), 1 / len(sources))
    if shared.sum() < _MIN_SHARED_STEPS:
        return even
    fitted = nnls(together[shared], training.history.readings.at(times[shared]))[0]
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * fitted / fitted.sum() if fitted.any() else even
