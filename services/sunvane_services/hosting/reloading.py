"""Reloads an edited configuration. Ingestion checks and publishes it, and every process applies it."""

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
        self, host: Host, path: Path, text: str, check: Callable[[Config], None] = lambda _: None
    ) -> None:
        """`text` is what the host was started with. `check` raises InputError to refuse an edit."""
        self._host, self._path, self._check = host, path, check
        self._active_text, self._at_start = text, parse_config(text, path)
        self._handled_text: str | None = None  # the last that was published or refused
        self._polled_text: str | None = text  # what the file held at the last poll
        self._version: int | None = None  # of the configuration topic, at the last read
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
            self._publish_file()
        self._apply_newest()

    def _published(self) -> list[str]:
        records = self._host.log.read(topics.CONFIG)
        return [zlib.decompress(record.value).decode() for record in records]

    def _parse_and_check(self, text: str) -> Config:
        config = parse_config(text, self._path)
        for name in _NEED_A_RESTART:
            if getattr(config, name) != getattr(self._at_start, name):
                raise InputError(f"{self._path}: a change to [{name}] needs a restart")
        self._check(config)
        config = config.changed(kafka=self._host.config.kafka)  # an option may have overridden it
        self._host.check(config)
        return config

    def _publish_file(self) -> None:
        try:
            previous, self._polled_text = self._polled_text, None
            self._polled_text = text = config_text(self._path)
            # An editor may be halfway through saving, so the text must be the same twice.
            if text != previous or text == self._handled_text:
                return
            self._handled_text = text
            if text != self._active_text:
                self._parse_and_check(text)
            if len(compressed := zlib.compress(text.encode())) > MAX_MESSAGE_BYTES:
                if text == self._active_text:
                    return
                raise InputError(f"{self._path}: so large a configuration needs a restart")
        except InputError as error:
            self._handled_text = self._polled_text
            self._host.report(*_ALERT, f"{error}; the configuration before it stays in force")
            return
        self._handled_text = None  # so that it is tried again if publishing fails
        if self._published()[-1:] != [text]:
            self._host.log.publish([Outgoing(topics.CONFIG, "", compressed)])
        self._host.report(*_ALERT, None)
        self._handled_text = text

    def _apply_newest(self) -> None:
        if (version := self._host.log.written(topics.CONFIG)) == self._version:
            return
        *earlier, newest = self._published() or [self._active_text]
        # The first record is what ingestion started with, not an edit. A process that starts with a
        # text that was never published has been restarted ahead of ingestion, and keeps its text.
        known = self._version is not None or self._active_text in earlier
        if earlier and known and newest != self._active_text:
            try:
                self._host.reconfigure(self._parse_and_check(newest))
                self._active_text = newest
                logger.warning("the edited configuration is in force")
            except InputError as error:
                self._host.report(*_ALERT, f"{error}; the configuration before it stays in force")
        self._version = version

    def _admit(self, record: Record) -> None:
        """Hold back a record for an unknown site while a newer configuration, which may add it, is waiting."""
        unknown = record.key and record.key not in self._host.config.subjects
        if unknown and record.time > self._checked_at:
            now = time.time()
            if self._host.log.written(topics.CONFIG) != self._version:
                raise LogError("the configuration is changing")
            self._checked_at = now
