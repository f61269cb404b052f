"""Every site's diagnosis at one moment, shared by all viewers, so that a large fleet is read seldom."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.messages.http import SiteState
from sunvane.messages.state import StateStore, unwrap
from sunvane_services.gateway.access import Grant
from sunvane_services.gateway.status import DAMAGED_ROW_ERRORS, Diagnosis, Overview
from sunvane_services.gateway.timeline import Events

T = TypeVar("T")
_ALWAYS_FRESH = 200  # a fleet of up to so many sites is read for each request
_SECONDS_PER_SITE, _MAX_AGE = 0.001, 30


@dataclass(frozen=True, slots=True)
class Entry:
    number: int  # its place in the listing
    site: Site
    name: str
    kind: str
    text: str  # what a search looks in
    zone: str
    now: int
    state: SiteState
    diagnosis: Diagnosis


def common_zone(entries: Iterable[Entry]) -> str:
    zones = {entry.zone for entry in entries}
    return zones.pop() if len(zones) == 1 else "UTC"


class Listing:
    """The sites and portfolios that one grant sees, or `only` some, in the order of the configuration."""

    def __init__(
        self,
        config: Config,
        overview: Overview,
        rows: StateStore,
        grant: Grant,
        only: set[str] | None = None,
    ) -> None:
        self.config, self.overview, self.grant, self._rows = config, overview, grant, rows
        self.is_whole = grant.sites is None and only is None  # so it has what concerns no one site
        names = list(filter(grant.sees if only is None else only.__contains__, config.subjects))
        overview.read(names)
        self.entries = [self._entry(number, name) for number, name in enumerate(names)]
        self.now = max((entry.now for entry in self.entries), default=0)
        self._derived: dict[object, Any] = {}

    def _entry(self, number: int, name: str) -> Entry:
        site = self.config.subjects[name]
        diagnosis = self.overview.diagnose(site, self.grant.sees)
        kind = "portfolio" if name in self.config.portfolios else site.kind
        words = (name, site.name or "", *site.aliases, *(f.title for f in diagnosis.findings))
        text, now = "\n".join(words).casefold(), self.overview.now(diagnosis.status)
        label, zone = site.name or name, self.config.zone_of(name)
        return Entry(number, site, label, kind, text, zone, now, diagnosis.state, diagnosis)

    def search(self, words: str) -> list[Entry]:
        """Those with each of the words in their id, name, aliases or findings' titles."""
        entries = self.entries
        for word in dict.fromkeys(words.casefold().split()):
            entries = [entry for entry in entries if word in entry.text]
        return entries

    def derived(self, build: Callable[["Listing"], T]) -> T:
        """What `build` makes of this listing, worked out once."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return cast(T, self._derived[build])

    @cached_property
    def events(self) -> Events:
        return Events([(e.site, e.diagnosis.status, e.now) for e in self.entries], self.now)

    @cached_property
    def refused(self) -> dict[str, int]:
        """How many messages were refused, by site. The empty name stands for no known site."""
        return {name: int(count) for name, count in self._numbers("rejected").items()}

    @cached_property
    def refused_at(self) -> dict[str, float]:
        return self._numbers("refused-at")

    def _numbers(self, row: str) -> dict[str, float]:
        names, numbers = [entry.site.id for entry in self.entries] + [""] * self.is_whole, {}
        for name, stored in self._rows.get_many(names, row).items():
            with suppress(*DAMAGED_ROW_ERRORS):
                numbers[name] = float(unwrap(name, stored))
        return numbers


class Snapshots:
    """A snapshot is kept for a second for each thousand sites. Viewers wait for one reading of it."""

    def __init__(self) -> None:
        self._lock, self._expires = threading.Lock(), 0.0
        self._overview: Overview | None = None
        self._listings: dict[frozenset[str] | None, Listing] = {}
        self._changed: dict[str, float] = {}

    def note_change(self, site: str) -> None:
        """This gateway has changed a site's status, which snapshots may not show for a while."""
        with self._lock:
            self._changed[site] = time.monotonic()

    def recently_changed(self) -> set[str]:
        with self._lock:
            oldest = time.monotonic() - 2 * _MAX_AGE
            self._changed = {site: then for site, then in self._changed.items() if then > oldest}
            return set(self._changed)

    def listing(
        self, config: Config, rows: StateStore, overview: Callable[[], Overview], grant: Grant
    ) -> Listing:
        if (size := len(config.subjects)) <= _ALWAYS_FRESH:
            return Listing(config, overview(), rows, grant)
        with self._lock:
            if self._overview is None or time.monotonic() > self._expires:
                self._overview, self._listings = overview(), {}
                self._listings[grant.sites] = Listing(config, self._overview, rows, grant)
                self._expires = time.monotonic() + min(size * _SECONDS_PER_SITE, _MAX_AGE)
            elif grant.sites not in self._listings:
                self._listings[grant.sites] = Listing(config, self._overview, rows, grant)
            return self._listings[grant.sites]
