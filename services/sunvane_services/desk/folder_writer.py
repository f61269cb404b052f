"""Writes to each folder from a thread of its own, because a dead mount or server can hang a write."""

import threading
import time
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue

from sunvane.storage.folder import Folder


class FolderWriter:
    """Writes in the order asked. Its thread, unlike an executor's, does not keep the process alive."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._queue: SimpleQueue[tuple[str, bytes, Future[None]]] = SimpleQueue()
        self.busy_since: float | None = None  # when the write under way began, on `time.monotonic`
        threading.Thread(target=self._run, name="folder", daemon=True).start()

    def write(self, name: str, data: bytes) -> Future[None]:
        outcome = Future[None]()
        self._queue.put((name, data, outcome))
        return outcome

    def _deliver(self, name: str, data: bytes) -> None:
        folder = Folder(self._location)
        try:
            folder.deliver(name, data)
        except OSError:  # a server closes a connection that has been idle since the last gate
            Folder(self._location).deliver(name, data)

    def _run(self) -> None:
        while True:
            name, data, outcome = self._queue.get()
            if not outcome.set_running_or_notify_cancel():
                continue
            self.busy_since = time.monotonic()
            try:
                self._deliver(name, data)
            except Exception as error:  # each kind of store has its own, also for connecting
                self.busy_since = None
                outcome.set_exception(error)
            else:
                self.busy_since = None
                outcome.set_result(None)


@cache
def writer_for(location: str) -> FolderWriter:
    """One for the life of the process, so that writes stay in order when the configuration is reloaded."""
    return FolderWriter(location)
