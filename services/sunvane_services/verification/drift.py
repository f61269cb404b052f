"""Watches each site's inbox for drift, a day at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from sunvane.arrays import Floats, Ints
from sunvane.config import Config
from sunvane.drift import evidence
from sunvane.drift.evidence import FAULTS, Day
from sunvane.drift.watch import KEPT, THRESHOLD, Watch
from sunvane.history import Ledger, Run
from sunvane.intake.deliveries import Delivery
from sunvane.messages import INPUT, Envelope, Readings, Weather
from sunvane.quality.flags import Flag
from sunvane.site import Site
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Gauge, Service, State, stamp
from sunvane.times import DAY, HOUR, iso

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


class _Days:
    """One series of a site, in a row for each day that is still open."""

    def __init__(self, context: Context, site: Site, name: str) -> None:
        self._context, self._step, self._prefix = context, site.step, f"open/{len(name)}/{name}/"

    def get(self, start: int) -> Floats:
        stored = self._context.get(self._prefix + stamp(start))
        return (
            np.frombuffer(stored, "<f4").astype(float)
            if stored
            else np.full(DAY // self._step, np.nan)
        )

    def put(self, ends: Ints, values: Floats, after: int) -> None:
        starts = (ends - 1) // DAY * DAY
        for start in np.unique(starts[starts >= after]).tolist():
            day, today = self.get(start), starts == start
            day[(ends[today] - start) // self._step - 1] = values[today]
            self._context.put(self._prefix + stamp(start), day.astype("<f4").tobytes())

    def forget(self, until: int) -> None:
        self._context.delete_range(self._prefix, stamp(until))


class DriftWatcher(Service):
    group = "drift"
    topics = (topics.INPUTS,)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        site, envelope = (
            self._config.sites.get(context.key),
            Envelope.model_validate_json(record.value),
        )
        if site is None or not (envelope.of == site.id or envelope.type == "tick"):
            return True
        stored = context.get("progress") or b"{}"
        progress, message = _PROGRESS.validate_json(stored), INPUT.validate_json(record.value)
        if isinstance(message, Weather):
            run = Run.of(message)
            driver = evidence.driver(site, run)
            known = np.isfinite(driver) & (run.valid > message.available_at)
            _Days(context, site, f"of {run.source}").put(
                run.valid[known], driver[known], progress.next_day
            )
        elif isinstance(message, Readings):
            ledger = Ledger.of([message])
            _Days(context, site, "power").put(ledger.time, ledger.usable_power(), progress.next_day)
            _follow_meter(site, ledger, progress)
        else:  # only on ticks, so that loading history raises nothing about the past
            self._judge(site, progress, message.available_at, context)
        if (changed := _PROGRESS.dump_json(progress)) != stored:
            context.put("progress", changed)
        return True

    def _judge(self, site: Site, progress: Progress, now: int, context: Context) -> None:
        first, last = progress.stuck or (0, 0)
        stuck = last == progress.newest and last - first + site.step >= STUCK_FOR
        detail = f"The meter has shown one value since {iso(first)}" if stuck else None
        context.alert("drift", "meter", now, detail, cause="meter", start=first)

        # A day is weighed once its readings are in, however late they come.
        until = min(progress.newest, now) // DAY * DAY
        if until <= progress.next_day:
            return
        power = _Days(context, site, "power")
        for source in self._config.sources_of(site):
            watch, forecasts = (
                progress.watches.setdefault(source, Watch()),
                _Days(context, site, f"of {source}"),
            )
            prefix, before = f"day/{len(source)}/{source}/", watch.finding()
            past = {int(name): _decode(value) for name, value in context.scan(prefix)}
            for start in range(max(progress.next_day, until - KEPT), until, DAY):
                if np.isnan(readings := power.get(start)).all():
                    continue
                day = past[start] = evidence.day_of(
                    site,
                    np.arange(start, start + DAY, site.step) + site.step,
                    forecasts.get(start),
                    readings,
                )
                context.put(
                    prefix + stamp(start),
                    np.append(day.pairs, day.in_the_dark).astype("<f8").tobytes(),
                )
                if found := watch.weigh(site, past, start, day):
                    watch.take(start, found, THRESHOLD[site.kind] * self._config.alerts.patience)
            context.delete_range(prefix, stamp(until - KEPT))
            forecasts.forget(until)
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
        power.forget(until)
        progress.next_day = until

    def gauges(self, state: State) -> Iterator[Gauge]:
        watches = _PROGRESS.validate_json(state.get("progress") or b"{}").watches
        for source, watch in watches.items():
            if source in self._config.nwp:
                labels, finding = {"site": state.key, "source": source}, watch.finding()
                enough = (
                    THRESHOLD[self._config.sites[state.key].kind] * self._config.alerts.patience
                )
                for cause in dict.fromkeys(fault.cause for fault in FAULTS):
                    most = max(
                        s.evidence
                        for s, f in zip(watch.sums, FAULTS, strict=True)
                        if f.cause == cause
                    )
                    yield Gauge("drift_evidence", {**labels, "cause": cause}, most / enough)
                yield Gauge("drift_size", labels, finding.size if finding else 0)


def _decode(value: bytes) -> Day:
    numbers = np.frombuffer(value, "<f8")
    return Day(numbers[:-1].reshape(-1, 3), float(numbers[-1]))


def _follow_meter(site: Site, ledger: Ledger, progress: Progress) -> None:
    progress.newest = max(progress.newest, int(ledger.time.max()))
    for end in np.sort(ledger.time[ledger.flags & _STUCK_FLAGS > 0]).tolist():
        first, last = progress.stuck or (0, 0)
        if end > last:
            progress.stuck = [first if end == last + site.step else end, end]
