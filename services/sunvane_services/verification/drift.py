"""Watches each site's inbox for drift, a day at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import INPUT, Envelope, Readings, Tick, Weather, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.flags import Flag
from sunvane.messages.state import State
from sunvane.models.history import ReadingBatch
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane.verification.drift.evidence import FAULTS, Baseline
from sunvane.verification.drift.watch import KEPT, THRESHOLD, Watch
from sunvane_services.verification.days import Days

STUCK_FOR = 12 * HOUR
_STUCK_FLAGS = int(Flag.STUCK)


@dataclass
class Progress:
    next_day: int = 0  # the first that has not been weighed
    newest: int = 0  # reading
    stuck: list[int] = field(
        default_factory=list
    )  # the first and last of the latest stuck readings
    watches: dict[str, Watch] = field(default_factory=dict)  # by weather source


_PROGRESS = TypeAdapter(Progress)


class DriftWatcher(Service):
    group = "drift"
    topics = (topics.INPUTS,)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if (site := self._config.sites.get(context.key)) is None:
            return True
        envelope = Envelope.model_validate_json(record.value)
        if envelope.type not in ("readings", "weather", "tick"):
            return True
        stored = context.get("progress") or b"{}"
        progress = _PROGRESS.validate_json(stored)
        days = Days(self._config, site, context, progress.next_day)
        if envelope.of not in (None, site.id, *days.neighbours):
            return True
        if isinstance(message := INPUT.validate_json(record.value), Weather):
            days.add_run(message)
        elif isinstance(message, Readings):
            days.add_readings(message)
            if message.of == site.id:
                _follow_meter(site, ReadingBatch.of([message]), progress)
        elif isinstance(message, Tick):  # so that loading history raises nothing about the past
            if message.rewound:
                progress.newest, progress.stuck = min(progress.newest, message.available_at), []
                progress.next_day = min(progress.next_day, message.available_at // DAY * DAY)
            self._judge(site, days, progress, message.available_at, context)
        if (changed := _PROGRESS.dump_json(progress)) != stored:
            context.put("progress", changed)
        return True

    def _judge(
        self, site: Site, days: Days, progress: Progress, now: int, context: Context
    ) -> None:
        first, last = progress.stuck or (0, 0)
        stuck = last == progress.newest and last - first + site.step >= STUCK_FOR
        detail = f"The meter has shown one value since {iso(first)}" if stuck else None
        context.alert("drift", "meter", now, detail, cause="meter", start=first)

        # A day is weighed once its readings are in, however late they come.
        until = min(progress.newest, now) // DAY * DAY
        if until <= progress.next_day:
            return
        for source in self._config.sources_of(site):
            watch, past = progress.watches.setdefault(source, Watch()), days.closed(source)
            before = watch.finding()
            for start in range(max(progress.next_day, until - KEPT), until, DAY):
                if (day := days.close(source, start)) is None:
                    continue
                past[start] = day
                if len(day.pairs) and (earlier := watch.baseline_days(site, past, start)):
                    found = Baseline(site, [past[time] for time in earlier]).weigh(day)
                    watch.take(start, found, self._threshold(site))
            finding, subject = watch.finding(), f"weather {source}"
            if before and (not finding or finding.cause != before.cause):
                context.alert("drift", subject, now, None)
            if finding:
                context.alert(
                    "drift",
                    subject,
                    now,
                    finding.detail,
                    finding.cause,
                    start=finding.start,
                    size=finding.size,
                )
                if not before and self._config.alerts.refit:
                    context.send(
                        topics.DELIVERIES, Delivery(site=site.id, received_at=now, refit=True)
                    )
        days.forget(until, until - KEPT)
        progress.next_day = until

    def _threshold(self, site: Site) -> float:
        return THRESHOLD[site.kind] * self._config.alerts.patience

    def gauges(self, state: State) -> Iterator[Gauge]:
        watches = _PROGRESS.validate_json(state.get("progress") or b"{}").watches
        for source, watch in watches.items():
            if source in self._config.nwp:
                labels, finding = {"site": state.key, "source": source}, watch.finding()
                enough = self._threshold(self._config.sites[state.key])
                for cause in dict.fromkeys(fault.cause for fault in FAULTS):
                    most = max(
                        watch.strength(n, enough) for n, f in enumerate(FAULTS) if f.cause == cause
                    )
                    yield Gauge("drift_evidence", {**labels, "cause": cause}, most)
                yield Gauge("drift_size", labels, finding.size if finding else 0)


def _follow_meter(site: Site, ledger: ReadingBatch, progress: Progress) -> None:
    progress.newest = max(progress.newest, int(ledger.time.max()))
    for end in np.sort(ledger.time[ledger.flags & _STUCK_FLAGS > 0]).tolist():
        first, last = progress.stuck or (0, 0)
        if end > last:
            progress.stuck = [first if end == last + site.step else end, end]
