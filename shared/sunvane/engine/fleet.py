"""Which sites the fleet model learns from, up to when, and which sites start from it."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from sunvane.config import Config
from sunvane.core.site import WATTS, Site, SiteKind
from sunvane.core.times import DAY
from sunvane.models.base import Learned
from sunvane.models.fleet import pooled
from sunvane.models.fleet.donors import Donor
from sunvane.models.history import SiteData, TimeSeries

logger = logging.getLogger(__name__)

# These bound a fit's time and memory, whatever the size of the fleet.
MAX_CANDIDATES, MAX_DONORS, SPAN = 200, 24, 366 * DAY
PERIOD = 14 * DAY
_SETTLING = 2 * DAY  # a site's input reaches the archive at the end of its day
_MIN_DONOR_DAYS = 21
_MIN_ADVANTAGE = 2  # how many times a site's own history the others must have between them
MATURE_DAYS = 120  # of readings; docs/new-plants.md has what the fleet model adds beyond


class Candidate(NamedTuple):
    site: Site
    sources: tuple[str, ...]


def cutoff_at(now: int) -> int:
    """A refit at `now` gets the fleet model that has learned from what was available before this."""
    return (now - _SETTLING) // PERIOD * PERIOD


def candidates(config: Config, kind: SiteKind) -> tuple[Candidate, ...]:
    """A sample of the sites of one kind that depends on their ids alone. None for a fleet of one."""
    sites = [site for site in config.site if site.kind == kind]
    if len(sites) < 2 or not config.training.fleet:
        return ()
    sites.sort(key=lambda site: hashlib.sha256(site.id.encode()).digest())
    return tuple(Candidate(site, config.sources_of(site)) for site in sites[:MAX_CANDIDATES])


def is_small(config: Config, site: Site) -> bool:
    """Whether the site is to run on the fleet model alone."""
    return site.capacity * WATTS[site.unit] / WATTS["kW"] < config.training.fleet_only_below_kw


def days_of(site: Site, readings: TimeSeries) -> float:
    return len(readings) * site.step / DAY


def donors(
    sample: Sequence[Candidate], cutoff: int, read: Callable[[Site], SiteData]
) -> Iterator[Donor]:
    """Those of the candidates that have enough history before the cutoff."""
    for site, sources in sample:
        data = read(site)
        readings = data.readings.as_of(cutoff - 1, after=cutoff - SPAN).usable()
        low, high = site.plausible_range
        power = readings.power / site.built_share(readings.time)
        plausible = (power >= low) & (power <= high)
        readings = TimeSeries(readings.time[plausible], power[plausible].clip(0) / site.capacity)
        if days_of(site, readings) < _MIN_DONOR_DAYS or not readings.power.any():
            continue
        runs = [run for run in data.before_refit(cutoff).runs if run.issue_time > cutoff - SPAN]
        by_source = ([run for run in runs if run.source == source] for source in sources)
        if runs := next(filter(None, by_source), []):
            yield Donor(site, readings, runs)


def fit_fleet(
    sample: Sequence[Candidate], cutoff: int, read: Callable[[Site], SiteData]
) -> Learned | None:
    """From the first candidates that have history; None if none has.

    `read` may give data from after the cutoff, which is not used. Only an `OSError` is passed on.
    """
    kind = sample[0].site.kind
    try:
        return pooled.fit(kind, islice(donors(sample, cutoff, read), MAX_DONORS))
    except OSError:
        raise
    except Exception:
        logger.exception("the %s fleet model could not be fitted; new sites learn alone", kind)
        return None


@dataclass(frozen=True)
class FleetAccess:
    """One site's access to the fleet model of its kind."""

    fit_at: Callable[[int], Learned | None]  # by cutoff
    alone: bool = False  # the site has no fit of its own

    def for_refit(self, site: Site, readings: TimeSeries, now: int) -> Learned | None:
        """None where the site has no use for it. For a mature site, it is not even fitted."""
        days = 0 if self.alone else days_of(site, readings)
        if days >= MATURE_DAYS or (learned := self.fit_at(cutoff_at(now))) is None:
            return None
        others = learned["days"][learned["sites"] != site.id].sum()
        return learned if others > _MIN_ADVANTAGE * days else None
