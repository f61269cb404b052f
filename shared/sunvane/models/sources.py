"""Weights for a site's weather sources, from how well each predicts once its bias is corrected."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from sunvane.core import sun
from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.models import features
from sunvane.models._solvers import splines
from sunvane.models.base import TrainingContext
from sunvane.models.history import TimeSeries

_LEAST_SHARED = 100
_EVEN = 0.2  # the share of the weight that is spread evenly, since learned weights are noisy


def _basis(site: Site, table: features.Samples, rows: "np.ndarray") -> Floats:
    driver = table.column(features.main_driver(site, table.names))[rows]
    if site.kind == "wind":
        return np.column_stack(
            [np.ones(len(rows)), splines.basis(driver, splines.knots_for(driver, 6))]
        )
    # A polynomial in clear-sky index and sun height, as in Lorenz et al. (2009) and Perez, section 2.
    clear = sun.clear_sky(site, table.valid[rows]) + 20
    terms = np.polynomial.polynomial.polyvander2d(
        np.minimum(driver / clear, 1.5), clear / 1000, [3, 2]
    )
    return np.asarray(terms * clear[:, None] / 1000)


def corrected(training: TrainingContext, source: str) -> TimeSeries:
    """The power that a source's newest run implied for each past time, without its bias."""
    table = features.samples(replace(training, sources=(source,)), at_least=1)
    rows = np.flatnonzero(table.usable)
    basis = _basis(training.site, table, rows)
    return TimeSeries().updated(
        table.valid[rows], basis @ np.linalg.lstsq(basis, table.power[rows])[0]
    )


def weights(training: TrainingContext, sources: list[str]) -> Floats:
    """Non-negative and adding up to 1. Sources with too little in common count alike."""
    each = [corrected(training, source) for source in sources]
    times = each[0].time
    together = np.column_stack([series.at(times) for series in each])
    shared = np.isfinite(together).all(axis=1)
    even = np.full(len(sources), 1 / len(sources))
    if shared.sum() < _LEAST_SHARED:
        return even
    found = nnls(together[shared], training.history.readings.at(times[shared]))[0]
    return np.asarray(_EVEN * even + (1 - _EVEN) * found / found.sum()) if found.any() else even
