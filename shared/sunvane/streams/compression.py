"""How the embedded log compresses state rows, and blocks of messages."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import orjson

from sunvane.core.compression import compressed, decompressed, is_compressed
from sunvane.streams.log import Record

_MIN_BYTES = 200  # a shorter row gains too little


def stored_row(value: bytes) -> bytes:
    """A row starts with its version, and so never like a compressed one."""
    return min(value, compressed(value), key=len) if len(value) >= _MIN_BYTES else value


def row_of(stored: bytes) -> bytes:
    return decompressed(stored) if is_compressed(stored) else stored


def block_of(records: Sequence[Record]) -> bytes:
    """A line of JSON with each record's offset, key, time and length, and then their values."""
    index = [(record.offset, record.key, record.time, len(record.value)) for record in records]
    return compressed(b"".join([orjson.dumps(index), b"\n", *(r.value for r in records)]))


def records_in(block: bytes, topic: str) -> list[Record]:
    line, _, values = decompressed(block).partition(b"\n")
    index = orjson.loads(line)
    spans = pairwise(accumulate((length for *_, length in index), initial=0))
    return [
        Record(topic, 0, offset, key, values[a:b], time)
        for (offset, key, time, _), (a, b) in zip(index, spans, strict=True)
    ]
