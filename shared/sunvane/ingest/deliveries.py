"""Checked input on its way to the inboxes that need it: the site's own and its neighbours'."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any, NamedTuple

from sunvane.config import Config
from sunvane.config.market import GRACE
from sunvane.core.errors import InputError
from sunvane.core.times import MINUTE
from sunvane.ingest.meter import FileMark
from sunvane.ingest.validation import Clock, Sample, Validator, run_key
from sunvane.ingest.vendor_files import live_forecasts
from sunvane.messages import (
    Forecast,
    Message,
    MessagePart,
    RawAvailability,
    RawRun,
    rejection,
    topics,
)
from sunvane.messages.internal import DeskMessage, MemberUpdate
from sunvane.messages.outgoing import Outgoing

_DELIVERY_BYTES = 500_000
_TRANSACTION_BYTES = 8 << 20

# The order of things that happen at the same time.
LIMIT, READING, REFIT, WEATHER, RUN_TICK, SCHEDULED_TICK, PULSE = range(7)


class Backfill(MessagePart):
    """Marks history, which is stored and learned from but causes no forecasts of the past."""

    load: str
    part: int
    parts: int


class Pin(MessagePart):
    model: str
    to: str | None  # a version, or None to follow refits again


class FleetAlert(MessagePart):
    """An alert about the whole fleet, from a part of ingestion that is no service."""

    name: str
    subject: str
    detail: str | None  # None clears it


class Delivery(Message):
    site: str
    received_at: int
    samples: dict[str, list[Sample]] = {}
    runs: list[RawRun] = []
    limits: list[RawAvailability] = []
    pulse: int | None = None  # says only that this time has come
    backfill: Backfill | None = None
    refit: bool = False
    pin: Pin | None = None
    forecast: Forecast | None = None  # a vendor's
    file: FileMark | None = None
    receipt: str | None = None  # whoever sent it waits for its outcome under this id
    run_rows: dict[str, int] = {}  # for that: how many rows each run was sent as, if not one
    rewind: int | None = None  # the time to set the clock back to
    resume: int | None = None  # how far the archive reaches, for a site that the log may have lost
    trouble: FleetAlert | None = None
    watched: dict[str, int] = {}  # by stream: how many times watched files have been sent

    def rows_of(self, item: Message) -> int:
        return self.run_rows.get(run_key(item), 1) if isinstance(item, RawRun) else 1

    def rows(self) -> int:
        """How many of the sender's rows it holds for its own site."""
        runs = (run for run in self.runs if run.site == self.site and run.valid_time)
        limits = sum(entry.site == self.site for entry in self.limits)
        return (
            len(self.samples.get(self.site, ()))
            + sum(map(self.rows_of, runs))
            + limits
            + bool(self.forecast)
        )

    def encode(self) -> bytes:
        # Each needs few of the fields, and most are pulses, one a minute for each site.
        given = {name for name, value in vars(self).items() if value or value == 0}
        return self.model_dump_json(include=given | {"site"}).encode()


class Arrival(NamedTuple):
    time: int
    phase: int
    of: str
    item: Sample | RawRun | RawAvailability


def arrivals(
    samples: dict[str, list[Sample]], runs: list[RawRun], limits: Iterable[RawAvailability] = ()
) -> list[Arrival]:
    """Input in the order that they became available."""
    found = [
        Arrival(s.available_at, READING, of, s) for of, listed in samples.items() for s in listed
    ]
    found += [Arrival(run.available_at or run.issue_time, WEATHER, run.site, run) for run in runs]
    found += [Arrival(e.available_at or e.start, LIMIT, e.site, e) for e in limits]
    return sorted(found, key=lambda arrival: arrival[:3])


def pulses(config: Config, time: int, clock: Clock = "data") -> list[Outgoing]:
    found = [
        Outgoing(
            topics.DELIVERIES, site, Delivery(site=site, received_at=time, pulse=time).encode()
        )
        for site in config.sites
    ]
    if clock == "wall":  # the fleet's own alerts need the time too
        found.append(fleet_delivery(time, pulse=time))
    if clock == "data":
        return [*_announcements(config, dict.fromkeys(config.sites, time + 1)), *found]
    found += [
        Outgoing(topics.MEMBERS, name, MemberUpdate(time=time).encode())
        for name in config.portfolios
    ]
    # If no forecast comes for a gate, this is how the desk learns that it has passed.
    return found + [
        Outgoing(topics.DESK, name, DeskMessage(time=time).encode())
        for name, market in config.markets.items()
        if market.open_day(time - GRACE) != market.open_day(time - GRACE - 10 * MINUTE)
    ]


