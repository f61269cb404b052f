"""What is known about a site at one moment: the only data that a model ever sees."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.times import DAY
from sunvane.messages import Readings, Weather
from sunvane.messages.flags import FAULTS, HELD_BACK, Flag
from sunvane.weather.catalogue import wind_speeds

END_OF_TIME = 2**62
RECENT_READINGS = 35 * DAY
RECENT_RUNS = 5 * DAY


@dataclass(frozen=True)
class WeatherRun:
    """One weather run at one site, on the site's step. NaN marks a missing value."""

    source: str
    issue_time: int
    available_at: int
    valid: Ints
    values: dict[str, Floats]

    @classmethod
    def of(cls, message: Weather) -> "WeatherRun":
        values = {name: floats(column) for name, column in sorted(message.variables.items())}
        valid = ints(message.valid_time)
        return cls(message.source, message.issue_time, message.available_at, valid, values)

    @cached_property
    def speeds(self) -> dict[str, Floats]:
        return wind_speeds(self.values)

    @cached_property
    def hub_speeds(self) -> dict[float, Floats]:
        """By hub height: a memo for `plant.driver`, since every forecast asks again."""
        return {}


@dataclass(frozen=True)
class TimeSeries:
    """Power by interval end, in time order. NaN marks a reading withdrawn or flagged."""

    time: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    power: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.time)

    def updated(self, time: Ints, power: Floats) -> "TimeSeries":
        """With these readings added. Of several for one time, the last wins."""
        time, power = np.concatenate([self.time, time]), np.concatenate([self.power, power])
        if (time[1:] > time[:-1]).all():
            return TimeSeries(time, power)
        unique, last = np.unique(time[::-1], return_index=True)
        return TimeSeries(unique, power[::-1][last])

    def between(self, after: int, until: int) -> "TimeSeries":
        first, last = self.time.searchsorted((after, until), "right").tolist()
        return TimeSeries(self.time[first:last], self.power[first:last])

    def usable(self) -> "TimeSeries":
        keep = np.isfinite(self.power)
        return TimeSeries(self.time[keep], self.power[keep])

    def at(self, times: Ints) -> Floats:
        """The reading at each time, or NaN."""
        if not len(self):
            return np.full(times.shape, np.nan)
        index = np.minimum(self.time.searchsorted(times), len(self.time) - 1)
        return np.where(self.time[index] == times, self.power[index], np.nan)

    def means(self, ends: Ints, length: int, step: int) -> Floats:
        """Over longer intervals than the readings' own `step`; NaN unless all of them are there."""
        return np.asarray(self.at(ends[:, None] - np.arange(0, length, step)).mean(axis=1))


@dataclass(frozen=True)
class ReadingBatch:
    """Every version of a site's readings, in the order that they became available."""

    time: Ints
    power: Floats  # available power: scaled up where a part of the plant was out of service
    revision: Ints
    flags: Ints
    available_at: Ints
    measured: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, messages: Iterable[Readings]) -> "ReadingBatch":
        batch = list(messages)
        return cls(
            ints([time for m in batch for time in m.interval_end]),
            floats([power for m in batch for power in m.power])
            / floats([share for m in batch for share in m.available_share or [1] * len(m.power)]),
            ints([revision for m in batch for revision in m.revision]),
            ints([flags for m in batch for flags in m.flags]),
            ints([time for m in batch for time in m.known_times()]),
            {
                name: floats(
                    [v for m in batch for v in m.measured.get(name, [None] * len(m.power))]
                )
                for name in sorted({name for m in batch for name in m.measured})
            },
        )

    def arrived(self, after: int, until: int) -> "ReadingBatch":
        """The rows that became available in that time."""
        rows = slice(*np.searchsorted(self.available_at, [after, until], side="right"))
        measured = {name: column[rows] for name, column in self.measured.items()}
        columns = self.time[rows], self.power[rows], self.revision[rows], self.flags[rows]
        return ReadingBatch(*columns, self.available_at[rows], measured)

    def usable_power(self, keep_flagged: bool = False) -> Floats:
        return self.power if keep_flagged else np.where(self.flags & FAULTS, np.nan, self.power)

    def held_power(self) -> Floats:
        """The power of readings in an outage or a curtailment; NaN for the others."""
        held = self.flags & HELD_BACK > 0
        # A meter sticks at any value, but set points are round ones.
        for row in np.flatnonzero(self.flags & int(Flag.STUCK)).tolist():
            held[row] |= float(f"{self.power[row]:.2g}") == self.power[row]
        return np.where(held, self.power, np.nan)

    def _latest(self, values: Floats) -> TimeSeries:
        order = np.argsort(self.revision, kind="stable")
        return TimeSeries().updated(self.time[order], values[order])

    def weather(self, name: str) -> TimeSeries:
        """What the site's own sensor measured."""
        return self._latest(self.measured.get(name, self.power * np.nan)).usable()

    def latest_flags(self) -> Ints:
        """The flags of each reading in the end, in order of time."""
        return self._latest(self.flags.astype(float)).power.astype(np.int64)

    def final(self) -> TimeSeries:
        """The highest revision of each reading, flagged or not."""
        return self._latest(self.power)

    def as_of(self, now: int, keep_flagged: bool = False, after: int = 0) -> TimeSeries:
        """The highest revision of each reading that was available by `now`."""
        known = np.flatnonzero((self.available_at <= now) & (self.time > after))
        known = known[np.argsort(self.revision[known], kind="stable")]
        return TimeSeries().updated(self.time[known], self.usable_power(keep_flagged)[known])


