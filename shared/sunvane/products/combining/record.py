"""What each input of a pool said at 00, 06, 12 and 18 UTC, as state rows. The pool learns from it.

Fixed times keep what is learned independent of how often forecasts are issued.
"""

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.times import HORIZON, HOUR
from sunvane.engine.schedule import POOL_INTERVAL
from sunvane.ingest.vendors import POOL_MEMORY
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import TimeSeries
from sunvane.products.combining.calibration import PastErrors
from sunvane.products.combining.weights import SCORED_LEVELS

LEADS = np.arange(HOUR, HORIZON + 1, HOUR)
# A snapshot has one of these for each of `LEADS`. Power is in shares of capacity.
STEP = np.dtype(
    [
        ("centre", "<f2"),  # as the input gave it
        ("day_mean", "<f2"),
        ("scale", "<f2"),  # of its errors
        ("lead", "<f2"),  # hours from its issue; NaN if an earlier snapshot has the same forecast
        ("age", "<f2"),  # hours since the input's newest forecast
        ("trust", "<f2"),  # 0 where it had no value
        ("degraded", "?"),
        ("quantiles", "<f2", len(SCORED_LEVELS)),  # as they entered the pool
    ]
)
_PREFIX = "pool/snapshot/"


class InputRecord:
    """The snapshots of one input, by their time."""

    def __init__(self, context: Context, name: str) -> None:
        # The length keeps one name from being the start of another.
        self._context, self._prefix = context, f"{_PREFIX}{len(name)}/{name}/"
        self.snapshots: dict[int, Array] = context.cached(self._prefix, self._restore)

    def _restore(self) -> dict[int, Array]:
        rows = self._context.scan(self._prefix)
        return {int(time): np.frombuffer(value, STEP) for time, value in rows}

    def add(self, time: int, snapshot: Array) -> None:
        """The record is bounded by count, so that a clock that leaps ahead does not empty it."""
        self.snapshots[time] = snapshot
        self._context.put(self._prefix + stamp(time), snapshot.tobytes())
        self._delete(sorted(self.snapshots)[: -POOL_MEMORY // POOL_INTERVAL])

    def delete_after(self, time: int) -> None:
        self._delete([later for later in self.snapshots if later > time])

    def _delete(self, times: list[int]) -> None:
        for time in times:
            del self.snapshots[time]
            self._context.delete(self._prefix + stamp(time))

    def at(self, times: Ints) -> Array:
        """Time × lead. A missing snapshot has no trust."""
        missing = np.zeros(len(LEADS), STEP)
        rows = b"".join(self.snapshots.get(time, missing).tobytes() for time in times.tolist())
        return np.frombuffer(rows, STEP).reshape(-1, len(LEADS))

    def times_before(self, now: int) -> Ints:
        return np.array(sorted(t for t in self.snapshots if now - POOL_MEMORY <= t < now), np.int64)

    def errors(self, readings: TimeSeries, now: int) -> PastErrors:
        """Of the steps that have ended by `now` and have a reading."""
        times = self.times_before(now)
        steps, valid = self.at(times), times[:, None] + LEADS
        new = (steps["trust"] > 0) & np.isfinite(steps["lead"]) & (valid <= now)
        steps, valid = steps[new], valid[new]
        centre: Floats = steps["centre"].astype(float)
        error = (readings.at(valid) - centre) / steps["scale"]
        measured = np.isfinite(error)
        names = "lead", "centre", "day_mean", "scale"
        lead, centre, day_mean, scale = (steps[name][measured].astype(float) for name in names)
        return PastErrors(valid[measured], lead, centre, day_mean, scale, error[measured])
