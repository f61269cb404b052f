"""Requests to handle a record again, once the fault that a service had with it is fixed."""

import base64
from collections import defaultdict
from collections.abc import Iterator

import orjson

from sunvane.messages import Rejected, topics
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.log import Log, Record


def orders(log: Log) -> Iterator[Outgoing]:
    """A retry request for each failed record, oldest first, rebuilt from the rejected topic."""
    failures: defaultdict[str, dict[int, Rejected]] = defaultdict(dict)
    for record in sorted(log.read(topics.REJECTED), key=lambda record: record.time):
        if b'"failure":{' in record.value:
            part = Rejected.model_validate_json(record.value)
            if part.failure:
                failures[part.id][part.part] = part
    for parts in failures.values():
        first = next(iter(parts.values()))
        if first.failure and len(parts) == first.parts:
            text = "".join(parts[number].payload for number in sorted(parts))
            value = base64.b64decode(text) if first.encoding == "base64" else text.encode()
            header = orjson.dumps({"id": first.id, **first.failure.model_dump()})
            yield Outgoing(topics.RETRIES, first.site or "", header + b"\n" + value)


def unwrap(request: Record) -> tuple[str, str, Record]:
    """The id of the failure, the group that it is for, and the record as first received."""
    header, _, value = request.value.partition(b"\n")
    fields = orjson.loads(header)
    record = Record(
        fields["topic"],
        fields["partition"],
        fields["offset"],
        fields["key"],
        value,
        fields["received"],
    )
    return fields["id"], fields["group"], record
