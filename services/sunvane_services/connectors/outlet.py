"""Where connectors put what they fetch."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.pulses import fleet_delivery
from sunvane.ingest.validation import Clock, Validator
from sunvane.messages.deliveries import FileMark
from sunvane.messages.outgoing import Outgoing
from sunvane.storage.folder import Folder

logger = logging.getLogger(__name__)

_REFUSALS_LOGGED = 3  # for each send; the rejected topic has them all
_RETRY_PAUSE = 10  # seconds


@dataclass(frozen=True)
class Outlet:
    config: Config
    clock: Clock
    folder: Folder  # for what must outlast a restart
    publish: Callable[[Sequence[Outgoing]], None]
    stopping: Event
    is_leader: Callable[[], bool]  # of several replicas, only one fetches
    report: Callable[[str, str | None], None] = lambda connector, trouble: None
    sends_logged: Callable[[str], int | None] = lambda stream: None  # of watched files, by the log
    report_degraded: Callable[[str, str | None], None] = lambda provider, trouble: None

    def sleep(self, seconds: float) -> None:
        if self.stopping.wait(seconds):
            raise InterruptedError

    def validator(self) -> Validator:
        return Validator(self.config, time.time(), self.clock)

    def send(
        self,
        validator: Validator,
        file: FileMark | None = None,
        sends: dict[str, int] | None = None,
    ) -> None:
        for refusal in validator.refused[:_REFUSALS_LOGGED]:
            logger.warning("refused %s: %s", refusal.origin, refusal.reason)
        now = int(time.time())
        send_counts = [fleet_delivery(now, watched=sends)] if sends else []
        self.publish([*outgoing(self.config, validator, now, file=file), *send_counts])

    def repeat(
        self,
        name: str,
        seconds: float,
        work: Callable[[], str | None],
        stand_by: Callable[[], str | None] = lambda: None,
    ) -> None:
        """Call `work` every `seconds` while this replica leads, and `stand_by` while it does not.

        What `work` returns or raises is reported. It is tried again, and never stops the forecasts.
        """
        pause, leading, reported = 0.0, False, False
        while not self.stopping.wait(pause):
            try:
                pause = seconds if (leading := self.is_leader()) else 1
                trouble = work() if leading else stand_by()
            except Exception as error:
                if not isinstance(error, OSError | InputError):
                    logger.exception("%s failed", name)
                pause, trouble = max(seconds, _RETRY_PAUSE), str(error) or type(error).__name__
            if not self.stopping.is_set() and (leading or reported):
                self.report(name, trouble)
                reported = trouble is not None
