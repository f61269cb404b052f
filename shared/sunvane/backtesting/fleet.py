"""The fleet models of a backtest, each fitted once before the sites are replayed."""

from collections.abc import Iterator, Mapping
from functools import cache

from sunvane.backtesting.replay import Period, SiteTask
from sunvane.config import Config
from sunvane.core.site import Site, SiteKind
from sunvane.core.times import DAY
from sunvane.engine import fleet
from sunvane.ingest.history import IngestedHistory, ingest_history
from sunvane.ingest.validation import Validator
from sunvane.models.base import Learned
from sunvane.models.history import SiteData


def with_fleet(
    config: Config,
    period: Period,
    tasks: list[SiteTask],
    histories: Mapping[str, IngestedHistory],
    validator: Validator,
) -> list[SiteTask]:
    """The tasks, each with the fleet models that its refits will ask for.

    These learn from all the configured sites, as they do live, and not only from those replayed.
    """

    @cache
    def read(site: Site) -> SiteData:
        return (histories.get(site.id) or ingest_history(validator, [site.id])[site.id]).data

    @cache
    def sample(kind: SiteKind) -> tuple[fleet.Candidate, ...]:
        return fleet.candidates(config, kind)

    @cache
    def fit(kind: SiteKind, cutoff: int) -> Learned | None:
        return fleet.fit_fleet(sample(kind), cutoff, read)

    def equipped(task: SiteTask) -> SiteTask:
        site = config.sites[task.site]
        if not (task.model.uses_fleet and sample(site.kind)):
            return task
        alone = fleet.is_small(config, site)
        cutoffs = _cutoffs(period, site, task.data[site.id], alone)
        fits = {cutoff: fit(site.kind, cutoff) for cutoff in cutoffs}
        return task._replace(fleet=fleet.FleetAccess(fits.get, alone))

    return [equipped(task) for task in tasks]


def _cutoffs(period: Period, site: Site, data: SiteData, alone: bool) -> Iterator[int]:
    """Of every day until the site is mature, since a refit that fails is made again the next day."""
    midnights = range(period.start // DAY * DAY + DAY, period.end, DAY)
    for now in (period.start, *(() if period.refit == "never" else midnights)):
        if not alone:
            readings = data.readings.as_of(now, period.keep_flagged).usable()
            if fleet.days_of(site, readings) >= fleet.MATURE_DAYS:
                return
        yield fleet.cutoff_at(now)
