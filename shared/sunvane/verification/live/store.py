"""The state rows that hold one site's forecasts, its readings, and the losses of each pair.

Losses are always computed afresh from the forecasts and the latest readings, and never adjusted.
That is why late, repeated and corrected readings give the scores of a clean run.

- `forecast/ISSUE/MODEL`: a byte with the width, then a float32 table. Its first row has the step,
  a zero and the percentiles. Each other row has a lead, the mean and the quantiles.
- `packed/DAY/N`: the `forecast/` rows of a day of issue that has ended; see `packed_rows.py`.
- `readings/DAY`: times and power.
- `pairs/VALID`: a float32 table of model number, lead and `PointLosses`.
- `sums/END`: the sums of a day's pairs; see `window_sums.py`.
"""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints, ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to
from sunvane.messages import Forecast, Readings
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.verification.aggregation import (
    PointLosses,
    ScoringOptions,
    excluded_times,
    point_losses,
)
from sunvane.verification.live.forecast_steps import ForecastSteps
from sunvane.verification.live.packed_rows import pack_rows, unpack_rows

_READING = np.dtype([("time", "<i8"), ("power", "<f8")])
_PAIR_WIDTH = 2 + len(PointLosses._fields)
_STEPS_AHEAD = 8  # unpacking the forecasts of so many more readings takes hardly longer


class Pairs(NamedTuple):
    valid: Ints
    model: Ints  # an index into `PairStore.models`
    lead: Ints
    losses: PointLosses


