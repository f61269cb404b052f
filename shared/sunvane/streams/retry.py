"""The order to handle a record again, after a service failed on it and has been mended."""

import base64
from collections import defaultdict
from collections.abc import Iterator

import orjson

from sunvane.messages import Rejected, topics
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.log import Log, Record


def orders(log: Log) -> Iterator[Outgoing]:
    """One for each record that a service failed on, oldest first. The rejected topic has them whole."""
    found: defaultdict[str, dict[int, Rejected]] = defaultdict(dict)
    for record in sorted(log.read(topics.REJECTED), key=lambda record: record.time):
        if b'"failure":{' in record.value:
            part = Rejected.model_validate_json(record.value)
            if part.failure:
                found[part.id][part.part] = part
    for parts in found.values():
        first = next(iter(parts.values()))
        if first.failure and len(parts) == first.parts:
            text = "".join(parts[number].payload for number in sorted(parts))
            value = base64.b64decode(text) if first.encoding == "base64" else text.encode()
            head = orjson.dumps({"id": first.id, **first.failure.model_dump()})
            yield Outgoing(topics.RETRIES, first.site or "", head + b"\n" + value)


def unwrap(order: Record) -> tuple[str, str, Record]:
    """The id of the failure, the group that it is for, and the record as it first came."""
    head, _, value = order.value.partition(b"\n")
    own = orjson.loads(head)
    record = Record(
        own["topic"], own["partition"], own["offset"], own["key"], value, own["received"]
    )
    return own["id"], own["group"], record