def fleet_delivery(time: int, **fields: Any) -> Outgoing:
    return Outgoing(topics.DELIVERIES, "", Delivery(site="", received_at=time, **fields).encode())


def _announcements(config: Config, reached: dict[str, int]) -> list[Outgoing]:
    """On the data clock, a member is late only if its input is, however slowly that is processed."""
    shares: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for site, time in reached.items():
        for portfolio in config.holders.get(site, ()):
            shares[portfolio][site] = time
    return [
        Outgoing(
            topics.MEMBERS, name, MemberUpdate(time=max(own.values()) - 1, coming=own).encode()
        )
        for name, own in shares.items()
    ]


def outgoing(
    config: Config,
    checked: Validator,
    received_at: int,
    load: str | None = None,
    receipt: str | None = None,
    file: FileMark | None = None,
) -> list[Outgoing]:
    """All that a checker found, as messages. `load` names a load of history."""
    messages = [
        Outgoing(topics.REJECTED, refusal.site or "", part.encode())
        for refusal in checked.refused
        for part in rejection(
            refusal.payload, refusal.origin, refusal.reason, refusal.site, refusal.kind
        )
    ]
    inboxes: defaultdict[str, list[Arrival]] = defaultdict(list)
    for arrival in arrivals(checked.samples, checked.runs, checked.limits):
        for inbox in config.inboxes[arrival.of]:
            inboxes[inbox].append(arrival)
    if checked.clock == "data" and not load:
        reached = {name: own[-1].time + (own[-1].phase == WEATHER) for name, own in inboxes.items()}
        messages += _announcements(config, reached)
    for inbox, waiting in inboxes.items():
        parts = list(_split(waiting))
        for number, part in enumerate(parts, 1):
            samples: defaultdict[str, list[Sample]] = defaultdict(list)
            for arrival in part:
                if isinstance(arrival.item, Sample):
                    samples[arrival.of].append(arrival.item)
            own = [arrival.item for arrival in part if arrival.of == inbox]
            keys = [run_key(item) for item in own if receipt and isinstance(item, RawRun)]
            delivery = Delivery.model_construct(
                file=file,
                receipt=receipt if own else None,
                run_rows={key: n for key in keys if (n := checked.run_rows.get(key, 1)) > 1},
                site=inbox,
                received_at=received_at,
                samples=dict(samples),
                runs=[arrival.item for arrival in part if isinstance(arrival.item, RawRun)],
                limits=[a.item for a in part if isinstance(a.item, RawAvailability)],
                backfill=Backfill(load=load, part=number, parts=len(parts)) if load else None,
            )
            messages.append(Outgoing(topics.DELIVERIES, inbox, delivery.encode()))
    return messages


def in_parts(messages: Sequence[Outgoing]) -> Iterator[list[Outgoing]]:
    """Parts that each fit a transaction."""
    sizes = accumulate(len(message.value) for message in messages)
    for _, part in groupby(zip(sizes, messages, strict=True), lambda p: p[0] // _TRANSACTION_BYTES):
        yield [message for _, message in part]


def _size(arrival: Arrival) -> int:
    item = arrival.item
    if isinstance(item, Sample):
        return 70 + sum(len(name.encode()) + 28 for name in item.measured)
    if isinstance(item, RawAvailability):
        return 800
    return 500 + (len(item.valid_time) + 4) * (23 + 20 * len(item.variables))


def _split(waiting: list[Arrival]) -> Iterator[list[Arrival]]:
    """Parts that fit a message. What came at one time stays together if it can, to act as one."""
    part: list[Arrival] = []
    size = 0
    for _, group in groupby(waiting, key=lambda arrival: arrival[:2]):
        together = [(arrival, _size(arrival)) for arrival in group]
        needed = sum(weight for _, weight in together)
        for arrival, weight in together:
            if part and size + max(needed, weight) > _DELIVERY_BYTES:
                yield part
                part, size = [], 0
            part.append(arrival)
            size, needed = size + weight, 0
    yield part


def vendor_outgoing(
    config: Config,
    data: bytes,
    origin: str,
    vendor: str | None,
    clock: Clock,
    now: int,
    limit: int,
    receipt: str | None = None,
) -> tuple[list[Outgoing], str | None]:
    """A vendor's forecasts as messages; or their rejection, with its reason."""
    try:
        found = live_forecasts(config, data, limit, vendor, now if clock == "wall" else None)
    except InputError as error:
        parts = rejection(data, origin, str(error))
        return [Outgoing(topics.REJECTED, "", part.encode()) for part in parts], str(error)
    wrapped = (
        Delivery(site=own.site, received_at=now, forecast=own, receipt=receipt) for own in found
    )
    return [Outgoing(topics.DELIVERIES, own.site, own.encode()) for own in wrapped], None
