"""How members' errors go together: the correlations of a Gaussian copula, as a few common factors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import Floats
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Forecast, Memory
from sunvane.models.errors import fit_autocorrelation, standard_errors
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.models.history import TimeSeries
from sunvane.models.recalibration import LEVELS, TrackRecord

WINDOW = 70 * DAY
FACTORS = 10
_PRIOR_HOURS = 96
_UNKNOWN = 0.3  # between plants of one kind, before anything has been measured


class Dependence(NamedTuple):
    loadings: Floats  # member × factor
    memory: Memory  # of the sum


def _shrunk(values: Floats, prior: Floats) -> Floats:
    """Correlations of member × time, where 0 is unknown. Pairs with few hours stay near the prior."""
    values = values[:, values.any(axis=0)]
    known = (values != 0).astype(values.dtype)
    shared, squares = known @ known.T, values**2 @ known.T
    correlations = values @ values.T / np.sqrt(np.maximum(squares * squares.T, 1e-12))
    return np.asarray((shared * correlations + _PRIOR_HOURS * prior) / (shared + _PRIOR_HOURS))


def fit_dependence(
    portfolio: Portfolio,
    records: Mapping[str, TrackRecord],
    readings: Mapping[str, TimeSeries],
    now: int,
) -> Dependence:
    """From the members' errors; and while there are few, from how their readings move together."""
    members = portfolio.members
    hours = np.arange(now - WINDOW, now, HOUR) // HOUR * HOUR + HOUR
    moves, errors, spreads = np.zeros((3, len(members), len(hours)))
    for row, (name, member) in enumerate(members.items()):
        power = readings[name].at(hours)
        change = power[3:] - power[:-3]
        moves[row, 27:] = np.nan_to_num(change[24:] - change[:-24]) / member.site.capacity
        time, error, spread = standard_errors(records[name], readings[name], member.site.capacity)
        keep = (time >= hours[0]) & (time <= hours[-1])
        place = (time[keep] - hours[0]) // HOUR
        errors[row, place], spreads[row, place] = error[keep], member.factor * spread[keep]

    kinds = np.array([member.site.kind for member in members.values()])
    correlations = _shrunk(errors, _shrunk(moves, _UNKNOWN * (kinds[:, None] == kinds)))
    np.fill_diagonal(correlations, 1)
    scale = np.sqrt((spreads**2).sum(axis=0))
    total = (errors * spreads).sum(axis=0)[scale > 0] / scale[scale > 0]
    return Dependence(
        loadings_of(correlations), fit_autocorrelation(portfolio.site.kind, hours[scale > 0], total)
    )


def loadings_of(correlation: Floats) -> Floats:
    """The strongest factors. What they leave of a member's variance is its own noise."""
    from scipy.linalg import eigh

    size = len(correlation)
    strengths, vectors = eigh(correlation, subset_by_index=(max(size - FACTORS, 0), size - 1))
    # The weaker factors return as noise, so their mean strength must not count twice.
    rest = (size - strengths.sum()) / (size - FACTORS) if size > FACTORS else 0
    loadings = (vectors * np.sqrt(np.maximum(strengths - rest, 0)))[:, ::-1]
    loadings *= np.where(loadings.sum(axis=0) < 0, -1, 1)
    return np.asarray(
        (loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)).round(3)
    )


def extended_record(record: TrackRecord, forecast: Forecast) -> TrackRecord:
    curve = ForecastArrays.of(forecast)
    if not len(curve.levels):
        return record
    hourly = curve.valid % HOUR == 0
    return record.extended(
        forecast.issue_time, curve.valid[hourly], curve.at(LEVELS)[hourly], WINDOW
    )
