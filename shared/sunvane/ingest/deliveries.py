"""Checked input on its way to the inboxes that need it: the site's own and its neighbours'."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest.arrivals import Arrival, Phase, arrivals
from sunvane.ingest.desk_input import desk_outgoing
from sunvane.ingest.pulses import watermarks
from sunvane.ingest.validation import Clock, Validator
from sunvane.ingest.vendor_files import live_forecasts
from sunvane.messages import (
    RawAvailability,
    RawRun,
    rejection,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Backfill, Delivery, FileMark, Outage, Sample, run_key
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.outgoing import Outgoing

_DELIVERY_BYTES = 500_000
_TRANSACTION_BYTES = 8 << 20


def outgoing(
    config: Config,
    checked: Validator,
    received_at: int,
    load: str | None = None,
    receipt: str | None = None,
    file: FileMark | None = None,
) -> list[Outgoing]:
    """All that a validator accepted or refused, as messages. `load` names a load of history."""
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
        reached = {
            name: own_items[-1].time + (own_items[-1].phase == Phase.WEATHER)
            for name, own_items in inboxes.items()
        }
        messages += watermarks(config, reached)
    for inbox, waiting in inboxes.items():
        parts = list(_split(waiting))
        for number, part in enumerate(parts, 1):
            samples: defaultdict[str, list[Sample]] = defaultdict(list)
            for arrival in part:
                if isinstance(arrival.item, Sample):
                    samples[arrival.of].append(arrival.item)
            own_items = [arrival.item for arrival in part if arrival.of == inbox]
            keys = [run_key(item) for item in own_items if receipt and isinstance(item, RawRun)]
            delivery = Delivery.model_construct(
                file=file,
                receipt=receipt if own_items else None,
                run_rows={key: n for key in keys if (n := checked.run_rows.get(key, 1)) > 1},
                site=inbox,
                received_at=received_at,
                samples=dict(samples),
                runs=[arrival.item for arrival in part if isinstance(arrival.item, RawRun)],
                limits=[a.item for a in part if isinstance(a.item, RawAvailability | Outage)],
                backfill=Backfill(load=load, part=number, parts=len(parts)) if load else None,
            )
            messages.append(Outgoing(topics.DELIVERIES, inbox, delivery.encode()))
    return messages + desk_outgoing(config, checked, received_at, bool(load), receipt)


def in_parts(messages: Sequence[Outgoing]) -> Iterator[list[Outgoing]]:
    """Parts that each fit a transaction."""
    sizes = accumulate(len(message.value) for message in messages)
    for _, part in groupby(zip(sizes, messages, strict=True), lambda p: p[0] // _TRANSACTION_BYTES):
        yield [message for _, message in part]


def _size(arrival: Arrival) -> int:
    item = arrival.item
    if isinstance(item, Sample):
        return 70 + 28 * len(item.measured) + len("".join(item.measured).encode())
    if isinstance(item, RawAvailability):
        return 800
    if isinstance(item, Outage):
        return 2000 + 50 * len(item.periods)
    return 500 + (len(item.valid_time) + 4) * (23 + 20 * len(item.variables))


def _split(waiting: list[Arrival]) -> Iterator[list[Arrival]]:
    """Parts that fit a message. What came at one time stays together if it can, to act as one."""
    if sum(map(_size, waiting)) <= _DELIVERY_BYTES:
        yield waiting
        return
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
        forecasts = live_forecasts(config, data, limit, vendor, now if clock == "wall" else None)
    except InputError as error:
        parts = rejection(data, origin, str(error))
        return [Outgoing(topics.REJECTED, "", part.encode()) for part in parts], str(error)
    wrapped = (
        Delivery(site=item.site, received_at=now, forecast=item, receipt=receipt)
        for item in forecasts
    )
    return [Outgoing(topics.DELIVERIES, item.site, item.encode()) for item in wrapped], None


def send_receipt(delivery: Delivery, rejected: int, reasons: list[str], context: Context) -> None:
    """Tell whoever waits for a delivery how many of its rows were refused."""
    if delivery.receipt:
        update = ReceiptUpdate(receipt=delivery.receipt, rejected=rejected, reasons=reasons)
        context.forward([Outgoing(topics.RECEIPTS, "", update.encode())])
