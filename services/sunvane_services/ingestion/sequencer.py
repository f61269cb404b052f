"""Writes each site's inbox: readings, weather, ticks, refits and activations, in one order."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.intake import feeds
from sunvane.intake.checks import Clock, Sample
from sunvane.intake.deliveries import (
    PULSE,
    READING,
    SCHEDULED_TICK,
    Arrival,
    Backfill,
    Delivery,
    Pin,
    arrivals,
)
from sunvane.intake.meter import Step, readings_message
from sunvane.intake.schedule import Schedule, ScheduleState
from sunvane.messages import (
    Activation,
    Availability,
    Forecast,
    RawAvailability,
    RawRun,
    Refit,
    Tick,
    Weather,
)
from sunvane.site import Site
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Gauge, Service, State, stamp
from sunvane.times import iso
from sunvane_services.ingestion.meters import StoredMeter

_STEPS_IN_MESSAGE = 800


@dataclass
class Inbox:
    schedule: ScheduleState = field(default_factory=ScheduleState)
    setup: str = ""  # digest of the configuration that the models were trained under
    awaited: int | None = None  # on the data clock, the refit that holds everything back
    done: int = 0  # how much of the held-back delivery is already in the inbox
    issue_when_trained: bool = False
    last_reading: int = 0
    newest: dict[str, str] = field(default_factory=dict)  # each model's last trained version
    pins: dict[str, str] = field(default_factory=dict)


_INBOX = TypeAdapter(Inbox)


def _inbox(state: State) -> Inbox:
    return _INBOX.validate_json(state.get("inbox") or b"{}")


class Sequencer(Service):
    group = "ingestion"
    topics = (topics.DELIVERIES, topics.MANIFESTS)

    def __init__(self, config: Config, clock: Clock) -> None:
        self._config, self._clock = config, clock

    def handle(self, record: Record, context: Context) -> bool:
        if context.key not in self._config.sites:
            context.reject(
                record.value, record.topic, "the site is not in ingestion's configuration"
            )
            return True
        turn = _Turn(self._config, self._clock, context)
        finished = True
        if record.topic == topics.MANIFESTS:
            turn.activate(Activation.model_validate_json(record.value), int(record.time))
        elif (delivery := Delivery.model_validate_json(record.value)).backfill:
            finished = turn.backfill(delivery, delivery.backfill)
        elif delivery.forecast:
            _pass_on(delivery.forecast, self._config, context)
        elif delivery.pin:
            turn.pin(delivery.pin, delivery.received_at)
        elif delivery.refit:
            finished = turn.refit()
        else:
            finished = turn.deliver(delivery)
        turn.save()
        return finished

    def gauges(self, state: State) -> Iterator[Gauge]:
        inbox, site = _inbox(state), {"site": state.key}
        clock = inbox.schedule.clock
        if not clock or state.key not in self._config.sites:
            return
        yield Gauge("clock_timestamp_seconds", site, clock)
        step = self._config.sites[state.key].step
        yield Gauge("schedule_seconds", site, max(self._config.forecast.every, step))
        yield Gauge(
            "reading_age_seconds", site, clock - (inbox.last_reading or inbox.schedule.first_seen)
        )
        for source, feed in inbox.schedule.feeds.items():
            if feed.issues and source in self._config.nwp:
                yield Gauge(
                    "weather_age_seconds", {**site, "source": source}, clock - feed.issues[-1]
                )


def _pass_on(forecast: Forecast, config: Config, context: Context) -> None:
    """Publish a vendor's forecast, once: it can never change."""
    row = f"vendor/{stamp(forecast.issue_time)}/{forecast.model}"
    last = forecast.valid_time[-1], forecast.mean[-1]  # a later repeat has lost its first steps
    if (known := context.get_json(row)) is None:
        context.put_json(row, last)
        context.delete_range(
            "vendor/", stamp(forecast.issue_time - config.verification.corrections)
        )
        context.send(topics.MODEL_FORECASTS, forecast)
    elif tuple(known) != last:
        reason = "a forecast with that issue_time is already published, and cannot change"
        context.reject(forecast.encode(), "ingestion", reason)


