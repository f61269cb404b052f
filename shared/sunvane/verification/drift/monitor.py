"""Follows one site's inbox, judges each finished day, and raises and clears the `drift` alerts."""

from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import Readings, Tick, Weather, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.flags import Flag
from sunvane.messages.state import State
from sunvane.models.history import ReadingBatch
from sunvane.verification.drift.cusum import RETENTION, THRESHOLD, DriftDetector
from sunvane.verification.drift.evidence import Baseline
from sunvane.verification.drift.store import DayStore

STUCK_FOR = 12 * HOUR  # a meter that is stuck for this long raises an alert


@dataclass
class DriftProgress:
    """The state row `progress`."""

    next_day: int = 0  # the start of the first day that has not been judged
    newest: int = 0  # the time of the newest reading
    stuck: list[int] = field(default_factory=list)  # first and last time of the latest stuck spell
    watches: dict[str, DriftDetector] = field(default_factory=dict)  # by weather source

    @classmethod
    def of(cls, state: State) -> "DriftProgress":
        return _PROGRESS.validate_json(state.get("progress") or b"{}")

    def add_readings(self, readings: ReadingBatch, step: int) -> None:
        self.newest = max(self.newest, int(readings.time.max()))
        for end in np.sort(readings.time[readings.flags & int(Flag.STUCK) > 0]).tolist():
            first, last = self.stuck or (0, 0)
            if end > last:
                self.stuck = [first if end == last + step else end, end]


_PROGRESS = TypeAdapter(DriftProgress)


def threshold(config: Config, site: Site) -> float:
    return THRESHOLD[site.kind] * config.alerts.patience


class DriftMonitor:
    """Watches the site `context.key`. It is built anew from the state for each message."""

    def __init__(self, config: Config, context: Context) -> None:
        self._config, self._context, self._site = config, context, config.sites[context.key]
        self._progress = DriftProgress.of(context)
        self._store = DayStore(config, self._site, context, self._progress.next_day)

    def uses(self, site_id: str | None) -> bool:
        """Whether a message about this site matters. Ticks are about no site."""
        return site_id in (None, self._site.id, *self._store.neighbours)

    def handle(self, message: object) -> None:
        progress = self._progress
        if isinstance(message, Weather):
            self._store.add_run(message)
        elif isinstance(message, Readings):
            self._store.add_readings(message)
            if message.of == self._site.id:
                progress.add_readings(ReadingBatch.of([message]), self._site.step)
        elif isinstance(message, Tick):  # only ticks raise alerts, so loading history raises none
            now = message.available_at
            if message.rewound:
                progress.newest, progress.stuck = min(progress.newest, now), []
                progress.next_day = min(progress.next_day, now // DAY * DAY)
            self._check_meter(now)
            self._close_days(now)
        if (encoded := _PROGRESS.dump_json(progress)) != self._context.get("progress"):
            self._context.put("progress", encoded)

    def _check_meter(self, now: int) -> None:
        first, last = self._progress.stuck or (0, 0)
        stuck = last == self._progress.newest and last - first + self._site.step >= STUCK_FOR
        detail = f"The meter has shown one value since {iso(first)}" if stuck else None
        self._context.alert("drift", "meter", now, detail, cause="meter", start=first)

    def _close_days(self, now: int) -> None:
        """Judge each day whose readings are in, however late they came."""
        until = min(self._progress.newest, now) // DAY * DAY
        if until > self._progress.next_day:
            starts = range(max(self._progress.next_day, until - RETENTION), until, DAY)
            for source in self._config.sources_of(self._site):
                self._judge(source, starts, now)
            self._store.delete(open_until=until, closed_until=until - RETENTION)
            self._progress.next_day = until

    def _judge(self, source: str, starts: range, now: int) -> None:
        site, context = self._site, self._context
        detector = self._progress.watches.setdefault(source, DriftDetector())
        before, past = detector.finding(), self._store.closed_days(source)
        for start in starts:
            if (day := self._store.close(source, start)) is None:
                continue
            past[start] = day
            if len(day.pairs) and (earlier := detector.baseline_days(site, past, start)):
                evidence = Baseline(site, [past[time] for time in earlier]).evidence(day)
                detector.update(start, evidence, threshold(self._config, site))
        finding, subject = detector.finding(), f"weather {source}"
        if before and (not finding or finding.cause != before.cause):
            context.alert("drift", subject, now, None)
        if finding:
            cause, start, size, detail = finding
            context.alert("drift", subject, now, detail, cause, start=start, size=size)
            if not before and self._config.alerts.refit:
                context.send(topics.DELIVERIES, Delivery(site=site.id, received_at=now, refit=True))
