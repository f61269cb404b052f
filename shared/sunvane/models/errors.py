"""A track record's errors on a common scale, and how long such errors last."""

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import SiteKind
from sunvane.core.times import HOUR
from sunvane.messages import Memory
from sunvane.models.history import TimeSeries
from sunvane.models.recalibration import TrackRecord

DEFAULT_MEMORY: dict[SiteKind, Memory] = {
    "wind": Memory(quick_hours=3, slow_hours=24, slow_share=0.1),
    "solar": Memory(quick_hours=2, slow_hours=24, slow_share=0.1),
}
_PRIOR_HOURS = 96
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 18, 24])
_CANDIDATES = [
    Memory(quick_hours=quick, slow_hours=24, slow_share=share / 20)
    for quick in np.geomspace(0.2, 12, 25).round(2).tolist()
    for share in range(17)
]


def correlation(memory: Memory, hours: Floats) -> Floats:
    quick, slow = (np.exp(-np.abs(hours) / own) for own in (memory.quick_hours, memory.slow_hours))
    return np.asarray(quick + memory.slow_share * (slow - quick))


_CURVES = np.array([correlation(memory, _LAGS.astype(float)) for memory in _CANDIDATES])


def standard_errors(
    record: TrackRecord, readings: TimeSeries, capacity: float
) -> tuple[Ints, Floats, Floats]:
    """At whole hours with a reading: the error in deviations of the forecast, and that deviation."""
    rows = record.rows[record.rows["time"] % HOUR == 0]
    low, median, high = rows["quantiles"].T.astype(float)
    error = readings.at(rows["time"]) - median
    keep = np.isfinite(error) & (high - low > 0.02 * capacity)
    # Each side has its own width, since power is skewed near 0 and near its limit.
    side = np.where(error > 0, high - median, median - low)
    side = np.maximum(side, 0.15 * (high - low))[keep] / 1.2816
    return rows["time"][keep], np.clip(error[keep] / side, -2.5, 2.5), (high - low)[keep] / 2.5631


def fit_memory(kind: SiteKind, time: Ints, errors: Floats) -> Memory:
    """The curve nearest to the errors' autocorrelation, which starts from the usual one."""
    if not len(time) or not errors.any():
        return DEFAULT_MEMORY[kind]
    place = (time - time[0]) // HOUR
    values, known = np.zeros((2, place[-1] + 1 + _LAGS[-1]))
    values[place], known[place] = errors / np.sqrt(np.mean(errors**2)), 1
    later = place + _LAGS[:, None]
    pairs = known[later].sum(axis=1) + _PRIOR_HOURS
    usual = correlation(DEFAULT_MEMORY[kind], _LAGS.astype(float))
    found = (values[later] @ values[place] + _PRIOR_HOURS * usual) / pairs
    return _CANDIDATES[int(((_CURVES - found) ** 2 @ pairs).argmin())]
