"""The fleet model from the archive, fitted once for each period and kept in the training process."""

import logging
from typing import NamedTuple

from sunvane.core.site import Site, SiteKind
from sunvane.core.times import LAST_YEAR, parse_time
from sunvane.engine.fleet import PERIOD, SPAN, Candidate, donors, fit_fleet
from sunvane.messages.tables import seconds
from sunvane.models.base import Learned
from sunvane.models.history import ReadingBatch, SiteData
from sunvane.storage.archive import Archive, DamagedFileError

logger = logging.getLogger(__name__)

_LATEST = parse_time(f"{LAST_YEAR}-12-31T00:00Z")
_KEPT_FITS = 16  # on the data clock, sites may be in different periods


class _Fit(NamedTuple):
    sample: tuple[Candidate, ...]
    learned: Learned | None
    behind: dict[
        str, tuple[int, ...]
    ]  # the progress of sites whose archive ended before the cutoff


_fits: dict[tuple[str, SiteKind, int], _Fit] = {}


def _progress(archive: Archive, site: str, cutoff: int) -> tuple[int, ...]:
    """For readings and for weather, how many periods the archive lacks up to the cutoff."""
    ends = []
    for kind in ("readings", "nwp"):
        try:
            newest = next(archive.around(kind, site, _LATEST)[0], None)
        except DamagedFileError:
            newest = None
        ends.append(int(seconds(newest, "available_at").max()) if newest else 0)
    return tuple(max(cutoff // PERIOD - end // PERIOD, 0) for end in ends)


def fleet_model(location: str, sample: tuple[Candidate, ...], cutoff: int) -> Learned | None:
    """It is fitted again only if a site with history was behind, and has caught up by a period."""
    archive, key = Archive(location), (location, sample[0].site.kind, cutoff)
    behind: dict[str, tuple[int, ...]] = {}

    def read(site: Site) -> SiteData:
        behind.pop(site.id, None)
        if any(progress := _progress(archive, site.id, cutoff)):
            behind[site.id] = progress
        try:
            return archive.site_data(site.id, since=cutoff - SPAN)
        except DamagedFileError as error:
            logger.warning("the fleet model leaves out %s: %s", site.id, error)
            return SiteData(ReadingBatch.of([]), [])

    if (kept := _fits.get(key)) and kept.sample == sample:
        behind |= kept.behind
        moved = {site for site, was in behind.items() if _progress(archive, site, cutoff) != was}
        if not any(donors([c for c in sample if c.site.id in moved], cutoff, read)):
            _fits[key] = kept._replace(behind=behind)
            return kept.learned
        behind.clear()
    _fits[key] = _Fit(sample, learned := fit_fleet(sample, cutoff, read), behind)
    if len(_fits) > _KEPT_FITS:
        del _fits[next(iter(_fits))]
    return learned
