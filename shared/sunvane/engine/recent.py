"""A site's recent history: in memory for forecasts, and in state rows for a restart."""

import orjson

from sunvane.core.arrays import floats, ints, nullable
from sunvane.core.times import DAY
from sunvane.messages import Readings, Weather
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import RECENT_READINGS, RECENT_RUNS, History, ReadingBatch, WeatherRun


class Recent:
    def __init__(self, context: Context) -> None:
        self._context = context

    def of(self, site: str) -> History:
        return self._context.cached(f"history/{site}", lambda: self._restore(site))

    def _restore(self, site: str) -> History:
        history = History()
        for _, value in self._context.scan(_prefix("readings", site)):
            # The third column is there only on days with an outage or a curtailment.
            time, power, *held = orjson.loads(value)
            history.add_readings(ints(time), floats(power), *map(floats, held))
        for _, value in self._context.scan(_prefix("run", site)):
            history.add_run(WeatherRun.of(Weather.model_validate_json(value)))
        return history

    def add_readings(self, message: Readings) -> None:
        history, prefix, ledger = (
            self.of(message.of),
            _prefix("readings", message.of),
            ReadingBatch.of([message]),
        )
        before = int(history.readings.time.max(initial=0))
        history.add_readings(ledger.time, ledger.usable_power(), ledger.held_power())
        for day in {time - time % DAY for time in message.interval_end}:
            self._keep_day(history, prefix, day)
        newest = int(history.readings.time.max(initial=0))
        if newest // DAY > before // DAY:
            self._context.delete_range(prefix, stamp(newest - RECENT_READINGS - DAY))

    def rewind(self, site: str, to: int) -> None:
        """Forget what is dated after a time."""
        history, prefix = self.of(site), _prefix("readings", site)
        history.readings, history.held = (
            own.between(0, to) for own in (history.readings, history.held)
        )
        history.runs = [run for run in history.runs if run.issue_time <= to]
        self._context.delete_from(_prefix("run", site), stamp(to + 1))
        self._context.delete_from(prefix, stamp(to - to % DAY))
        self._keep_day(history, prefix, to - to % DAY)

    def _keep_day(self, history: History, prefix: str, day: int) -> None:
        if len(part := history.readings.between(day - 1, day + DAY - 1)):
            columns = [part.time.tolist(), nullable(part.power)]
            if len(history.held.between(day - 1, day + DAY - 1)):
                columns.append(nullable(history.held.at(part.time)))
            self._context.put_json(prefix + stamp(day), columns)

    def add_run(self, message: Weather, encoded: bytes) -> None:
        history, prefix = self.of(message.of), _prefix("run", message.of)
        history.add_run(WeatherRun.of(message))
        self._context.put(f"{prefix}{stamp(message.issue_time)}/{message.source}", encoded)
        self._context.delete_range(prefix, stamp(history.runs[-1].issue_time - RECENT_RUNS))


def _prefix(kind: str, site: str) -> str:
    return f"{kind}/{len(site)}/{site}/"  # the length keeps one id from being the start of another
