"""One site's files that have yet to reach the market's folder, in order."""

import time
import zlib

from sunvane.messages import topics
from sunvane.messages.context import Context
from sunvane.messages.documents import FileDelivery
from sunvane.messages.state import END, State, StateStore

MAX_WAITING = 2000


def has_files(rows: StateStore, site: str) -> bool:
    return bool(rows.names(site, "waiting/", f"waiting/{END}"))


def waiting_numbers(state: State) -> range:
    return range(*state.get_json("outbox", (0, 0)))


class Outbox:
    """Its state rows:

    - `outbox`: the number of the first file that waits, and the next number to give
    - `waiting/NUMBER` and `content/NUMBER`: a file's `FileDelivery`, and its compressed bytes
    - `delivered`: when the last file was delivered

    Each change of a `FileDelivery` is published, for the API.
    """

    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    def numbers(self) -> range:
        return waiting_numbers(self._context)

    def first(self) -> FileDelivery:
        stored = self._context.get(f"waiting/{self.numbers.start}")
        return FileDelivery.model_validate_json(stored or b"")

    def first_content(self) -> bytes:
        return zlib.decompress(self._context.get(f"content/{self.numbers.start}") or b"")

    def add(self, delivery: FileDelivery, data: bytes) -> None:
        if len(self.numbers) >= MAX_WAITING:
            self.drop_first(f"over {MAX_WAITING} files were waiting, and it was the oldest")
        numbers = self.numbers
        self._context.put_json("outbox", (numbers.start, numbers.stop + 1))
        self._context.put(f"content/{numbers.stop}", zlib.compress(data))
        self._keep(numbers.stop, delivery)

    def _keep(self, number: int, delivery: FileDelivery) -> None:
        self._context.put(f"waiting/{number}", delivery.encode())
        self._context.send(topics.FILES, delivery)

    def _first_with(self, **changes: str | None) -> FileDelivery:
        return self.first().model_copy(update={"time": int(time.time()), **changes})

    def note_failure(self, folder: str, cause: str) -> None:
        self._keep(self.numbers.start, self._first_with(folder=folder, cause=cause))

    def note_delivery(self, folder: str) -> None:
        delivery = self._first_with(state="delivered", folder=folder, cause=None)
        self._context.put_json("delivered", delivery.time)
        self._remove_first(delivery)

    def drop_first(self, cause: str) -> None:
        delivery = self._first_with(state="dropped", cause=cause)
        self._context.reject(delivery.encode(), delivery.file, f"it was not delivered: {cause}")
        self._remove_first(delivery)

    def _remove_first(self, outcome: FileDelivery) -> None:
        numbers = self.numbers
        self._context.put_json("outbox", (numbers.start + 1, numbers.stop))
        self._context.delete(f"waiting/{numbers.start}")
        self._context.delete(f"content/{numbers.start}")
        self._context.send(topics.FILES, outcome)
