"""Which weather runs are news to an inbox."""

import hashlib

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest import feeds
from sunvane.messages import RawRun
from sunvane.messages.context import Context
from sunvane.messages.state import stamp


def screened(config: Config, run: RawRun, context: Context) -> tuple[RawRun, str | None]:
    """The run; or an empty one and why, if it has lost the wind or irradiance of those before."""
    site, row = config.sites[run.site], f"driven/{len(run.source)}/{run.source}/{run.site}"
    driven = context.get(row) is not None
    if feeds.has_driver(site, run):
        if not driven:
            context.put(row, b"")
    elif driven and run.valid_time:
        return feeds.emptied(site, run)
    return run, None


def is_news(config: Config, run: RawRun, watched: bool, context: Context) -> bool:
    """Remember a run, unless it repeats one that is known. Raises InputError if it contradicts one.

    Watched files carry no revision. They correct a run when they differ from what they said before.
    """
    name = f"{stamp(run.issue_time)}/{len(run.source)}/{run.source}/{run.site}"
    digest = hashlib.sha256(repr((run.valid_time, run.variables)).encode()).hexdigest()[:16]
    (revision, known), given = context.get_json(f"run/{name}", (-1, None)), run.revision
    if watched:
        before = context.get_json(f"run-file/{name}")
        if before == digest:
            return False
        context.put_json(f"run-file/{name}", digest)
        given = revision + 1 if before else given
    if given == revision and digest != known:
        raise InputError(
            f"the {iso(run.issue_time)} run of {run.source} is already known with other values "
            f"at revision {revision}; send a higher revision to replace it"
        )
    if given <= revision:
        return False
    context.put_json(f"run/{name}", (given, digest))
    if run.site == context.key:
        for prefix in ("run/", "run-file/"):
            context.delete_range(prefix, stamp(run.issue_time - config.verification.corrections))
    return bool(digest != known)
