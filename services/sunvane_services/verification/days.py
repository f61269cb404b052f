"""What the drift watcher keeps of a site and its neighbours, a row for each day."""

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
from sunvane.verification.drift import evidence
from sunvane.verification.drift.evidence import Beside, Day


class _Series:
    """One series of a site, on the days that are still open."""

    def __init__(self, context: Context, site: Site, name: str) -> None:
        if site.id != context.key:
            name = f"{len(site.id)}/{site.id}/{name}"
        self._context, self._step, self._prefix = context, site.step, f"open/{len(name)}/{name}/"

    def get(self, start: int, step: int | None = None) -> Floats:
        """On the site's own step, unless another is given."""
        stored = self._context.get(self._prefix + stamp(start))
        values = np.frombuffer(stored, "<f4") if stored else np.full(DAY // self._step, np.nan)
        if step in (None, self._step):
            return values.astype(float)
        own, wanted = (np.arange(length / 2, DAY, length) for length in (self._step, step or DAY))
        return np.asarray(np.interp(wanted, own, values))

    def put(self, ends: Ints, values: Floats, after: int) -> None:
        starts = (ends - 1) // DAY * DAY
        for start in np.unique(starts[starts >= after]).tolist():
            day, today = self.get(start), starts == start
            day[(ends[today] - start) // self._step - 1] = values[today]
            self._context.put(self._prefix + stamp(start), day.astype("<f4").tobytes())

    def forget(self, until: int) -> None:
        self._context.delete_range(self._prefix, stamp(until))


class Days:
    """A day is open until it is weighed; after that, only its telling steps are kept."""

    def __init__(self, config: Config, site: Site, context: Context, first_open: int) -> None:
        self._site, self._context, self._first_open = site, context, first_open
        self._sources = config.sources_of(site)
        self.neighbours = {
            name: other
            for name in site.neighbours
            if (other := config.sites[name]).kind == site.kind
        }
        # Other witnesses would say other things, so a change of them starts a new baseline.
        self._witnesses = zlib.crc32(
            repr((sorted(self.neighbours), sorted(self._sources))).encode()
        )

    def _series(self, name: str, of: str | None = None) -> _Series:
        return _Series(self._context, self.neighbours.get(of or "", self._site), name)

    def add_run(self, message: Weather) -> None:
        run = WeatherRun.of(message)
        driver = plant.driver(self.neighbours.get(message.of, self._site), run)
        leads = {f"of {run.source}": 0}
        if message.of == self._site.id:
            leads[f"earlier {run.source}"] = evidence.EARLIER
        for name, lead in leads.items():
            known = np.isfinite(driver) & (run.valid > message.available_at + lead)
            self._series(name, message.of).put(run.valid[known], driver[known], self._first_open)

    def add_readings(self, message: Readings) -> None:
        ledger = ReadingBatch.of([message])
        power = np.where(ledger.flags & int(Flag.STORM), np.nan, ledger.usable_power())
        if other := self.neighbours.get(message.of):
            power = power / other.capacity / other.built_share(ledger.time)
        self._series("power", message.of).put(ledger.time, power, self._first_open)

    def close(self, source: str, start: int) -> Day | None:
        """An open day as it is weighed and kept; None if it has no readings."""
        site, steps = self._site, DAY // self._site.step
        if np.isnan(power := self._series("power").get(start)).all():
            return None

        def of_neighbours(name: str) -> Floats:
            each = [self._series(name, other).get(start, site.step) for other in self.neighbours]
            return evidence.consensus(each, steps)

        others = [self._series(f"of {name}").get(start) for name in self._sources if name != source]
        beside = Beside(
            of_neighbours(f"of {source}"),
            of_neighbours("power"),
            evidence.consensus(others, steps),
            self._series(f"earlier {source}").get(start),
        )
        ends = start + site.step * np.arange(1, steps + 1)
        day = evidence.day_of(site, ends, self._series(f"of {source}").get(start), power, beside)
        pairs, witnessed = (f"{prefix}{stamp(start)}" for prefix in self._prefixes(source))
        self._context.put(pairs, np.append(day.pairs, day.in_the_dark).astype("<f8").tobytes())
        if np.isfinite(day.beside).any():
            stored = np.append(day.beside, self._witnesses % 2**20).astype("<f4")
            self._context.put(witnessed, stored.tobytes())
        return day

    def _prefixes(self, source: str) -> tuple[str, str]:
        return f"day/{len(source)}/{source}/", f"beside/{len(source)}/{source}/"

    def closed(self, source: str) -> dict[int, Day]:
        """By their start."""
        pairs, witnessed = (dict(self._context.scan(prefix)) for prefix in self._prefixes(source))
        found = {}
        for name, value in pairs.items():
            numbers, said = (
                np.frombuffer(value, "<f8"),
                np.frombuffer(witnessed.get(name, b""), "<f4"),
            )
            beside = np.full((len(numbers) // 3, len(Beside._fields)), np.nan)
            if len(said) and said[-1] == self._witnesses % 2**20:
                beside[:] = said[:-1].reshape(beside.shape)
            found[int(name)] = Day(numbers[:-1].reshape(-1, 3), float(numbers[-1]), beside)
        return found

    def forget(self, open_until: int, closed_until: int) -> None:
        for source in self._sources:
            self._series(f"earlier {source}").forget(open_until)
            for prefix in self._prefixes(source):
                self._context.delete_range(prefix, stamp(closed_until))
        for of in (None, *self.neighbours):
            for name in ("power", *(f"of {source}" for source in self._sources)):
                self._series(name, of).forget(open_until)
