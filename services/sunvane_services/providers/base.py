"""What a weather provider has to say about its service."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import lcm
from typing import ClassVar

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, ceil_to
from sunvane.ingest.files import request_for
from sunvane.readers.fields import Field
from sunvane.storage.folder import Folder
from sunvane_services.providers.http import HttpClient, NotPublishedError

logger = logging.getLogger(__name__)

Parts = dict[str, Callable[[], list[Field]]]
"""For each part of a run, under a name that suits a file, a function that downloads it."""

CC_BY = "CC BY 4.0, https://creativecommons.org/licenses/by/4.0/"
# So many runs, parts or sites in a row must fail before the service is taken to be down.
FAILURES_FOR_OUTAGE = 3
_GRACE = HOUR  # after its usual delay, before a run counts as late


class RunMissingError(NotPublishedError):
    """The service has no part of this run, so the others need not be asked for."""


@contextmanager
def as_damaged(what: str) -> Iterator[None]:
    """Turns an error that no reader foresaw into InputError, so that it costs only `what`.

    OSError passes: it is an outage, a full disk or a shutdown, and no fault of the data.
    """
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        logger.debug("%s could not be read", what, exc_info=True)
        raise InputError(f"{what} could not be read: {type(error).__name__}: {error}") from error


class Provider(ABC):
    """One weather source, fetched from a service. A subclass sets the attributes and `parts`.

    Retries, resuming, catching up, partial runs, status and metrics are done by its callers.
    """

    attribution: ClassVar[str]  # the credit that the data's licence asks for
    default_url: ClassVar[str]
    settings: ClassVar[tuple[str, ...]] = ()  # those of `model`, `contact`, `members` that it takes
    quota: ClassVar[Mapping[int, int]] = {}  # calls allowed within each number of seconds
    has_past_runs: ClassVar[bool] = True
    cycle = 6 * HOUR  # from one run to the next
    delay: int  # from a run's issue time until all of it is usually published

    def __init__(self, config: Config, name: str, client: HttpClient) -> None:
        self.config, self.name, self.client = config, name, client
        self.source = config.nwp[name]
        self.url = (self.source.url or self.default_url).rstrip("/")
        self.request = request_for(config, name)
        self.sites = [config.sites[site] for site in self.request.names]
        self.warning: str | None = None  # something to mend, although runs arrive
        for setting in ("model", "contact", "members"):
            if getattr(self.source, setting) and setting not in self.settings:
                raise InputError(f"{self.source.provider} takes no {setting}")
        for site in self.sites:
            if site.latitude is None or site.longitude is None:
                raise InputError(f"the site {site.id!r} needs its latitude and longitude")

    @abstractmethod
    def parts(self, issue: int) -> Parts:
        """The parts of a run, in the order in which they are published.

        Each returns its fields at the sites, with `available_at` if the service says when it was
        published. It raises NotPublishedError if it is not there, and InputError if it is damaged.
        """

    def refresh(self, cache: Folder) -> None:  # noqa: B027
        """Called before runs are listed. `cache` outlasts a restart."""

    def latest_issue(self) -> int:
        """No run after this time is worth asking for. Files appear well before a run is whole."""
        return int(self.client.timer.now()) - self.delay // 2

    def issue_times(self, start: int, end: int, default_every: int = 1) -> list[int]:
        """Of the wanted runs from `start` to before `end`, the oldest first."""
        every = lcm(self.cycle, self.source.every or default_every)
        return list(range(ceil_to(start, every), end, every))

    def late_at(self, issue: int) -> int:
        """When to stop waiting for the whole of a run."""
        return issue + self.delay + _GRACE
