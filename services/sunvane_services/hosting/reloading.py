"""An edited configuration, checked by ingestion and taken in by every process through the log."""

import logging
import time
import zlib
from collections.abc import Callable
from pathlib import Path

from sunvane.config import Config, config_text, parse_config
from sunvane.core.errors import InputError
from sunvane.messages import topics
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES, Outgoing
from sunvane.streams.log import LogError, Record
from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)

_NEED_A_RESTART = ("kafka", "streams", "storage")
_ALERT = "bad-config", "configuration"


class Reloader:
    def __init__(
        self, host: Host, path: Path, text: str, vet: Callable[[Config], None] = lambda config: None
    ) -> None:
        """`text` is what the host was started with. `vet` raises InputError for what it must not run."""
        self._host, self._path, self._vet = host, path, vet
        self._in_force, self._first = text, parse_config(text, path)
        self._offered: str | None = None  # the file's text when it was last judged
        self._seen: str | None = text  # and when it was last looked at
        self._version: int | None = None  # of the topic, when it was last read
        self._checked_at = 0.0
        host.admit = self._admit

    def run(self) -> None:
        while not self._host.stopping.wait(1):
            try:
                self.look()
            except OSError as error:
                logger.warning("configuration: %s", error)

    def look(self) -> None:
        if "ingestion" in self._host.services:
            self._offer_file()
        self._follow_log()

    def _logged(self) -> list[str]:
        return [zlib.decompress(own.value).decode() for own in self._host.log.read(topics.CONFIG)]

    def _checked(self, text: str) -> Config:
        config = parse_config(text, self._path)
        for name in _NEED_A_RESTART:
            if getattr(config, name) != getattr(self._first, name):
                raise InputError(f"{self._path}: a change to [{name}] needs a restart")
        self._vet(config)
        config = config.changed(kafka=self._host.config.kafka)  # an option may have overridden it
        self._host.check(config)
        return config

    def _offer_file(self) -> None:
        try:
            seen, self._seen = self._seen, None
            self._seen = text = config_text(self._path)
            # An editor may be halfway through saving, so the text must be the same twice.
            if text != seen or text == self._offered:
                return
            self._offered = text
            if text != self._in_force:
                self._checked(text)
            if len(packed := zlib.compress(text.encode())) > MAX_MESSAGE_BYTES:
                if text == self._in_force:
                    return
                raise InputError(f"{self._path}: so large a configuration needs a restart")
        except InputError as error:
            self._offered = self._seen
            self._host.report(*_ALERT, f"{error}; the configuration before it stays in force")
            return
        self._offered = None  # until the log has it
        if self._logged()[-1:] != [text]:
            self._host.log.publish([Outgoing(topics.CONFIG, "", packed)])
        self._host.report(*_ALERT, None)
        self._offered = text

    def _follow_log(self) -> None:
        if (version := self._host.log.written(topics.CONFIG)) == self._version:
            return
        *earlier, newest = self._logged() or [self._in_force]
        # The first is what ingestion started with. A process that starts with a file of its own that
        # the log has never had is being restarted ahead of ingestion.
        known = self._version is not None or self._in_force in earlier
        if earlier and known and newest != self._in_force:
            try:
                self._host.reconfigure(self._checked(newest))
                self._in_force = newest
                logger.warning("the edited configuration is in force")
            except InputError as error:
                self._host.report(*_ALERT, f"{error}; the configuration before it stays in force")
        self._version = version

    def _admit(self, record: Record) -> None:
        """A record for an unknown site may be from a process that took the new configuration first."""
        if (
            record.key
            and record.key not in self._host.config.subjects
            and record.time > self._checked_at
        ):
            asked = time.time()
            if self._host.log.written(topics.CONFIG) != self._version:
                raise LogError("the configuration is changing")
            self._checked_at = asked
