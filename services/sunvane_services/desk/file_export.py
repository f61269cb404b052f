"""Delivers each revision of a market day to the market's folder, at least once and in order."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass

from sunvane.config import Config
from sunvane.core.locations import without_secrets
from sunvane.messages.context import Context
from sunvane.messages.documents import FileDelivery
from sunvane.messages.state import State, StateStore
from sunvane.products.registry import products_by_topic
from sunvane.storage.documents import document_of
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.desk.folder_writer import writer_for
from sunvane_services.desk.outbox import Outbox, has_files, waiting_numbers

logger = logging.getLogger(__name__)

_PRODUCTS = products_by_topic()
# All in seconds.
WAIT = 3.0  # that one batch waits for its writes; slower ones are collected by a later batch
NO_ANSWER = 60.0  # until a write that has not ended is reported
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 30.0  # before another attempt; it doubles
_REPORT_EVERY = 600  # if the cause keeps changing, as one with a request's id does


@dataclass
class _Attempt:
    """A write of a site's first waiting file."""

    target: tuple[int, str]  # the file's number, and the folder
    outcome: Future[None]
    pause: float
    next_look: float  # when to try again after a failure, or to report that there is no answer
    failed: bool = False


def _cause(error: BaseException, location: str) -> str:
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    if isinstance(error, FileExistsError):  # from making the folder
        text = "a file is in the folder's place"
    text = text.removeprefix(f"{location}: ") or type(error).__name__
    return text.replace(location, without_secrets(location))[:500]


class FileExporter(Service):
    """A separate consumer group, so that an unreachable folder does not delay a gate.

    Files wait in each site's state and not in the log, so it does not delay another market either.
    """

    group = "courier"
    topics = tuple(topic for topic, product in _PRODUCTS.items() if product.file_pattern)

    def __init__(self, config: Config) -> None:
        self._config = config
        self._attempts: dict[str, _Attempt] = {}
        self._next_scan = self._deadline = 0.0

    def _folder(self, site: str) -> str | None:
        market = self._config.markets.get(site)
        return market.folder if market else None

    def handle(self, record: Record, context: Context) -> bool:
        product, folder = _PRODUCTS[record.topic], self._folder(context.key)
        if folder and self._config.markets[context.key].delivers(product.name):
            message = product.decode(record.value)
            document = document_of(self._config, product, message)
            delivery = FileDelivery(
                site=context.key,
                product=product.name,
                day=message.day,
                revision=message.revision,
                file=document.name,
                folder=without_secrets(folder),
                state="waiting",
                time=int(record.time),
            )
            Outbox(context).add(delivery, document.data)
        return True

    def due(self, rows: StateStore) -> list[str]:
        now = time.monotonic()
        self._deadline = now + WAIT
        sites = [
            site
            for site, attempt in self._attempts.items()
            if now >= attempt.next_look or (attempt.outcome.done() and not attempt.failed)
        ]
        if now >= self._next_scan:  # for files from before a restart, a reload or a rebalance
            self._next_scan = now + 2 * WAIT
            idle = (site for site in self._config.subjects if site not in self._attempts)
            sites += [site for site in idle if has_files(rows, site)]
        return sites

    def flush(self, context: Context) -> None:
        outbox, folder = Outbox(context), self._folder(context.key)
        while outbox.numbers:
            if folder is None:
                outbox.drop_first("its market no longer has a folder")
            elif not self._deliver_first(outbox, folder, context):
                return
        self._attempts.pop(context.key, None)
        context.alert("delivery-failed", "folder", int(time.time()), None)

    def _attempt(self, site: str, outbox: Outbox, folder: str) -> _Attempt:
        """The write that is under way or has ended, or a new one if it is time."""
        now, target, last = (
            time.monotonic(),
            (outbox.numbers.start, folder),
            self._attempts.get(site),
        )
        if last and last.target != target:
            last.outcome.cancel()
            last = None
        if last and not (last.failed and now >= last.next_look):
            return last
        writer, pause = (
            writer_for(folder),
            min(2 * last.pause, LONGEST_PAUSE) if last else FIRST_PAUSE,
        )
        outcome = writer.write(outbox.first().file, outbox.first_content())
        attempt = self._attempts[site] = _Attempt(target, outcome, pause, now + NO_ANSWER)
        if last is None:  # a folder that has failed, or hangs, is not waited for
            wait([outcome], min(self._deadline, (writer.busy_since or now) + WAIT) - now)
        return attempt

    def _deliver_first(self, outbox: Outbox, folder: str, context: Context) -> bool:
        attempt = self._attempt(context.key, outbox, folder)
        now, shown = time.monotonic(), without_secrets(folder)
        if not attempt.outcome.done():
            if now >= attempt.next_look:
                attempt.next_look = now + NO_ANSWER
                self._report(outbox, shown, f"no answer within {NO_ANSWER:g} s", context)
        elif error := attempt.outcome.exception():
            if not attempt.failed:
                attempt.failed, attempt.next_look = True, now + attempt.pause
            self._report(outbox, shown, _cause(error, folder), context)
        else:
            outbox.note_delivery(shown)
            return True
        return False

    def _report(self, outbox: Outbox, folder: str, cause: str, context: Context) -> None:
        first, now = outbox.first(), int(time.time())
        known = first.cause == cause or (first.cause and now < first.time + _REPORT_EVERY)
        if known and first.folder == folder:
            return
        outbox.note_failure(folder, cause)
        detail = f"{first.file} cannot be written to {folder}: {cause}"
        logger.warning("%s", detail)
        context.alert("delivery-failed", "folder", now, detail, again=True)

    def gauges(self, state: State) -> Iterator[Gauge]:
        if self._folder(state.key):
            yield Gauge("files_waiting", {"site": state.key}, len(waiting_numbers(state)))
        if delivered := state.get_json("delivered"):
            yield Gauge("file_delivered_timestamp_seconds", {"site": state.key}, delivered)
