"""Applies the archive's retention and compaction once a day, beside the archiver."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from itertools import product

from sunvane.config.tables import Storage
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR
from sunvane.storage import upkeep
from sunvane.storage.archive import Archive

logger = logging.getLogger(__name__)

_FIRST_PAUSE = HOUR  # after a start, forecasts have catching up to do


def keep_up(
    archive: Archive, settings: Storage, sites: Callable[[], Iterable[str]], stop: threading.Event
) -> None:
    """Until `stop`. `sites` gives those whose files this replica writes."""
    pause = _FIRST_PAUSE
    while not stop.wait(pause):
        try:
            due = list(product(sites(), upkeep.KINDS))
        except OSError:  # the log cannot be reached, which its readers report
            pause = _FIRST_PAUSE
            continue
        for site, kind in due:
            try:
                for step in upkeep.plan(archive, settings, kind, site, int(time.time())):
                    if stop.is_set():
                        return
                    step.run(archive)
                    logger.info("archive: %s %s to %s", step.action, step.paths[0], step.paths[-1])
            except Exception as error:  # housekeeping is no reason to stop the forecasts
                logger.warning(
                    "archive: %s of %r waits for tomorrow: %s",
                    kind,
                    site,
                    error,
                    exc_info=not isinstance(error, InputError | OSError),
                )
        pause = DAY
