"""Takes a site's deliveries: guards its clock, hands input to the writer, and answers the sender."""

from dataclasses import dataclass, field

from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.times import HOUR, format_duration, iso
from sunvane.engine.clock import ClockWatch
from sunvane.engine.scheduler import Scheduler, SchedulerState
from sunvane.ingest.arrivals import Arrival, Moment, Phase, all_at, arrivals, moments
from sunvane.ingest.deliveries import send_receipt
from sunvane.ingest.validation import Clock
from sunvane.ingest.writer import InboxWriter, Notice
from sunvane.messages import Activation, Message, RejectedKind, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Backfill, Delivery, Sample
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State

_REASONS_KEPT = 100


@dataclass
class InboxState(SchedulerState):
    # Of a delivery that waits for a refit: its offset, how many of its arrivals passed the check on
    # stray stamps, and its refusals so far.
    held: int | None = None
    kept: int | None = None
    refused: int = 0
    reasons: list[str] = field(default_factory=list)
    clock: ClockWatch = field(default_factory=ClockWatch)
    last_reading: int = 0


_INBOX = TypeAdapter(InboxState)


def inbox_state(state: State) -> InboxState:
    return _INBOX.validate_json(state.get("inbox") or b"{}")


class Inbox:
    """Made for one message. It loads its state from the context, and saves it there."""

    def __init__(self, config: Config, clock: Clock, context: Context) -> None:
        self._config, self._context, self._wall = config, context, clock == "wall"
        self._site, self._state = config.sites[context.key], inbox_state(context)
        self._writer = InboxWriter(config, context, self._count_refusal)
        limits = self._writer.meter(context.key).limits
        self._scheduler = Scheduler(config, clock, context, self._state, limits)
        self._clock_before = self._scheduler.now
        self._delivery: Delivery

    def activate(self, activation: Activation, received_at: int) -> None:
        self._scheduler.activate(activation, received_at)
        self._save()

    def take(self, delivery: Delivery, offset: int) -> bool:
        """False if it must wait for a refit to end. It is then offered again, and goes on."""
        state, finished, self._delivery = self._state, True, delivery
        if state.held not in (None, offset):  # the delivery that waited has failed since
            state.done, state.refused, state.reasons = 0, 0, []
        if delivery.rewind is not None:
            self._rewind(delivery.rewind)
        elif delivery.resume is not None:
            self._resume(delivery.resume)
        elif delivery.pin:
            self._scheduler.pin(delivery.pin.model, delivery.pin.to, delivery.received_at)
        elif not (delivery.backfill or delivery.refit):
            finished = self._deliver(first_try=state.held != offset)
        elif self._scheduler.waiting:
            finished = False
        elif delivery.backfill:
            self._backfill(delivery.backfill)
        else:
            self._scheduler.refit_now()
        state.held = None if finished else offset
        if finished:
            send_receipt(delivery, state.refused, state.reasons, self._context)
            state.refused, state.reasons = 0, []
        self._save()
        return finished

    def _save(self) -> None:
        self._writer.save()
        leap = HOUR if self._wall else self._config.ingestion.max_jump
        self._state.clock.moved(self._clock_before, self._scheduler.now, leap)
        self._context.put("inbox", _INBOX.dump_json(self._state))

    def _count_refusal(self, item: Message, reason: str, kind: RejectedKind) -> None:
        self._state.refused += self._delivery.rows_of(item)
        self._state.reasons = [*self._state.reasons, reason[:2000]][:_REASONS_KEPT]

    def _arrivals(self) -> list[Arrival]:
        """The delivery's input, less that about a neighbour which has since been removed."""
        ordered = arrivals(self._delivery.samples, self._delivery.runs, self._delivery.limits)
        return [arrival for arrival in ordered if arrival.of in self._config.sites]

    def _deliver(self, first_try: bool) -> bool:
        delivery = self._delivery
        ordered = self._without_strays(self._arrivals(), first_try)
        self._check_clock(ordered)
        if self._wall:
            ordered = all_at(delivery.received_at, ordered)
        pulse = [] if delivery.pulse is None else [Moment(delivery.pulse, Phase.PULSE, [])]
        if finished := self._scheduler.play([*moments(ordered), *pulse], self._write):
            self._reissue()
        return finished

    def _write(self, moment: Moment, now: int) -> list[Notice]:
        notices = self._writer.write(moment.arrivals, now, False, self._delivery.file)
        self._send_readings(now)
        return notices

    def _send_readings(self, now: int) -> None:
        self._state.last_reading = max(self._state.last_reading, self._writer.send_readings(now))

    def _reissue(self) -> None:
        scheduler, now = self._scheduler, self._scheduler.now
        # At a scheduled time on the data clock, that time's readings come first, and then its tick.
        tick_follows = now == self._state.schedule.next_tick and self._state.last_reading < now
        if scheduler.waiting or (tick_follows and not self._wall):
            return
        if tick := scheduler.schedule.reissued(self._delivery.received_at if self._wall else now):
            scheduler.send(tick)

    def _backfill(self, backfill: Backfill) -> None:
        """Put one part of the history in the inbox, and train after the last."""
        row, last_part = f"load/{backfill.load}", backfill.part == backfill.parts
        if backfill.part <= self._context.get_json(row, 0):
            return
        self._context.put_json(row, backfill.part)
        ordered, received_at = self._arrivals(), self._delivery.received_at
        for time, _, group in moments(self._without_strays(ordered) if last_part else ordered):
            time = min(time, received_at) if self._wall else time
            self._scheduler.pass_history(time, self._writer.write(group, time, history=True))
        self._send_readings(self._scheduler.now)
        if last_part:
            self._scheduler.begin(received_at if self._wall else 0)

    def _resume(self, archived_until: int) -> None:
        """The archive has this site's past, but the log has nothing of it."""
        if self._state.setup or self._scheduler.waiting:
            return
        self._scheduler.begin(self._delivery.received_at if self._wall else archived_until + 1)
        detail = (
            f"The log had nothing of this site, but the archive reaches to {iso(archived_until)}. "
            "Models are trained from it. Scores start again, and input since then must be sent again"
        )
        self._context.alert("log-lost", "log", self._scheduler.now, detail)

    def _without_strays(self, ordered: list[Arrival], first_try: bool = True) -> list[Arrival]:
        """On the data clock, one stamp far in the future would hold the site at that time for good."""
        if self._wall:
            return ordered
        state, max_jump, now = self._state, self._config.ingestion.max_jump, self._scheduler.now
        if first_try:
            strays = state.clock.strays(ordered, now, max_jump)
            state.kept = len(ordered) - len(strays)
            for time, _, of, item in strays:
                self._writer.refuse(
                    item.raw(of) if isinstance(item, Sample) else item,
                    f"it would move the site's clock to {iso(time)}, by more than ingestion.max_jump "
                    f"({format_duration(max_jump)}); if that time is right, "
                    "send it again after a second one near it",
                )
            if strays:
                self._retract_watermark(max([now, *(a.time for a in ordered[: state.kept])]))
        return ordered[: state.kept]

    def _retract_watermark(self, reached: int) -> None:
        """The site's portfolios were told that its input had come further than it has."""
        update = MemberUpdate(coming={self._site.id: reached}, retract=True).encode()
        holders = self._config.holders.get(self._site.id, ())
        self._context.forward(Outgoing(topics.MEMBERS, name, update) for name in holders)

    def _check_clock(self, ordered: list[Arrival]) -> None:
        watch, clock, pulse = self._state.clock, self._scheduler.now, self._delivery.pulse
        if self._wall and pulse:
            ahead = watch.ahead_of_wall(pulse, clock)
            self._context.alert("clock-ahead", "clock", pulse, ahead)
            if ahead and watch.leap_was_wrong(pulse):
                self._rewind(pulse)
        elif not self._wall and ordered:
            ahead = watch.ahead_of_data(ordered[-1].time, clock, self._config.ingestion.max_jump)
            if ahead or ordered[-1].time > clock:
                self._context.alert("clock-ahead", "clock", ordered[-1].time, ahead)

    def _rewind(self, to: int) -> None:
        """Set the clock back. On the data clock, 0 means to where it stood before its leap."""
        state = self._state
        to = to or state.clock.leapt_from or 0
        if not 0 < to < self._scheduler.now:
            return
        for of in (self._site.id, *self._site.neighbours):
            self._writer.meter(of).withdraw_after(to, f"the site's clock was set back to {iso(to)}")
        state.clock, self._clock_before = ClockWatch(rewound_at=to), to
        state.awaited, state.last_reading = None, min(state.last_reading, to)
        self._retract_watermark(to)
        self._scheduler.send(self._scheduler.schedule.rewind(to))
        self._context.alert("clock-ahead", "clock", to, None)