def setup_digest(config: Config, site: Site) -> str:
    models = [f"{name}{config.build(name).model_dump_json()}" for name in config.models_of(site)]
    text = repr(
        (
            site.model_dump_json(exclude_defaults=True, exclude={"ramp_size", "ramp_within"}),
            models,
            config.sources_of(site),
            config.training.refit,
            [config.upgrades[source] for source in config.sources_of(site)],
        )
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _Turn:
    """The handling of one message for one site."""

    def __init__(self, config: Config, clock: Clock, context: Context) -> None:
        self._config, self._context, self._wall = config, context, clock == "wall"
        self._site = config.sites[context.key]
        self._inbox = _inbox(context)
        self._state = self._inbox.schedule
        self._setup = context.remembered("setup", lambda: setup_digest(config, self._site))
        self._meters: dict[str, StoredMeter] = {}
        self._schedule = Schedule(config, self._site, self._state, self._meter(context.key).limits)

    def _meter(self, of: str) -> StoredMeter:
        if of not in self._meters:
            self._meters[of] = StoredMeter(self._config, of, self._context)
        return self._meters[of]

    def save(self) -> None:
        for meter in self._meters.values():
            meter.save()
        self._context.put("inbox", _INBOX.dump_json(self._inbox))

    def deliver(self, delivery: Delivery) -> bool:
        """Put a delivery in the inbox. False if it must wait for a refit to end."""
        found = self._known(delivery)
        if self._wall:
            found = sorted(
                (a._replace(time=delivery.received_at) for a in found), key=lambda a: a[:3]
            )
        groups = [(key, list(group)) for key, group in groupby(found, key=lambda a: a[:2])]
        if delivery.pulse is not None:
            groups.append(((delivery.pulse, PULSE), []))
        for (time, phase), group in groups[self._inbox.done :]:
            if not self._advance(time, phase):
                return False
            now = self._state.clock = max(self._state.clock, time)
            if phase <= READING:
                for of, steps in self._measure(group, now, history=False).items():
                    self._send_readings(of, steps, now)
            elif group:
                for arrival in group:
                    self._take_run(arrival, now, act=True)
                self._check_weather(now)
                self._advance(now, SCHEDULED_TICK)
            self._inbox.done += 1
        self._inbox.done = 0
        self._reissue(delivery.received_at)
        return True

    def _reissue(self, received_at: int) -> None:
        state = self._state
        if not self._wall:
            # At a scheduled time, the readings of that time come first, and its tick then serves.
            if state.clock == state.next_tick and self._inbox.last_reading < state.clock:
                return
            received_at = state.clock
        if self._inbox.awaited is None and (tick := self._schedule.reissued(received_at)):
            self._emit(tick)

    def backfill(self, delivery: Delivery, backfill: Backfill) -> bool:
        """Put history in the inbox, and train once it is all there."""
        if self._inbox.awaited is not None:
            return False
        row = f"load/{backfill.load}"
        if backfill.part <= self._context.get_json(row, 0):
            return True
        self._context.put_json(row, backfill.part)
        steps: defaultdict[str, list[Step]] = defaultdict(list)
        for (time, phase), group in groupby(self._known(delivery), key=lambda a: a[:2]):
            time = min(time, delivery.received_at) if self._wall else time
            self._state.first_seen = min(self._state.first_seen or time, time)
            self._state.clock = max(self._state.clock, time)
            if phase <= READING:
                for of, new in self._measure(list(group), time, history=True).items():
                    steps[of] += new
            else:
                for arrival in group:
                    self._take_run(arrival, time, act=False)
        for of, new in steps.items():
            self._send_readings(of, new, self._state.clock)
        if backfill.part == backfill.parts:
            if self._wall:
                self._state.clock = max(self._state.clock, delivery.received_at)
            self._state.next_tick = None  # the time that history spans needs no forecasts
            self._schedule.start(self._state.clock)
            self._refit_now()
        return True

    def refit(self) -> bool:
        if self._inbox.awaited is not None:
            return False
        self._refit_now()
        return True

    def activate(self, activation: Activation, received_at: int) -> None:
        self._catch_up(received_at)
        now = self._state.clock
        self._inbox.newest |= activation.versions
        self._announce(activation.model_copy(update={"trained": activation.versions}))
        for name in (*activation.versions, *activation.failures):
            self._context.alert("training-failed", name, now, activation.failures.get(name))
        if activation.failures:
            self._schedule.retry_tomorrow()
        if activation.trained_until >= (self._inbox.awaited or 0):
            self._inbox.awaited = None
        if self._inbox.issue_when_trained:
            self._inbox.issue_when_trained = False
            self._emit(self._schedule.tick(now, all_models=True))

    def pin(self, pin: Pin, received_at: int) -> None:
        """Hold a model at a version, or let it go to its newest; and issue with that at once."""
        self._catch_up(received_at)
        self._inbox.pins.pop(pin.model, None)
        self._inbox.pins |= {pin.model: pin.to} if pin.to else {}
        if version := pin.to or self._inbox.newest.get(pin.model):
            now, versions = self._state.clock, {pin.model: version}
            self._announce(
                Activation(
                    site=self._site.id, available_at=now, trained_until=now, versions=versions
                )
            )
            self._emit(self._schedule.tick(now, all_models=True))

    def _catch_up(self, received_at: int) -> None:
        """On the wall clock, a message also tells the time."""
        if self._wall:
            self._advance(received_at, READING)
            self._state.clock = max(self._state.clock, received_at)

    def _announce(self, activation: Activation) -> None:
        pins = self._inbox.pins
        versions = {name: pins.get(name, version) for name, version in activation.versions.items()}
        changes = {"available_at": self._state.clock, "versions": versions, "pinned": sorted(pins)}
        self._context.send(topics.INPUTS, activation.model_copy(update=changes))

    def _known(self, delivery: Delivery) -> list[Arrival]:
        """The delivery's parts, less those about a neighbour that has since been removed."""
        found = arrivals(delivery.samples, delivery.runs, delivery.limits)
        return [arrival for arrival in found if arrival.of in self._config.sites]

    def _advance(self, time: int, phase: int) -> bool:
        """Emit all that is due before `phase` at `time`. False if a refit must end first."""
        if self._inbox.awaited is not None:
            return False
        self._schedule.start(time)
        if self._wall:
            self._schedule.skip_missed(time)
        if self._inbox.setup != self._setup:
            if self._inbox.setup:
                self._refit_now()
            self._inbox.setup = self._setup
        silent_since = None if self._wall else self._state.clock
        while self._inbox.awaited is None:
            due = self._schedule.next_due(time, phase, silent_since)
            if due is None:
                return True
            self._emit(due)
        return False

    def _refit_now(self) -> None:
        self._inbox.setup, self._inbox.issue_when_trained = self._setup, self._wall
        self._emit(self._schedule.refit(self._state.clock))

    def _emit(self, due: Refit | Tick) -> None:
        if isinstance(due, Refit):
            due = due.model_copy(update={"pinned": sorted(self._inbox.pins.values())})
        self._context.send(topics.INPUTS, due)
        if isinstance(due, Tick):
            self._check_weather(due.available_at)
        elif not self._wall:
            self._inbox.awaited = due.available_at

    def _check_weather(self, now: int) -> None:
        stale = self._schedule.stale(now)
        for source in dict.fromkeys([*self._config.sources_of(self._site), *self._state.feeds]):
            self._context.alert("stale-weather", source, now, stale.get(source))

    def _measure(self, group: list[Arrival], now: int, history: bool) -> dict[str, list[Step]]:
        found = {}
        for of, listed in groupby(group, key=lambda arrival: arrival.of):
            meter, items = self._meter(of), [arrival.item for arrival in listed]
            found[of] = meter.take([i for i in items if isinstance(i, Sample)], now, history)
            for entry in (item for item in items if isinstance(item, RawAvailability)):
                until, steps = meter.take_limit(entry, now) or (None, [])
                found[of] += steps
                if until is not None and of == self._site.id:
                    news = Availability(site=of, available_at=now, limit=entry.limit())
                    self._context.send(topics.INPUTS, news)
                    self._schedule.saw_limit(entry.start, until, now)
        return found

    def _send_readings(self, of: str, steps: list[Step], now: int) -> None:
        for start in range(0, len(steps), _STEPS_IN_MESSAGE):
            part = steps[start : start + _STEPS_IN_MESSAGE]
            self._context.send(topics.INPUTS, readings_message(self._site.id, of, part, now))
        if of == self._site.id:
            ends = [step.end for step in steps if step.power is not None]
            self._inbox.last_reading = max([self._inbox.last_reading, *ends])

    def _take_run(self, arrival: Arrival, now: int, act: bool) -> None:
        run = arrival.item
        assert isinstance(run, RawRun)
        if (run := self._screened(run)).valid_time:
            if not self._is_news(run):
                return
            self._meter(run.site).saw_run(run)
            self._context.send(
                topics.INPUTS,
                Weather.model_construct(
                    site=self._site.id,
                    of=run.site,
                    available_at=now,
                    source=run.source,
                    issue_time=run.issue_time,
                    valid_time=run.valid_time,
                    variables=run.variables,
                ),
            )
        self._schedule.saw_run(run, now, act)

    def _screened(self, run: RawRun) -> RawRun:
        site, row = (
            self._config.sites[run.site],
            f"driven/{len(run.source)}/{run.source}/{run.site}",
        )
        driven = self._context.get(row) is not None
        if feeds.has_driver(site, run):
            if not driven:
                self._context.put(row, b"")
        elif driven and run.valid_time:
            empty, reason = feeds.emptied(site, run)
            if site is self._site:
                self._context.reject(run.encode(), "ingestion", reason)
            return empty
        return run

    def _is_news(self, run: RawRun) -> bool:
        """Remember a run, unless it repeats or contradicts one that is known."""
        row = f"run/{stamp(run.issue_time)}/{len(run.source)}/{run.source}/{run.site}"
        digest = hashlib.sha256(repr((run.valid_time, run.variables)).encode()).hexdigest()[:16]
        revision, known = self._context.get_json(row, (-1, None))
        if run.revision == revision and digest != known and run.site == self._site.id:
            self._context.reject(
                run.encode(),
                "ingestion",
                f"the {iso(run.issue_time)} run of {run.source} is already known with other values "
                f"at revision {revision}; send a higher revision to replace it",
            )
        if run.revision <= revision:
            return False
        self._context.put_json(row, (run.revision, digest))
        if run.site == self._site.id:
            self._context.delete_range(
                "run/", stamp(run.issue_time - self._config.verification.corrections)
            )
        return bool(digest != known)
