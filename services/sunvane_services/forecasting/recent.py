"""A site's recent readings and weather runs as state rows, from which a forecaster is restored."""

import hashlib
from collections.abc import Iterable
from weakref import WeakValueDictionary

import orjson

from sunvane.core.arrays import floats, ints, nullable
from sunvane.core.times import DAY
from sunvane.messages import Weather
from sunvane.messages.state import State, stamp
from sunvane.models.history import RECENT_READINGS, RECENT_RUNS, History, WeatherRun

_RUNS = WeakValueDictionary[bytes, WeatherRun]()  # by the digest of their message


def run_of(encoded: bytes) -> WeatherRun:
    """The models of a process share a run, so it is parsed once and takes memory once."""
    digest = hashlib.sha256(encoded).digest()
    if (run := _RUNS.get(digest)) is None:
        run = _RUNS[digest] = WeatherRun.of(Weather.model_validate_json(encoded))
    return run


class RecentRows:
    def __init__(self, state: State, site: str, prefix: str = "") -> None:
        self._state = state
        # The length keeps one id from being the start of another.
        self._readings, self._runs = (
            f"{prefix}{k}/{len(site)}/{site}/" for k in ("readings", "run")
        )

    def load(self) -> History:
        history = History()
        for _, value in self._state.scan(self._readings):
            # The third column is there only on days with an outage or a curtailment.
            time, power, *held = orjson.loads(value)
            history.add_readings(ints(time), floats(power), *map(floats, held))
        for _, value in self._state.scan(self._runs):
            history.add_run(run_of(value))
        return history

    def save_readings(self, history: History, times: Iterable[int]) -> None:
        """Write the days that these times are in."""
        for day in {time - time % DAY for time in times}:
            if len(part := history.readings.between(day - 1, day + DAY - 1)):
                columns = [part.time.tolist(), nullable(part.power)]
                if len(history.held.between(day - 1, day + DAY - 1)):
                    columns.append(nullable(history.held.at(part.time)))
                if self._state.get(self._readings + stamp(day)) is None:
                    oldest = int(history.readings.time[-1]) - RECENT_READINGS - DAY
                    self._state.delete_range(self._readings, stamp(oldest))
                self._state.put_json(self._readings + stamp(day), columns)

    def save_run(self, history: History, run: WeatherRun, encoded: bytes) -> None:
        self._state.put(f"{self._runs}{stamp(run.issue_time)}/{run.source}", encoded)
        self._state.delete_range(self._runs, stamp(history.runs[-1].issue_time - RECENT_RUNS))

    def delete_after(self, history: History, time: int) -> None:
        self._state.delete_from(self._runs, stamp(time + 1))
        self._state.delete_from(self._readings, stamp(time - time % DAY))
        self.save_readings(history, [time])
