"""CPU time for a site-day of simulated sites, through every service, beside the release a5c1041.

Fits are left out: they run in another process. Both releases run at once, so a busy machine slows
them alike.
"""

import argparse
from collections.abc import Iterator
from statistics import mean

from fleet.storage import NoReleaseError, both_releases
from sunvane.core.processes import one_thread
from support.fleet import SOLAR, WIND

_LAST_DAYS = 3


def cpu(preset: str, sites: int = 2, days: int = 38) -> Iterator[str]:
    """After 35 days, the windows of the scores and the track records are full."""
    listed = [(WIND, SOLAR)[n % 2] | {"id": f"site-{n}"} for n in range(sites)]
    listed = [site | {"latitude": site["latitude"] + n / 100} for n, site in enumerate(listed)]
    try:
        both = both_releases({"preset": preset, "site": listed}, days)
    except NoReleaseError as reason:
        yield f"Not run: {reason}"
        return
    old, new = (mean(day["cpu"] for day in each[-_LAST_DAYS:]) for each in both)
    work = f"CPU s for a site-day, {preset}, {sites} sites, days {days - _LAST_DAYS + 1} to {days}"
    verdict = "met" if new / old <= 1 / 3 else "MISSED"
    yield "| | a5c1041 | Now | Ratio | Target |\n|---|---|---|---|---|"
    yield f"| {work} | {old:.3g} | {new:.3g} | {new / old:.2f} | 0.33: {verdict} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=["light", "full"])
    parser.add_argument("--sites", type=int, default=2, help="more of them share each commit")
    parser.add_argument("--days", type=int, default=38, help="6 make a short run")
    asked = parser.parse_args()
    if asked.sites < 1 or asked.days <= _LAST_DAYS:
        parser.error(f"give at least one site and {_LAST_DAYS + 1} days")
    one_thread()
    print(*cpu(**vars(asked)), sep="\n")
