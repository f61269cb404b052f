"""The fleet, and each site's readings, scores, alerts and models."""

from typing import Annotated

import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Response

from sunvane.core.times import DAY, iso
from sunvane.messages import Alert, Scores
from sunvane.messages.flags import flag_names
from sunvane.messages.http import (
    AvailabilityEntry,
    Fleet,
    ModelVersion,
    Page,
    Problem,
    Reading,
    SiteStatus,
    SiteSummary,
)
from sunvane.messages.state import stamp
from sunvane_services.gateway.common import (
    FILES,
    Caller,
    EndQuery,
    RequestedSite,
    Respond,
    StartQuery,
    System,
    TimeQuery,
    requested_sites,
)
from sunvane_services.gateway.view import model_versions
from sunvane_services.providers.state import FeedStatus, feed_statuses

router = APIRouter(responses=FILES)
PageSize = Annotated[int, Query(ge=1, le=5000)]


@router.get("/sites", response_model=Fleet)
def sites(
    respond: Respond, system: System, caller: Caller, after: str = "", limit: PageSize = 1000
) -> Response:
    """Sites and portfolios in order of id, with their freshness and what needs attention."""
    names = sorted(name for name in system.config.subjects if name > after and caller.sees(name))
    overview = system.overview()
    overview.read(names[: limit + 1])
    subjects = system.config.subjects
    summaries = ((name, overview.summary(subjects[name], caller.sees)) for name in names)
    return respond(Fleet.of(summaries, limit, simulated=system.config.simulated))


@router.get("/alerts", response_model=Page[Alert])
def raised_alerts(
    respond: Respond, system: System, caller: Caller, after: str = "", limit: PageSize = 1000
) -> Response:
    """The alerts that are raised now. Those about the whole fleet have an empty site."""
    overview = system.overview()
    overview.read(names := [*filter(caller.sees, ("", *system.config.subjects))])
    by_key = {
        f"{alert.site}/{alert.name}/{alert.subject}": alert
        for name in names
        for alert in overview.alerts(name)
    }
    return respond(Page[Alert].of(((k, by_key[k]) for k in sorted(by_key) if k > after), limit))


@router.get("/status")
def fleet_status(
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    after: str | None = None,
    limit: PageSize = 1000,
) -> Page[SiteStatus]:
    """For each site, why it has no fresh forecast, what was refused lately, and what to do."""
    wanted = requested_sites(system, caller, site)
    if not site and caller.sees(""):
        wanted.add("")  # the fleet as a whole
    names = sorted(name for name in wanted if after is None or name > after)
    overview = system.overview()
    overview.read(names[: limit + 1])
    overview.read(names[: limit + 1], "refusals")
    statuses = ((name, overview.status(name, caller.sees)) for name in names)
    return Page[SiteStatus].of(statuses, limit)


@router.get("/feeds")
def feeds(system: System, caller: Caller) -> list[FeedStatus]:
    """The state of each weather source that Sunvane fetches itself. Needs a token for all sites."""
    caller.require("")  # the fleet as a whole
    return feed_statuses(system.config, system.archive.folder)


@router.get("/sites/{site:path}/status")
def status(system: System, caller: Caller, past: RequestedSite) -> SiteStatus:
    """The status of one site or portfolio."""
    return system.overview().status(past.site.id, caller.sees)


@router.get("/sites/{site:path}/alerts", response_model=Page[Alert])
def past_alerts(
    respond: Respond, past: RequestedSite, after: str = "", limit: PageSize = 1000
) -> Response:
    """Each raising and clearing in the last 400 days, oldest first."""
    rows = past.state.scan("past-alert/")
    alerts = ((key, Alert.model_validate_json(value)) for key, value in rows if key > after)
    return respond(Page[Alert].of(alerts, limit))


@router.get("/sites/{site:path}/readings", response_model=Page[Reading])
def readings(
    respond: Respond,
    past: RequestedSite,
    start: StartQuery = None,
    end: EndQuery = None,
    after: TimeQuery = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 10_000,
) -> Response:
    """The readings that end after `from` and by `to`; by default, the last three days."""
    end = end or past.state.get_json("status", {}).get("clock", 0)
    rows = past.readings(after or start or max(end - 3 * DAY, 0), end)
    items = (Reading(interval_end=t, power=p, flags=flag_names(bits)) for t, p, bits in rows)
    return respond(Page[Reading].of(((iso(item.interval_end), item) for item in items), limit))


@router.get("/sites/{site:path}/availability", response_model=Page[AvailabilityEntry])
def availability(
    respond: Respond,
    system: System,
    past: RequestedSite,
    start: StartQuery = None,
    end: EndQuery = None,
    after: str = "",
    limit: PageSize = 1000,
) -> Response:
    """The entries in force at some time between `from` and `to`; by default, from now on."""
    start = system.now(past.state.get_json("status", {})) if start is None else start
    by_key = {
        key: entry
        for entry in past.availability()
        if entry.end > start and (end is None or entry.start < end)
        if (key := f"{stamp(entry.start)}/{entry.id}") > after
    }
    return respond(Page[AvailabilityEntry].of(by_key.items(), limit))


@router.get("/sites/{site:path}/scores", response_model=Scores, responses={409: {"model": Problem}})
def scores(
    respond: Respond, past: RequestedSite, window: str | None = None, expect: TimeQuery = None
) -> Response:
    """Rolling scores, over one `window` or all. With `expect`, 409 unless that is their `as_of`."""
    if (stored := past.state.get("scores")) is None:
        raise HTTPException(404, "no forecast has been scored yet")
    snapshot = Scores.model_validate_json(stored).comparable()
    if expect not in (None, snapshot.as_of):
        raise HTTPException(409, "newer scores have replaced those; ask again")
    rows = [row for row in snapshot.rows if window in (None, row.window)]
    snapshot = snapshot.model_copy(update={"rows": rows})
    about = {"site": snapshot.site, "unit": snapshot.unit, "capacity": snapshot.capacity}
    return respond(
        snapshot,
        lambda: pd.json_normalize([about | row.model_dump() for row in snapshot.rows], sep="_"),
    )


@router.get("/sites/{site:path}/models", response_model=Page[ModelVersion])
def models(respond: Respond, system: System, past: RequestedSite) -> Response:
    """The stored versions of each model, newest first."""
    items = model_versions(past.state, system.config.official_of(past.site))
    return respond(Page[ModelVersion](items=items))


@router.get("/sites/{site:path}")
def site(system: System, caller: Caller, past: RequestedSite) -> SiteSummary:
    """One site or portfolio, as in the list."""
    return system.overview().summary(past.site, caller.sees)
