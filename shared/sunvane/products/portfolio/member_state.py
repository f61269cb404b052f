"""What a portfolio keeps of its members: in memory for sums, and in state rows for a restart."""

import numpy as np
from pydantic import TypeAdapter

from sunvane.core.arrays import Array
from sunvane.core.times import DAY
from sunvane.messages import Forecast, Limit
from sunvane.messages.context import Context
from sunvane.messages.flags import FAULTS
from sunvane.messages.state import stamp
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.models.recalibration import TrackRecord
from sunvane.products.portfolio.dependence import WINDOW, extended_record

_LIMITS = TypeAdapter(list[Limit])
_READING = np.dtype([("time", "<i8"), ("power", "<f8"), ("flags", "<i4"), ("known", "<i8")])


class MemberState:
    def __init__(self, context: Context, site: str) -> None:
        self._context, self._prefix = context, f"member/{len(site)}/{site}/"
        self._readings: list[Array] = context.cached(self._prefix, self._restore)

    def _restore(self) -> list[Array]:
        rows = self._context.scan(f"{self._prefix}readings/")
        return [np.frombuffer(b"".join(value for _, value in rows), _READING)]

    def add_readings(self, batch: ReadingBatch) -> None:
        if not len(batch.time):
            return
        before = self._readings[0]
        parts = [batch.time, batch.power, batch.flags, batch.available_at]
        rows = np.concatenate([before, np.rec.fromarrays(parts, dtype=_READING)])[::-1]
        rows = rows[np.unique(rows["time"], return_index=True)[1]]
        oldest = (int(rows["time"][-1]) - 2 * WINDOW) // DAY * DAY
        rows = self._readings[0] = rows[rows["time"] >= oldest]
        for day in np.unique(batch.time[batch.time >= oldest] // DAY).tolist():
            name = f"{self._prefix}readings/{stamp(day * DAY)}"
            self._context.put(name, rows[rows["time"] // DAY == day].tobytes())
        if len(before) and before["time"][0] < oldest:
            self._context.delete_range(f"{self._prefix}readings/", stamp(oldest))

    def rewind(self, to: int) -> None:
        rows = self._readings[0] = self._readings[0][self._readings[0]["time"] <= to]
        prefix, day = f"{self._prefix}readings/", stamp(to - to % DAY)
        self._context.delete_from(prefix, day)
        self._context.put(prefix + day, rows[rows["time"] // DAY == to // DAY].tobytes())

    def readings(self, known_by: int | None = None) -> tuple[TimeSeries, TimeSeries]:
        """Power and flags."""
        rows = self._readings[0]
        rows = rows if known_by is None else rows[rows["known"] <= known_by]
        return TimeSeries(rows["time"], rows["power"]), TimeSeries(rows["time"], rows["flags"])

    def sound_readings(self, now: int) -> TimeSeries:
        rows = self._readings[0]
        rows = rows[(rows["known"] <= now) & (rows["flags"] & FAULTS == 0)]
        return TimeSeries(rows["time"], rows["power"])

    def _row(self, label: str, issue_time: int) -> str:
        return f"{self._prefix}forecast/{label}/{stamp(issue_time)}"

    def add_forecast(self, label: str, forecast: Forecast, limits: list[Limit]) -> None:
        row = self._row(label, forecast.issue_time)
        self._context.put(row, forecast.encode())
        if limits:
            self._context.put(f"{row}/limits", _LIMITS.dump_json(limits))

    def limits(self, label: str, issue_time: int) -> list[Limit]:
        """The schedule that a forecast was issued under."""
        stored = self._context.get(f"{self._row(label, issue_time)}/limits")
        return _LIMITS.validate_json(stored or b"[]")

    def forecast(self, label: str, issue_time: int) -> Forecast:
        return Forecast.model_validate_json(self._context.get(self._row(label, issue_time)) or b"")

    def drop_forecast(self, label: str, issue_time: int) -> None:
        self._context.delete(row := self._row(label, issue_time))
        if self._context.get(f"{row}/limits"):
            self._context.delete(f"{row}/limits")

    def record(self, label: str) -> TrackRecord:
        return TrackRecord.decode(self._context.get(f"{self._prefix}record/{label}") or b"")

    def extend_record(self, label: str, forecast: Forecast) -> None:
        extended = extended_record(self.record(label), forecast)
        self._context.put(f"{self._prefix}record/{label}", extended.encode())
