"""A rule for weather runs that needs the runs before them, live and in backtests alike."""

from sunvane.core.site import Site
from sunvane.core.times import iso
from sunvane.messages import RawRun
from sunvane.weather.catalogue import drivers


def has_driver(site: Site, run: RawRun) -> bool:
    return bool(drivers(site.kind, run.variables))


def emptied(site: Site, run: RawRun) -> tuple[RawRun, str]:
    """A run without wind or irradiance from a source that has had them: as an empty run, and why.

    A source that never had them holds the user's own predictors, and its runs stand.
    """
    wanted = "ghi or cloud_cover" if site.kind == "solar" else "wind"
    reason = (
        f"the {iso(run.issue_time)} run of {run.source} has no {wanted}, as the runs before it had; "
        f"it has only {', '.join(run.variables)}, and counts as missing"
    )
    return run.model_copy(update={"valid_time": [], "variables": {}}), reason
