"""Everything in one process, on the log in a data folder."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest.validation import Clock
from sunvane.messages.state import StateStore
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.log import Log, LogError
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.gateway import ViewBuilder
from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)

LOG_FILE = "log.sqlite"
_VIEW_TIMEOUT_SECONDS = 120


def open_log(config: Config, data: Path | None) -> Log:
    """The log of a running system: the embedded one in `data`, or else Kafka."""
    if data is None:
        return KafkaLog(config)
    if not (data / LOG_FILE).exists():
        raise InputError(f"{data} holds no log; give the --data folder of `sunvane run`")
    return SqliteLog(data / LOG_FILE)


def view_of(log: Log) -> StateStore:
    """The gateway's state table. Waits until it has been read from the log."""
    rows, deadline = log.table(ViewBuilder.group), time.monotonic() + _VIEW_TIMEOUT_SECONDS
    while not log.ready:
        if time.monotonic() > deadline:
            raise InputError("Kafka does not answer; for `sunvane run`, give its --data folder")
        time.sleep(0.1)
    return rows


@contextmanager
def locked(data: Path) -> Iterator[None]:
    """Keep other processes out of a data folder. The lock is released even if this one is killed."""
    try:
        lock = FileLock(data / "lock").acquire(timeout=2)
    except Timeout:
        raise InputError(f"{data} is locked; is another Sunvane using this folder?") from None
    with lock:
        yield


@contextmanager
def embedded(config: Config, data: Path, clock: Clock) -> Iterator[Host]:
    """A host with every service, not yet started."""
    data.mkdir(parents=True, exist_ok=True)
    with locked(data):
        log = SqliteLog(data / LOG_FILE)
        host = Host(config, log, data, clock)

        def apply_retention() -> None:
            while not host.stopping.wait(60):
                try:
                    log.trim(config.streams.retention, time.time())
                except LogError as error:
                    logger.warning("retention: %s", error)

        host.spawn("retention", apply_retention)
        try:
            yield host
        finally:
            host.stop()
