"""One site's forecasts and readings, and the losses of each pair.

Losses are always worked out afresh from the forecasts and the latest readings, and never adjusted.
That is why late, repeated and corrected readings give the scores of a clean run.
"""

from collections import defaultdict

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to
from sunvane.messages import Forecast, Readings
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.products.day_ahead import OVERRIDDEN
from sunvane.scores.calibration import inside_each
from sunvane.scores.quantile import losses

PAIR = ("valid", "model", "lead", "measured", "error", "absolute", "crps", "pinball", "inside")
_ONE_DAY = np.dtype([("time", "<i8"), ("power", "<f8")])


class Book:
    def __init__(self, site: Site, context: Context, models: list[str]) -> None:
        """`models` gives each model its number, and grows as new ones are seen."""
        self._site, self._context, self.models = site, context, models

    def add_forecast(self, label: str, forecast: Forecast) -> None:
        """Keep a forecast, unless it is known: a published forecast never changes.

        Of a day's overrides, the last counts.
        """
        row = f"forecast/{stamp(forecast.issue_time)}/{label}"
        if label != OVERRIDDEN and self._context.get(row) is not None:
            return
        if label not in self.models:
            self.models.append(label)
        names = sorted(forecast.quantiles)
        head = [forecast.step_seconds, 0, *(int(name[1:]) for name in names)]
        leads = ints(forecast.valid_time) - forecast.issue_time
        body = np.column_stack(
            [leads, forecast.mean, *(forecast.quantiles[name] for name in names)]
        )
        self._context.put(row, bytes([len(head)]) + np.vstack([head, body]).astype("<f4").tobytes())

    def add_readings(self, message: Readings, after: int) -> Ints:
        """Keep the readings that end after a time, and return their times."""
        ledger = ReadingBatch.of([message])
        recent = ledger.time > after
        time, power = ledger.time[recent], ledger.usable_power()[recent]
        for day in np.unique(time // DAY).tolist():
            today = time // DAY == day
            merged = self.readings(day * DAY, day * DAY + DAY - 1).updated(
                time[today], power[today]
            )
            self._keep(day * DAY, merged)
        return time

    def readings(self, first: int, last: int) -> TimeSeries:
        rows = self._context.scan("readings/", stamp(first - first % DAY), stamp(last + 1))
        found = np.frombuffer(b"".join(value for _, value in rows), _ONE_DAY)
        return TimeSeries(found["time"], found["power"]).between(first - 1, last)

    def rescore(self, first: int, last: int, all_hours: bool) -> Ints:
        """Pair the readings from `first` to `last` with every forecast; return the times that changed."""
        # A market's hour is scored at its end, on all the readings within it.
        step, last = self._site.step, ceil_to(last, HOUR)
        within = self.readings(first - HOUR + step, last)
        readings = within.between(first - 1, last)
        if not len(readings):
            return readings.time
        counted = all_hours | sun.scored_hours(self._site, readings.time)
        readings = TimeSeries(readings.time, np.where(counted, readings.power, np.nan))
        pairs = self._pairs(readings.usable(), within)
        stored, changed = dict(self._context.scan("pairs/", stamp(first), stamp(last + 1))), []
        starts, ends = (
            np.searchsorted(pairs[:, 0], readings.time, side) for side in ("left", "right")
        )
        for time, start, end in zip(readings.time.tolist(), starts, ends, strict=True):
            value = pairs[start:end, 1:].astype("<f4").tobytes()
            if value != stored.get(stamp(time), b""):
                self._context.put(f"pairs/{stamp(time)}", value)
                changed.append(time)
        return ints(changed)

    def _pairs(self, readings: TimeSeries, within: TimeSeries) -> Floats:
        """A row like `PAIR` for each forecast of each reading, by valid time and then lead."""
        if not len(readings):
            return np.empty((0, len(PAIR)))
        first, last = int(readings.time[0]), int(readings.time[-1])
        alike: defaultdict[tuple[str, bytes], list[tuple[int, bytes]]] = defaultdict(list)
        for name, value in self._context.scan("forecast/", stamp(first - HORIZON), stamp(last)):
            head = 1 + 4 * value[0]
            alike[name[11:], value[1:head]].append((int(name[:10]), value[head:]))
        found = [np.empty((0, len(PAIR)))]
        for (label, header), forecasts in alike.items():
            levels = np.frombuffer(header, "<f4")[2:].astype(np.float64) / 100
            steps = np.frombuffer(b"".join(body for _, body in forecasts), "<f4").reshape(
                -1, len(levels) + 2
            )
            issue = np.repeat(
                [time for time, _ in forecasts], [len(body) // len(header) for _, body in forecasts]
            )
            valid = issue + steps[:, 0].astype(np.int64)
            measured = readings.at(valid)
            if (step := int(np.frombuffer(header, "<f4")[0])) > self._site.step:
                measured = 0 * measured + within.means(valid, step, self._site.step)
            has = np.isfinite(measured)
            matched = steps[has].astype(np.float64)
            number = np.full(len(matched), self.models.index(label))
            loss = losses(measured[has], matched[:, 1], matched[:, 2:], levels)
            # In single precision, as the quantiles are, so that a tie stays a tie.
            inside = inside_each(
                measured[has].astype(np.float32).astype(float), matched[:, 2:], levels
            )
            found.append(
                np.column_stack([valid[has], number, matched[:, 0], measured[has], loss, inside])
            )
        pairs = np.concatenate(found)
        return np.asarray(pairs[np.lexsort((pairs[:, 2], pairs[:, 0]))])

    def pairs(self, after: int, until: int) -> Floats:
        """The stored pairs with after < valid time <= until."""
        rows = self._context.scan("pairs/", stamp(after + 1), stamp(until + 1))
        width = len(PAIR) - 1
        values = np.frombuffer(b"".join(value for _, value in rows), "<f4").reshape(-1, width)
        valid = np.repeat(
            floats([int(name) for name, _ in rows]),
            ints([len(value) // (4 * width) for _, value in rows]),
        )
        return np.column_stack([valid, values])

    def forget_after(self, time: int) -> None:
        day = time - time % DAY
        kept = self.readings(day, time)
        self._context.delete_from("readings/", stamp(day))
        self._keep(day, kept)
        for prefix in ("pairs/", "forecast/"):
            self._context.delete_from(prefix, stamp(time + 1))

    def _keep(self, day: int, readings: TimeSeries) -> None:
        rows = np.rec.fromarrays([readings.time, readings.power], dtype=_ONE_DAY)
        self._context.put(f"readings/{stamp(day)}", rows.tobytes())

    def forget(self, until: int) -> None:
        self._context.delete_range("pairs/", stamp(until + 1))
        self._context.delete_range("readings/", stamp(until))
        self._context.delete_range("forecast/", stamp(until - HORIZON))