class PairStore:
    def __init__(
        self, site: Site, context: Context, models: list[str], steps: ForecastSteps | None = None
    ) -> None:
        """`models` gives each model its number. New models are appended to it.

        `steps` are those that an earlier store of this state has read, which this one keeps current.
        """
        self._site, self._context, self.models = site, context, models
        self._steps = steps or ForecastSteps()

    def add_forecast(self, model: str, forecast: Forecast, replace: bool) -> None:
        """Unless `replace` is set, a second forecast with the same issue time is ignored."""
        name, day = f"{stamp(forecast.issue_time)}/{model}", forecast.issue_time // DAY * DAY
        if not replace and name in self._forecasts(forecast.issue_time, forecast.issue_time + 1):
            return
        if model not in self.models:
            self.models.append(model)
        names = sorted(forecast.quantiles)
        header = [forecast.step_seconds, 0, *(int(name[1:]) for name in names)]
        leads = ints(forecast.valid_time) - forecast.issue_time
        steps = np.array([leads, forecast.mean, *(forecast.quantiles[q] for q in names)], "<f4")
        row = bytes([len(header)]) + np.array(header, "<f4").tobytes() + steps.T.tobytes()
        self._context.put(f"forecast/{name}", row)
        if replace:
            self._steps.reset()
        elif forecast.issue_time < self._steps.last:
            self._steps.add({name: row}, self.models)
        self._pack_before(day)

    def _forecasts(
        self, start: int, stop: int, span: tuple[int, int] | None = None
    ) -> dict[str, bytes]:
        """The `forecast/` rows issued in [start, stop), in order. They may lack steps outside `span`."""
        first, last = stamp(start), stamp(stop)
        rows: dict[str, bytes] = {}
        for _, value in self._context.scan("packed/", stamp(start // DAY * DAY), last):
            rows |= unpack_rows(value, span)
        rows |= self._context.scan("forecast/", first, last)  # later than the packed ones
        return {name: rows[name] for name in sorted(rows) if first <= name < last}

    def _pack_before(self, today: int) -> None:
        """Forecasts are kept for weeks, in case a reading is corrected, and would be most of the state."""
        loose = self._context.scan("forecast/", stop=stamp(today))
        for day in sorted({int(name[:10]) // DAY * DAY for name, _ in loose}):
            self._put_day(day, self._forecasts(day, day + DAY))
        for name, _ in loose:
            self._context.delete(f"forecast/{name}")

    def _put_day(self, day: int, rows: dict[str, bytes]) -> None:
        self._context.delete_range(f"packed/{stamp(day)}/")
        for number, value in enumerate(pack_rows(rows)):
            self._context.put(f"packed/{stamp(day)}/{number}", value)

    def add_readings(self, message: Readings, after: int) -> Ints:
        """Keep the readings that end after a time, and return their times."""
        batch = ReadingBatch.of([message])
        recent = batch.time > after
        time, power = batch.time[recent], batch.usable_power()[recent]
        for day in sorted(set((starts := time // DAY * DAY).tolist())):
            stored, today = self._readings(day, day + DAY - 1), starts == day
            self._put_readings(day, stored.updated(time[today], power[today]))
        return time

    def _readings(self, first: int, last: int) -> TimeSeries:
        rows = self._context.scan("readings/", stamp(first - first % DAY), stamp(last + 1))
        readings = np.frombuffer(b"".join(value for _, value in rows), _READING)
        return TimeSeries(readings["time"], readings["power"]).between(first - 1, last)

    def _put_readings(self, day: int, readings: TimeSeries) -> None:
        rows = np.empty(len(readings), _READING)
        rows["time"], rows["power"] = readings.time, readings.power
        self._context.put(f"readings/{stamp(day)}", rows.tobytes())

    def rescore(self, first: int, last: int, options: ScoringOptions) -> list[int]:
        """Pair the readings from `first` to `last` with every forecast; return the times that changed."""
        # A market's hour is scored at its end, on all the readings within it.
        last = ceil_to(last, HOUR)
        readings = self._readings(first - HOUR + self._site.step, last)
        if not len(wanted := readings.between(first - 1, last)):
            return []
        excluded = np.any([*excluded_times(self._site, wanted.time, options).values()], axis=0)
        counted = TimeSeries(wanted.time[~excluded], wanted.power[~excluded]).usable()
        table = self._pair_up(counted, readings)
        stored, changed = dict(self._context.scan("pairs/", stamp(first), stamp(last + 1))), []
        starts, ends = np.searchsorted(table[:, 0], [wanted.time, wanted.time + 1])
        for time, start, end in zip(wanted.time.tolist(), starts, ends, strict=True):
            value = table[start:end, 1:].astype("<f4").tobytes()
            if value != stored.get(stamp(time), b""):
                self._context.put(f"pairs/{stamp(time)}", value)
                changed.append(time)
        return changed

    def _pair_up(self, counted: TimeSeries, readings: TimeSeries) -> Floats:
        """A row like `Pairs` for each forecast of each `counted` reading, by valid time and then lead."""
        tables = [np.empty((0, 1 + _PAIR_WIDTH))]
        if not len(counted):
            return tables[0]
        first, last = int(counted.time[0]), int(counted.time[-1])
        steps = self._steps
        if first < steps.first or last > steps.last:
            span = first, last + _STEPS_AHEAD * self._site.step
            steps.reset(*span)
            steps.add(self._forecasts(first - HORIZON, span[1], span), self.models)
        for step, levels, (valid, number, rows) in steps.between(first, last):
            measured = counted.at(valid)
            if step > self._site.step:
                means = readings.means(valid, step, self._site.step)
                measured = np.where(np.isnan(measured), np.nan, means)
            has_reading = np.isfinite(measured)
            valid, measured, rows = valid[has_reading], measured[has_reading], rows[has_reading]
            losses = point_losses(measured, rows[:, 1], rows[:, 2:], levels)
            tables.append(np.array([valid, number[has_reading], rows[:, 0], *losses]).T)
        steps.forget_before(last - HOUR)
        table = np.concatenate(tables)
        return np.asarray(table[np.lexsort((table[:, 1], table[:, 2], table[:, 0]))])

    def pairs(self, after: int, until: int) -> Pairs:
        """The stored pairs with after < valid time <= until."""
        rows = dict(self._context.scan("pairs/", stamp(after + 1), stamp(until + 1)))
        table = np.frombuffer(b"".join(rows.values()), "<f4").reshape(-1, _PAIR_WIDTH)
        counts = ints([len(value) // (4 * _PAIR_WIDTH) for value in rows.values()])
        valid = np.repeat(ints([int(name) for name in rows]), counts)
        model, lead = table[:, :2].T.astype(np.int64)
        return Pairs(valid, model, lead, PointLosses._make(table[:, 2:].T.astype(float)))

    def delete_after(self, time: int) -> None:
        day = time - time % DAY
        kept = self._readings(day, time)
        self._context.delete_from("readings/", stamp(day))
        self._put_readings(day, kept)
        self._put_day(day, self._forecasts(day, time + 1))
        self._context.delete_from("packed/", stamp(day + DAY))
        for prefix in ("pairs/", "sums/", "forecast/"):
            self._context.delete_from(prefix, stamp(time + 1))
        self._steps.reset()

    def delete_until(self, time: int) -> None:
        self._context.delete_range("pairs/", stamp(time + 1))
        self._context.delete_range("sums/", stamp(time + 1))
        self._context.delete_range("readings/", stamp(time))
        self._context.delete_range("forecast/", stamp(time - HORIZON))
        self._context.delete_range("packed/", stamp((time - HORIZON) // DAY * DAY))
