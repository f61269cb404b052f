"""The state rows that hold a site's days for drift detection.

A day is open until it is judged, and `open/…` holds each series of the site and its neighbours.
After that, `day/…` and `beside/…` hold only its `DaySample`, for later baselines.
"""

import zlib

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.messages import Readings, Weather
from sunvane.messages.context import Context
from sunvane.messages.flags import Flag
from sunvane.messages.state import stamp
from sunvane.models import plant
from sunvane.models.history import ReadingBatch, WeatherRun
from sunvane.verification.drift.evidence import (
    EARLIER_RUN_LEAD,
    CrossChecks,
    DaySample,
    consensus,
    day_sample,
)


class _OpenSeries:
    """One series of one site, with a row for each open day."""

    def __init__(self, context: Context, site: Site, name: str) -> None:
        if site.id != context.key:
            name = f"{len(site.id)}/{site.id}/{name}"
        self._context, self._step, self._prefix = context, site.step, f"open/{len(name)}/{name}/"

    def get(self, start: int, step: int | None = None) -> Floats:
        """The day that begins at `start`, on the site's own step unless another is given."""
        stored = self._context.get(self._prefix + stamp(start))
        values = np.frombuffer(stored, "<f4") if stored else np.full(DAY // self._step, np.nan)
        if step is None or step == self._step:
            return values.astype(float)
        middles, wanted = (np.arange(length / 2, DAY, length) for length in (self._step, step))
        return np.asarray(np.interp(wanted, middles, values))

    def put(self, ends: Ints, values: Floats, first_open: int) -> None:
        starts = (ends - 1) // DAY * DAY
        for start in np.unique(starts[starts >= first_open]).tolist():
            day, today = self.get(start), starts == start
            day[(ends[today] - start) // self._step - 1] = values[today]
            self._context.put(self._prefix + stamp(start), day.astype("<f4").tobytes())

    def delete_until(self, time: int) -> None:
        self._context.delete_range(self._prefix, stamp(time))


def _closed_prefixes(source: str) -> tuple[str, str]:
    return f"day/{len(source)}/{source}/", f"beside/{len(source)}/{source}/"


class DayStore:
    def __init__(self, config: Config, site: Site, context: Context, first_open: int) -> None:
        self._site, self._context, self._first_open = site, context, first_open
        self._sources = config.sources_of(site)
        listed = (config.sites[name] for name in site.neighbours)
        self.neighbours = {other.id: other for other in listed if other.kind == site.kind}
        # Stored cross-checks count only while the neighbours and sources stay the same.
        names = repr((sorted(self.neighbours), sorted(self._sources)))
        self._fingerprint = zlib.crc32(names.encode()) % 2**20  # small enough for a float32

    def _series(self, name: str, site_id: str = "") -> _OpenSeries:
        return _OpenSeries(self._context, self.neighbours.get(site_id, self._site), name)

    def add_run(self, message: Weather) -> None:
        run = WeatherRun.of(message)
        driver = plant.driver(self.neighbours.get(message.of, self._site), run)
        min_leads = {f"of {run.source}": 0}
        if message.of == self._site.id:
            min_leads[f"earlier {run.source}"] = EARLIER_RUN_LEAD
        for name, lead in min_leads.items():
            ahead = np.isfinite(driver) & (run.valid > message.available_at + lead)
            self._series(name, message.of).put(run.valid[ahead], driver[ahead], self._first_open)

    def add_readings(self, message: Readings) -> None:
        batch = ReadingBatch.of([message])
        power = np.where(batch.flags & int(Flag.STORM), np.nan, batch.usable_power())
        if neighbour := self.neighbours.get(message.of):
            power = power / neighbour.capacity / neighbour.built_share(batch.time)
        self._series("power", message.of).put(batch.time, power, self._first_open)

    def close(self, source: str, start: int) -> DaySample | None:
        """Store and return the sample of an open day; None if it has no readings."""
        site, steps = self._site, DAY // self._site.step
        if np.isnan(power := self._series("power").get(start)).all():
            return None

        def neighbours_mean(name: str) -> Floats:
            series = [self._series(name, other).get(start, site.step) for other in self.neighbours]
            return consensus(series, steps)

        others = [self._series(f"of {name}").get(start) for name in self._sources if name != source]
        checks = CrossChecks(
            neighbours_mean(f"of {source}"),
            neighbours_mean("power"),
            consensus(others, steps),
            self._series(f"earlier {source}").get(start),
        )
        ends = start + site.step * np.arange(1, steps + 1)
        day = day_sample(site, ends, self._series(f"of {source}").get(start), power, checks)
        pairs_row, checks_row = (prefix + stamp(start) for prefix in _closed_prefixes(source))
        self._context.put(pairs_row, np.append(day.pairs, day.night_share).astype("<f8").tobytes())
        if np.isfinite(day.cross_checks).any():
            stored = np.append(day.cross_checks, self._fingerprint).astype("<f4")
            self._context.put(checks_row, stored.tobytes())
        return day

    def closed_days(self, source: str) -> dict[int, DaySample]:
        """By their start."""
        pair_rows, check_rows = (dict(self._context.scan(p)) for p in _closed_prefixes(source))
        days = {}
        for start, value in pair_rows.items():
            numbers = np.frombuffer(value, "<f8")
            pairs, night_share = numbers[:-1].reshape(-1, 3), float(numbers[-1])
            checks = np.full((len(pairs), len(CrossChecks._fields)), np.nan)
            stored = np.frombuffer(check_rows.get(start, b""), "<f4")
            if len(stored) and stored[-1] == self._fingerprint:
                checks[:] = stored[:-1].reshape(checks.shape)
            days[int(start)] = DaySample(pairs, night_share, checks)
        return days

    def delete(self, open_until: int, closed_until: int) -> None:
        for source in self._sources:
            self._series(f"earlier {source}").delete_until(open_until)
            for prefix in _closed_prefixes(source):
                self._context.delete_range(prefix, stamp(closed_until))
        for site_id in (self._site.id, *self.neighbours):
            for name in ("power", *(f"of {source}" for source in self._sources)):
                self._series(name, site_id).delete_until(open_until)
