"""Reloads an edited configuration. Ingestion checks and publishes it, and every process applies it."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from sunvane.config import Config, config_text, parse_config
from sunvane.config.loading import ConfigFiles, parse_part, sites_file_in
from sunvane.config.sites_file import SitesFile
from sunvane.config.tables import Kafka, Storage, Streams
from sunvane.core.errors import InputError
from sunvane.core.site import Settings
from sunvane.messages import topics
from sunvane.streams.log import LogError, Record
from sunvane_services.hosting import config_topic
from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)

_ALERT = "bad-config", "configuration"


class _NeedARestart(Settings, extra="ignore"):
    kafka: Kafka = Kafka()
    streams: Streams = Streams()
    storage: Storage = Storage()


class _Poller:
    """Reads a configuration's files. The sites file may be large or remote, so it is read only on a change."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, ConfigFiles("")
        self._sites_file: SitesFile | None = None
        self._details: object = None

    def read(self) -> ConfigFiles:
        if (text := config_text(self._path)) != self._files.text:
            self._sites_file = sites_file_in(text, self._path)
            self._files, self._details = ConfigFiles(text), None
        if self._sites_file and (details := self._sites_file.details()) != self._details:
            self._files, self._details = ConfigFiles(text, self._sites_file.read()), details
        return self._files


class Reloader:
    def __init__(
        self,
        host: Host,
        path: Path,
        text: str,
        check: Callable[[Config], None] = lambda _: None,
        sites: bytes | None = None,
    ) -> None:
        """The host was started with `text`, and with `sites` as its sites file, if that names one.

        `check` raises InputError to refuse an edit.
        """
        self._host, self._path, self._check, self._poller = host, path, check, _Poller(path)
        self._active, self._at_start = (
            ConfigFiles(text, sites),
            parse_part(_NeedARestart, text, path),
        )
        self._handled: ConfigFiles | None = None  # the last that was published or refused
        self._polled: ConfigFiles | None = self._active  # what the files held at the last poll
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
        if self._host.takes_input:
            self._publish_file()
        self._apply_newest()

    def _parse_and_check(self, files: ConfigFiles) -> Config:
        config = parse_config(files.text, self._path, files.sites)
        for name, table in self._at_start:
            if getattr(config, name) != table:
                raise InputError(f"{self._path}: a change to [{name}] needs a restart")
        self._check(config)
        config = config.changed(kafka=self._host.config.kafka)  # an option may have overridden it
        self._host.check(config)
        return config

    def _publish_file(self) -> None:
        try:
            previous, self._polled = self._polled, None
            self._polled = files = self._poller.read()
            # An editor may be halfway through saving, so the files must be the same twice.
            if files != previous or files == self._handled:
                return
            self._handled = files
            if files != self._active:
                self._parse_and_check(files)
        except InputError as error:
            self._handled = self._polled
            self._host.report(*_ALERT, f"{error}; the configuration before it stays in force")
            return
        self._handled = None  # so that it is tried again if publishing fails
        if config_topic.read(self._host.log).newest != files:
            self._host.log.publish(config_topic.messages(files))
        self._host.report(*_ALERT, None)
        self._handled = files

    def _apply_newest(self) -> None:
        if (version := self._host.log.written(topics.CONFIG)) == self._version:
            return
        earlier, newest = config_topic.read(self._host.log)
        # The first record is what ingestion started with, not an edit. A process that starts with a
        # text that was never published has been restarted ahead of ingestion, and keeps its text.
        known = self._version is not None or config_topic.digest(self._active) in earlier
        if earlier and known and newest and newest != self._active:
            try:
                self._host.reconfigure(self._parse_and_check(newest))
                self._active = newest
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
