"""The view of a fleet that several gateways share. Each holds some partitions, and asks for the rest.

Gateways exchange rows, not requests. So the routes, tokens and limits are those of one gateway, and
nothing is passed on twice: a gateway answers another only from its own partitions.
"""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from sunvane.config import secret
from sunvane.core.errors import InputError, shown
from sunvane.messages.state import StateStore
from sunvane.streams.kafka.cluster import partition_for
from sunvane_services.gateway.access import MIN_TOKEN_LENGTH
from sunvane_services.gateway.peers import TOKEN_VARIABLE, Peer, RowId, ShardError


def _is_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_host = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return has_host and parts.scheme in ("http", "https")


@dataclass(frozen=True)
class Shard:
    """A gateway's part of the fleet: the partitions that leave `number` when divided by the shards."""

    number: int
    urls: tuple[str, ...]  # of every shard, in order
    partition_count: int
    token: str = field(repr=False)

    @classmethod
    def of(cls, number: int | None, urls: list[str], partition_count: int) -> "Shard":
        """From the options `--shard` and `--shards`."""
        if number is None or not 0 <= number < len(urls):
            raise InputError(
                "give every shard's URL once in --shards, and this one's place among them, "
                "from 0, as --shard"
            )
        if len(urls) > partition_count:
            raise InputError(
                f"--shards: {len(urls)} shards cannot share {partition_count} partitions; "
                "see kafka.partitions"
            )
        for url in urls:
            if not _is_address(url):
                raise InputError(f"--shards: {shown(url)} is not a URL like http://gateway-0:8000")
        token = secret(TOKEN_VARIABLE, "--shards").strip()
        if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
            raise InputError(
                f"{TOKEN_VARIABLE} must hold {MIN_TOKEN_LENGTH} or more ASCII characters"
            )
        return cls(number, tuple(urls), partition_count, token)

    @property
    def partitions(self) -> range:
        return range(self.number, self.partition_count, len(self.urls))

    def holder(self, key: str) -> int:
        return partition_for(key, self.partition_count) % len(self.urls)


class OwnRows:
    """This gateway's rows. A row that it could lack is refused, so that none is taken to be absent."""

    def __init__(self, shard: Shard, rows: StateStore, ready: Callable[[], bool]) -> None:
        self._shard, self._rows, self._ready = shard, rows, ready

    def _require(self, *keys: str) -> None:
        shard = self._shard
        if any(shard.holder(key) != shard.number for key in keys):
            raise ShardError(
                f"gateway shard {shard.number} of {len(shard.urls)} was asked for another's "
                "sites; all gateways need the same --shards"
            )
        if not self._ready():
            raise ShardError(f"gateway shard {shard.number} is still reading its sites from Kafka")

    def get_each(self, wanted: Collection[RowId]) -> dict[RowId, bytes]:
        self._require(*(key for key, _ in wanted))
        return get_each(self._rows, wanted)

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        self._require(key)
        return self._rows.scan(key, start, stop)

    def names(self, key: str, start: str, stop: str) -> list[str]:
        self._require(key)
        return self._rows.names(key, start, stop)


class ShardedRows:
    """The whole view, as a `StateStore`. A read raises ShardError if it needs a shard that is away."""

    def __init__(self, shard: Shard, own: OwnRows) -> None:
        self._holder = shard.holder
        self._shards = [
            own if number == shard.number else Peer(number, url, shard.token)
            for number, url in enumerate(shard.urls)
        ]

    def get_each(self, wanted: Collection[RowId]) -> dict[RowId, bytes]:
        by_shard, rows = defaultdict(list), {}
        for row in wanted:
            by_shard[self._holder(row[0])].append(row)
        for number, part in by_shard.items():
            rows.update(self._shards[number].get_each(part))
        return rows

    def get(self, key: str, name: str) -> bytes | None:
        return self.get_many([key], name).get(key)

    def get_many(self, keys: Collection[str], name: str) -> dict[str, bytes]:
        rows = self.get_each([(key, name) for key in keys])
        return {key: value for (key, _), value in rows.items()}

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        return self._shards[self._holder(key)].scan(key, start, stop)

    def names(self, key: str, start: str, stop: str) -> list[str]:
        return self._shards[self._holder(key)].names(key, start, stop)


def get_each(rows: StateStore, wanted: Collection[RowId]) -> dict[RowId, bytes]:
    """Those of the rows that exist, in few reads however many sites they belong to."""
    if isinstance(rows, ShardedRows):
        return rows.get_each(wanted)
    keys_of = defaultdict(list)
    for key, name in wanted:
        keys_of[name].append(key)
    return {
        (key, name): value
        for name, keys in keys_of.items()
        for key, value in rows.get_many(keys, name).items()
    }
