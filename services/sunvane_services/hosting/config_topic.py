"""How a configuration travels on its topic: compressed, and in parts if one message cannot hold it."""

import hashlib
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sunvane.config.loading import ConfigFiles
from sunvane.messages import topics
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES, Outgoing
from sunvane.streams.log import Log

_SITES_FOLLOW = b"\0"  # which TOML cannot hold
_PART = b"+"  # which zlib's data cannot start with
# Two replicas may publish at once, so a part says what it belongs to: digest, number, count.
_PART_HEAD = struct.Struct(">c32sHH")


class Published(NamedTuple):
    earlier: set[bytes]  # their digests
    newest: ConfigFiles | None


def _joined(files: ConfigFiles) -> bytes:
    return files.text.encode() + (b"" if files.sites is None else _SITES_FOLLOW + files.sites)


def digest(files: ConfigFiles) -> bytes:
    return hashlib.sha256(_joined(files)).digest()


def messages(files: ConfigFiles) -> list[Outgoing]:
    if len(packed := zlib.compress(_joined(files))) <= MAX_MESSAGE_BYTES:
        return [Outgoing(topics.CONFIG, "", packed)]
    size, whole = MAX_MESSAGE_BYTES - _PART_HEAD.size, digest(files)
    parts = [packed[start : start + size] for start in range(0, len(packed), size)]
    return [
        Outgoing(topics.CONFIG, "", _PART_HEAD.pack(_PART, whole, number, len(parts)) + part)
        for number, part in enumerate(parts)
    ]


def _unpacked(packed: bytes) -> ConfigFiles:
    text, has_sites, sites = zlib.decompress(packed).partition(_SITES_FOLLOW)
    return ConfigFiles(text.decode(), sites if has_sites else None)


def _complete(values: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """The digest and the compressed data of each configuration. Retention may have cut the first."""
    waiting: dict[bytes, dict[int, bytes]] = {}
    for value in values:
        if not value.startswith(_PART):
            yield digest(_unpacked(value)), value
            continue
        _, whole, number, count = _PART_HEAD.unpack_from(value)
        parts = waiting.setdefault(whole, {})
        parts[number] = value[_PART_HEAD.size :]
        if number == count - 1 and len(parts) == count:
            yield whole, b"".join(parts[n] for n in range(count))
            del waiting[whole]


def read(log: Log) -> Published:
    digests, newest = [], None
    for whole, packed in _complete(record.value for record in log.read(topics.CONFIG)):
        digests.append(whole)
        newest = packed
    return Published(set(digests[:-1]), _unpacked(newest) if newest else None)
