"""Watched files of prices and trades. A row that changes in its file corrects what that row gave."""

import hashlib
import zlib
from collections.abc import Iterable
from contextlib import suppress
from posixpath import basename

from pydantic import TypeAdapter, ValidationError

from sunvane.core.times import DAY
from sunvane.ingest.desk_input import Item
from sunvane.messages import RawPrice, RawTrade
from sunvane.readers.price_tables import PRICES
from sunvane.storage.folder import Folder

_ROWS = TypeAdapter(dict[str, tuple[int, int, int]])  # a digest of the values, revision and end
_KEPT = 400 * DAY  # before a file's newest row; no desk takes older ones


class RowHistory:
    """What the rows of one market's files held when they were last read.

    If it is lost, a changed row is refused as a contradiction, and nothing is booked twice.
    """

    def __init__(self, folder: Folder, stream: str, market: str) -> None:
        self._folder, self._root = folder, f"watched-{stream}/{_short(market)}"
        self._name, self._rows = "", dict[str, tuple[int, int, int]]()

    def revised(
        self, path: str, prices: list[RawPrice], trades: list[RawTrade]
    ) -> tuple[list[RawPrice], list[RawTrade]]:
        """A file's rows, with a higher revision where one has changed and gives none itself."""
        self._name = f"{self._root}/{_short(basename(path))}"
        with suppress(ValidationError):
            self._rows = _ROWS.validate_json(self._folder.read(self._name) or b"{}")
        known = dict(self._rows)

        def revise(item: Item) -> Item:
            if item.revision and not (isinstance(item, RawTrade) and item.power is None):
                return item
            digests = _digests(item)
            earlier = [(known[key], digests[key]) for key in digests.keys() & known.keys()]
            revision = max((n + (was != now) for (was, n, _), now in earlier), default=0)
            revision = max(revision, item.revision)  # a cancellation has at least 1
            self._rows |= {
                key: (digest, revision, item.interval_end) for key, digest in digests.items()
            }
            return item.model_copy(update={"revision": revision})

        return list(map(revise, prices)), list(map(revise, trades))

    def save(self, kept: Iterable[str]) -> None:
        """Call it once the rows are sent: after a crash before that, they get the same revisions.

        Files other than the `kept` ones are forgotten.
        """
        oldest = max((end for *_, end in self._rows.values()), default=0) - _KEPT
        recent = {key: row for key, row in self._rows.items() if row[2] >= oldest}
        self._folder.write(self._name, _ROWS.dump_json(recent))
        for name in set(self._folder.names(self._root)) - {_short(basename(p)) for p in kept}:
            self._folder.delete(f"{self._root}/{name}")


def _short(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:24]


def _digests(item: Item) -> dict[str, int]:
    """Of a trade; or of each of an interval's prices, since they may come one by one."""
    if isinstance(item, RawTrade):
        key = repr((item.interval_end, item.site, item.kind, item.id))
        return {key: zlib.crc32(repr((item.interval_start, item.power, item.price)).encode())}
    return {
        f"{item.interval_start} {item.interval_end} {item.market} {name}": zlib.crc32(
            repr(value).encode()
        )
        for name in PRICES
        if (value := getattr(item, name)) is not None
    }
