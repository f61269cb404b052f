"""Checks of the markets' documents that need all sites and all markets."""

from datetime import date

from sunvane.config.documents import BID_FILE
from sunvane.config.market import Market
from sunvane.core.errors import InputError, require_known, shown


def _patterns(market: Market, site: str) -> dict[str, str]:
    """The names of a site's files in the folder, by the setting that gives them."""
    patterns = {}
    if market.delivers("day-ahead"):
        patterns["template"] = (
            market.template.file_pattern if market.template else f"{BID_FILE}.csv"
        )
    if market.delivers("schedule") and market.schedule and market.schedule.covers(site):
        patterns["schedule"] = market.schedule.file_name
    return patterns


def check_documents(by_name: dict[str, Market], by_site: dict[str, Market]) -> None:
    """Schedules name only their market's sites, and no file in a folder replaces another."""
    writers: dict[tuple[str, str], str] = {}
    for name, market in by_name.items():
        sites = {site: None for site, its_market in by_site.items() if its_market is market}
        if schedule := market.schedule:
            for site in (*(schedule.sites or ()), *schedule.site):
                require_known(f"site in market.{name}.schedule:", site, sites)
        for site in sites if market.folder else ():
            for table, pattern in _patterns(market, site).items():
                # Sites' ids are escaped so that they differ in any file system; the rest may not.
                file = pattern.format(
                    site=f"/{site.encode().hex()}/", day=date(2025, 1, 31), revision=1
                )
                writer = f"the {'bid' if table == 'template' else table} of {shown(site)}"
                other = writers.setdefault((str(market.folder).rstrip("/"), file.lower()), writer)
                if other != writer:
                    raise InputError(
                        f"market.{name}.{table}.file_name: {writer} would replace {other} in the "
                        "folder; give them different names, as with {site}"
                    )
