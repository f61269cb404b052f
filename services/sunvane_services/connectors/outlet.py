"""Where connectors put what they fetch."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event

from sunvane.config import Config
from sunvane.errors import InputError
from sunvane.files import Folder
from sunvane.intake.checks import Checker, Clock
from sunvane.intake.deliveries import outgoing
from sunvane.streams.log import Outgoing

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outlet:
    config: Config
    clock: Clock
    folder: Folder  # for what must outlast a restart
    publish: Callable[[Sequence[Outgoing]], None]
    stopping: Event
    leading: Callable[[], bool]

    def checker(self) -> Checker:
        return Checker(self.config, time.time(), self.clock)

    def send(self, checker: Checker) -> None:
        for refusal in checker.refused[:3]:
            logger.warning("refused %s: %s", refusal.origin, refusal.reason)
        self.publish(outgoing(self.config, checker, int(time.time())))

    def repeat(
        self, seconds: float, work: Callable[[], None], otherwise: Callable[[], None] = lambda: None
    ) -> None:
        """Do `work` while this replica leads. A failure is tried again, and never stops the forecasts."""
        pause = 0.0
        while not self.stopping.wait(pause):
            try:
                pause = seconds if (leading := self.leading()) else 1
                work() if leading else otherwise()
            except Exception as error:
                if not self.stopping.is_set():
                    logger.warning(
                        "%s", error, exc_info=not isinstance(error, OSError | InputError)
                    )
                pause = max(seconds, 10)
