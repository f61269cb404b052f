"""The checks on a weather run that depend on the runs before it."""

import hashlib

import orjson

from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import iso
from sunvane.messages import RawRun
from sunvane.messages.state import State, stamp
from sunvane.weather.catalogue import drivers


def lost_driver(site: Site, run: RawRun, state: State) -> str | None:
    """Why the run counts as missing, if it lacks the wind or irradiance that earlier runs had.

    A source that never had them holds the user's own predictors, and its runs are used.
    """
    row = f"driven/{len(run.source)}/{run.source}/{run.site}"
    had_driver = state.get(row) is not None
    if drivers(site.kind, run.variables):
        if not had_driver:
            state.put(row, b"")
    elif had_driver and run.valid_time:
        wanted = "ghi or cloud_cover" if site.kind == "solar" else "wind"
        return (
            f"the {iso(run.issue_time)} run of {run.source} has no {wanted}, as the runs before it had; "
            f"it has only {', '.join(run.variables)}, and counts as missing"
        )
    return None


def _digest(run: RawRun) -> str:
    return hashlib.sha256(orjson.dumps((run.valid_time, run.variables))).hexdigest()[:20]


def _has_digest(run: RawRun, digest: str, stored: str | None) -> bool:
    """Release 0.1 stored a shorter digest, of a text that takes ten times as long to make."""
    if stored and len(stored) < len(digest):
        digest = hashlib.sha256(repr((run.valid_time, run.variables)).encode()).hexdigest()[:16]
    return stored == digest


def is_new(run: RawRun, watched: bool, state: State, kept: int) -> bool:
    """Remember a run for `kept` seconds, unless it is a repeat. A contradiction raises InputError.

    Watched files carry no revision. They correct a run when they differ from their last content.
    """
    name = f"{stamp(run.issue_time)}/{len(run.source)}/{run.source}/{run.site}"
    digest = _digest(run)
    (known_revision, known_digest), revision = (
        state.get_json(f"run/{name}", (-1, None)),
        run.revision,
    )
    differs = not _has_digest(run, digest, known_digest)
    if watched:
        last_content = state.get_json(f"run-file/{name}")
        if _has_digest(run, digest, last_content):
            return False
        state.put_json(f"run-file/{name}", digest)
        revision = known_revision + 1 if last_content else revision
    if revision == known_revision and differs:
        raise InputError(
            f"the {iso(run.issue_time)} run of {run.source} is already known with other values "
            f"at revision {revision}; send a higher revision to replace it"
        )
    if revision <= known_revision:
        return False
    state.put_json(f"run/{name}", (revision, digest))
    if run.site == state.key:
        for prefix in ("run/", "run-file/"):
            state.delete_range(prefix, stamp(run.issue_time - kept))
    return differs
