"""Writes each site's inbox: readings, weather, ticks, refits and activations, in one order."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby

from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, format_duration, iso
from sunvane.engine.clock import ClockWatch
from sunvane.engine.schedule import Schedule, ScheduleState
from sunvane.ingest import runs, vendors
from sunvane.ingest.arrivals import PULSE, READING, SCHEDULED_TICK, Arrival, arrivals
from sunvane.ingest.meter import Step, readings_message
from sunvane.ingest.stored_meter import StoredMeter
from sunvane.ingest.validation import Clock
from sunvane.messages import (
    Activation,
    Availability,
    Message,
    RawAvailability,
    RawRun,
    Refit,
    RejectedKind,
    Tick,
    Weather,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Backfill, Delivery, FileMark, Pin, Sample
from sunvane.messages.internal import MemberUpdate, ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State

_REASONS_KEPT = 100
_STEPS_IN_MESSAGE = 800


@dataclass
class InboxState:
    schedule: ScheduleState = field(default_factory=ScheduleState)
    setup: str = ""  # digest of the configuration that the models were trained under
    awaited: int | None = None  # on the data clock, the refit that holds everything back
    # Of the delivery that waits for it: its offset, how many of its arrivals count, how many groups of
    # them are in the inbox already, and its refusals so far.
    held: int | None = None
    kept: int | None = None
    done: int = 0
    refused: int = 0
    reasons: list[str] = field(default_factory=list)
    clock: ClockWatch = field(default_factory=ClockWatch)
    issue_when_trained: bool = False
    last_reading: int = 0
    newest: dict[str, str] = field(default_factory=dict)  # each model's last trained version
    pins: dict[str, str] = field(default_factory=dict)


_INBOX = TypeAdapter(InboxState)


def inbox_of(state: State) -> InboxState:
    return _INBOX.validate_json(state.get("inbox") or b"{}")


def setup_digest(config: Config, site: Site) -> str:
    models = [f"{name}{config.build(name).model_dump_json()}" for name in config.models_of(site)]
    text = repr(
        (
            site.model_dump_json(
                exclude_defaults=True, exclude={"aliases", "ramp_size", "ramp_within"}
            ),
            models,
            config.sources_of(site),
            config.training.refit,
            [config.upgrades[source] for source in config.sources_of(site)],
        )
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Inbox:
    """The handling of one message for one site."""

    def __init__(self, config: Config, clock: Clock, context: Context) -> None:
        self._config, self._context, self._wall = config, context, clock == "wall"
        self._site = config.sites[context.key]
        self._inbox = inbox_of(context)
        self._state = self._inbox.schedule
        self._setup = context.cached("setup", lambda: setup_digest(config, self._site))
        self._meters: dict[str, StoredMeter] = {}
        self._delivery: Delivery | None = None
        self._file: FileMark | None = None
        self._clock_before = self._state.clock
        self._schedule = Schedule(config, self._site, self._state, self._meter(context.key).limits)

    def _meter(self, of: str) -> StoredMeter:
        if of not in self._meters:
            self._meters[of] = StoredMeter(self._config, of, self._context, self._refuse)
        return self._meters[of]

    def save(self) -> None:
        for meter in self._meters.values():
            meter.save()
        leap = HOUR if self._wall else self._config.ingestion.max_jump
        self._inbox.clock.moved(self._clock_before, self._state.clock, leap)
        self._context.put("inbox", _INBOX.dump_json(self._inbox))

    def take(self, delivery: Delivery, offset: int) -> bool:
        """False if it must wait for a refit to end. It is then offered again, and goes on where it was."""
        inbox, finished = self._inbox, True
        if inbox.held not in (None, offset):  # the one that waited has failed since
            inbox.done, inbox.refused, inbox.reasons = 0, 0, []
        self._delivery, self._file = delivery, delivery.file
        if delivery.rewind is not None:
            self._rewind(delivery.rewind)
        elif delivery.resume is not None:
            self._resume(delivery.resume, delivery.received_at)
        elif delivery.backfill:
            finished = self._backfill(delivery, delivery.backfill)
        elif delivery.forecast:
            try:
                vendors.publish(
                    delivery.forecast, self._config.verification.corrections, self._context
                )
            except InputError as error:
                self._refuse(delivery.forecast, str(error))
        elif delivery.pin:
            self._pin(delivery.pin, delivery.received_at)
        elif delivery.refit:
            finished = self._refit()
        else:
            finished = self._deliver(delivery, first_try=inbox.held != offset)
        inbox.held = None if finished else offset
        if finished:
            if delivery.receipt:
                outcome = ReceiptUpdate(
                    receipt=delivery.receipt, rejected=inbox.refused, reasons=inbox.reasons
                )
                self._context.forward([Outgoing(topics.RECEIPTS, "", outcome.encode())])
            inbox.refused, inbox.reasons = 0, []
        self.save()
        return finished

    def _refuse(self, item: Message, reason: str, kind: RejectedKind = "input") -> None:
        """A neighbour's own inbox reports what is wrong with its input."""
        if getattr(item, "site", None) == self._site.id:
            self._context.reject(item.encode(), "ingestion", reason, kind)
            self._inbox.refused += self._delivery.rows_of(item) if self._delivery else 1
            self._inbox.reasons = [*self._inbox.reasons, reason[:2000]][:_REASONS_KEPT]

    def _without_lone_stamps(self, found: list[Arrival], first_try: bool) -> list[Arrival]:
        """On the data clock, one wrong stamp would hold the site at that time for good."""
        if self._wall:
            return found
        inbox, most = self._inbox, self._config.ingestion.max_jump
        if first_try:
            lone = inbox.clock.lone(found, self._state.clock, most)
            inbox.kept = len(found) - len(lone)
            for time, _, of, item in lone:
                self._refuse(
                    item.raw(of) if isinstance(item, Sample) else item,
                    f"it would move the site's clock to {iso(time)}, by more than ingestion.max_jump "
                    f"({format_duration(most)}); if that time is right, send it again after a second one near it",
                )
            if lone:
                self._tell_portfolios(
                    max([self._state.clock, *(a.time for a in found[: inbox.kept])])
                )
        return found[: inbox.kept]

    def _tell_portfolios(self, reached: int) -> None:
        """They were told how far this site's input had come, and that was wrong."""
        share = MemberUpdate(coming={self._site.id: reached}, retract=True).encode()
        holders = self._config.holders.get(self._site.id, ())
        self._context.forward(Outgoing(topics.MEMBERS, name, share) for name in holders)

    def _check_clock(self, delivery: Delivery, found: list[Arrival]) -> None:
        watch, clock, now = self._inbox.clock, self._state.clock, delivery.pulse
        if self._wall and now:
            self._context.alert(
                "clock-ahead", "clock", now, ahead := watch.ahead_of_wall(now, clock)
            )
            if ahead and watch.leap_was_wrong(now):
                self._rewind(now)
        elif not self._wall and found:
            ahead = watch.ahead_of_data(found, clock, self._config.ingestion.max_jump)
            if ahead or found[-1].time > clock:
                self._context.alert("clock-ahead", "clock", found[-1].time, ahead)

    def _rewind(self, to: int) -> None:
        """Set the clock back: on the data clock, 0 means to where it stood before its leap."""
        inbox = self._inbox
        to = to or inbox.clock.leapt_from or 0
        if not 0 < to < self._state.clock:
            return
        for of in (self._site.id, *self._site.neighbours):
            self._meter(of).withdraw_after(to, f"the site's clock was set back to {iso(to)}")
        inbox.clock, self._clock_before = ClockWatch(rewound_at=to), to
        inbox.awaited, inbox.last_reading = None, min(inbox.last_reading, to)
        self._tell_portfolios(to)
        self._emit(self._schedule.rewind(to))
        self._context.alert("clock-ahead", "clock", to, None)

    def _resume(self, archived_until: int, received_at: int) -> None:
        """The archive has this site's past, and the log has nothing of it."""
        if self._inbox.setup or self._inbox.awaited is not None:
            return
        now = self._state.clock = (
            received_at if self._wall else max(self._state.clock, archived_until + 1)
        )
        self._schedule.start(now)
        self._refit_now()
        detail = (
            f"The log had nothing of this site, but the archive reaches to {iso(archived_until)}. "
            "Models are trained from it. Scores start again, and input since then must be sent again"
        )
        self._context.alert("log-lost", "log", now, detail)

    def _deliver(self, delivery: Delivery, first_try: bool) -> bool:
        """Put a delivery in the inbox. False if it must wait for a refit to end."""
        found = self._without_lone_stamps(self._known(delivery), first_try)
        self._check_clock(delivery, found)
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

    def _backfill(self, delivery: Delivery, backfill: Backfill) -> bool:
        """Put history in the inbox, and train once it is all there."""
        if self._inbox.awaited is not None:
            return False
        row = f"load/{backfill.load}"
        if backfill.part <= self._context.get_json(row, 0):
            return True
        self._context.put_json(row, backfill.part)
        steps: defaultdict[str, list[Step]] = defaultdict(list)
        found = self._known(delivery)
        if backfill.part == backfill.parts:
            found = self._without_lone_stamps(found, first_try=True)
        for (time, phase), group in groupby(found, key=lambda a: a[:2]):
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

    def _refit(self) -> bool:
        if self._inbox.awaited is not None:
            return False
        self._refit_now()
        return True

    def activate(self, activation: Activation, received_at: int) -> None:
        self._catch_up(received_at)
        now = self._state.clock
        self._inbox.newest |= activation.versions
        # A refit from before the clock was set back must not date the models ahead.
        activation = activation.model_copy(
            update={"trained_until": min(activation.trained_until, now)}
        )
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

    def _pin(self, pin: Pin, received_at: int) -> None:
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
            lost = self._context.raised("log-lost", "log")
            if lost and due.available_at > lost.time + DAY:
                self._context.alert("log-lost", "log", due.available_at, None)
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
            found[of] = meter.take(
                [i for i in items if isinstance(i, Sample)], now, history, self._file
            )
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
        assert isinstance(arrival.item, RawRun)
        run, lack = runs.screened(self._config, arrival.item, self._context)
        if lack:
            self._refuse(arrival.item, lack, "empty-run")
        if run.valid_time:
            try:
                if not runs.is_news(self._config, run, self._file is not None, self._context):
                    return
            except InputError as error:
                self._refuse(run, str(error))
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
