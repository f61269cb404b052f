"""A track record's standardised errors, and their autocorrelation."""

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import SiteKind
from sunvane.core.times import HOUR
from sunvane.messages import Memory
from sunvane.models.history import TimeSeries
from sunvane.models.recalibration import TrackRecord

_Z90, _WIDTH_80 = 1.2816, 2.5631  # a normal's 90% quantile and 80% interval, in deviations
# The data that these were chosen on is not recorded.
_MIN_WIDTH, _MIN_SIDE, _MAX_ERROR = 0.02, 0.15, 2.5  # of capacity; of the interval; deviations
DEFAULT_MEMORY: dict[SiteKind, Memory] = {
    "wind": Memory(quick_hours=3, slow_hours=24, slow_share=0.1),
    "solar": Memory(quick_hours=2, slow_hours=24, slow_share=0.1),
}
_PRIOR_HOURS = 96  # the weight of the default, as hours of errors
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 18, 24])
_CANDIDATES = [
    Memory(quick_hours=quick, slow_hours=24, slow_share=share / 20)
    for quick in np.geomspace(0.2, 12, 25).round(2).tolist()
    for share in range(17)
]


def correlation(memory: Memory, hours: Floats) -> Floats:
    quick, slow = (np.exp(-np.abs(hours) / tau) for tau in (memory.quick_hours, memory.slow_hours))
    return np.asarray(quick + memory.slow_share * (slow - quick))


_CURVES = np.array([correlation(memory, _LAGS.astype(float)) for memory in _CANDIDATES])


def standard_errors(
    record: TrackRecord, readings: TimeSeries, capacity: float
) -> tuple[Ints, Floats, Floats]:
    """At whole hours with a reading: the error in deviations of the forecast, and that deviation."""
    rows = record.rows[record.rows["time"] % HOUR == 0]
    low, median, high = rows["quantiles"].T.astype(float)
    error = readings.at(rows["time"]) - median
    keep = np.isfinite(error) & (high - low > _MIN_WIDTH * capacity)
    # Each side has its own width, since power is skewed near 0 and near its limit.
    side = np.where(error > 0, high - median, median - low)
    side = np.maximum(side, _MIN_SIDE * (high - low))[keep] / _Z90
    standardised = np.clip(error[keep] / side, -_MAX_ERROR, _MAX_ERROR)
    return rows["time"][keep], standardised, (high - low)[keep] / _WIDTH_80


def fit_autocorrelation(kind: SiteKind, time: Ints, errors: Floats) -> Memory:
    """The curve nearest to the errors' autocorrelation, which is shrunk towards the default."""
    if not len(time) or not errors.any():
        return DEFAULT_MEMORY[kind]
    hour = (time - time[0]) // HOUR
    values, known = np.zeros((2, hour[-1] + 1 + _LAGS[-1]))
    values[hour], known[hour] = errors / np.sqrt(np.mean(errors**2)), 1
    later = hour + _LAGS[:, None]
    pairs = known[later].sum(axis=1) + _PRIOR_HOURS
    prior = correlation(DEFAULT_MEMORY[kind], _LAGS.astype(float))
    observed = (values[later] @ values[hour] + _PRIOR_HOURS * prior) / pairs
    return _CANDIDATES[int(((_CURVES - observed) ** 2 @ pairs).argmin())]