@dataclass
class History:
    """Readings and runs (oldest first) of a site, and the same for its neighbours."""

    readings: TimeSeries = field(default_factory=TimeSeries)
    runs: list[WeatherRun] = field(default_factory=list)
    neighbours: dict[str, "History"] = field(default_factory=dict)
    held: TimeSeries = field(default_factory=TimeSeries)  # as `ReadingBatch.held_power` gives them

    @classmethod
    def joined(cls, site: str, each: dict[str, "History"]) -> "History":
        """One site's history, with the others as its neighbours."""
        others = {name: history for name, history in each.items() if name != site}
        return cls(each[site].readings, each[site].runs, others, each[site].held)

    def add_readings(self, time: Ints, power: Floats, held: Floats | None = None) -> None:
        """Add readings, and keep only what a forecast may use.

        The window counts back from the newest reading, so a silent meter does not empty it.
        """
        if len(time):
            merged = self.readings.updated(time, power)
            window = int(merged.time[-1]) - RECENT_READINGS, int(merged.time[-1])
            self.readings = merged.between(*window)
            held = power * np.nan if held is None else held
            if len(self.held) or not np.isnan(held).all():
                self.held = self.held.updated(time, held).between(*window).usable()

    def forget_after(self, time: int) -> None:
        self.readings, self.held = self.readings.between(0, time), self.held.between(0, time)
        self.runs = [run for run in self.runs if run.issue_time <= time]

    def add_run(self, run: WeatherRun) -> None:
        """Add or replace a run, and keep only what a forecast may use."""
        runs = latest_versions([*self.runs, run])
        self.runs = [r for r in runs if r.issue_time > runs[-1].issue_time - RECENT_RUNS]


def latest_versions(runs: Iterable[WeatherRun]) -> list[WeatherRun]:
    """The last given of each run, in order of issue."""
    latest = {(run.issue_time, run.source): run for run in runs}
    return [latest[key] for key in sorted(latest)]


@dataclass(frozen=True)
class SiteData:
    """All that a site's inbox ever held about one site, with when each part became available."""

    readings: ReadingBatch
    runs: list[WeatherRun]

    def arrived(self, after: int, until: int) -> "SiteData":
        """What became available in that time."""
        first, last = (
            bisect_right(self.runs, t, key=lambda r: r.available_at) for t in (after, until)
        )
        return SiteData(self.readings.arrived(after, until), self.runs[first:last])

    def before_refit(self, now: int, keep_flagged: bool = False) -> History:
        """What a refit at `now` knows. At equal times it follows readings and precedes weather."""
        runs = latest_versions(run for run in self.runs if run.available_at < now)
        return History(self.readings.as_of(now, keep_flagged).usable(), runs)
