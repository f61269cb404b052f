"""The fleet, and each site's readings, scores, alerts and models."""

from typing import Annotated

import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Request, Response

from sunvane.core.times import DAY, iso
from sunvane.messages import Alert, Scores
from sunvane.messages.flags import flag_names
from sunvane.messages.http import (
    AvailabilityEntry,
    Fleet,
    ModelVersion,
    Page,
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
    ResponseFormat,
    StartQuery,
    System,
    TimeQuery,
    respond,
)
from sunvane_services.gateway.view import model_versions

router = APIRouter(responses=FILES)
PageSize = Annotated[int, Query(ge=1, le=5000)]


def _next(keys: list[str], limit: int) -> str | None:
    """The `after` of the next page, if there is one."""
    return keys[limit - 1] if keys[limit:] else None


@router.get("/sites", response_model=Fleet)
def sites(
    request: Request,
    system: System,
    caller: Caller,
    after: str = "",
    limit: PageSize = 1000,
    format: ResponseFormat = "json",
) -> Response:
    """Sites and portfolios in order of id, with their freshness and what needs attention."""
    names = sorted(name for name in system.config.subjects if name > after and caller.sees(name))
    overview = system.overview()
    fleet = Fleet(
        simulated=system.config.simulated,
        items=[overview.summary(system.config.subjects[name]) for name in names[:limit]],
        next=_next(names, limit),
    )
    return respond(request, format, fleet)


@router.get("/alerts", response_model=Page[Alert])
def raised_alerts(
    request: Request,
    system: System,
    caller: Caller,
    after: str = "",
    limit: PageSize = 1000,
    format: ResponseFormat = "json",
) -> Response:
    """The alerts that are raised now. Those about the whole fleet have an empty site."""
    overview = system.overview()
    by_key = {
        f"{alert.site}/{alert.name}/{alert.subject}": alert
        for name in filter(caller.sees, ("", *system.config.subjects))
        for alert in overview.alerts(name)
    }
    keys = sorted(key for key in by_key if key > after)
    page = Page[Alert](items=[by_key[key] for key in keys[:limit]], next=_next(keys, limit))
    return respond(request, format, page)


@router.get("/status")
def fleet_status(
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    after: str | None = None,
    limit: PageSize = 1000,
) -> Page[SiteStatus]:
    """For each site, why it has no fresh forecast, what was refused lately, and what to do."""
    caller.require(*site or ())
    if not system.config.subjects.keys() >= {*(site or ())}:
        raise HTTPException(404, "no site has that id")
    wanted = {*(site or filter(caller.sees, ("", *system.config.subjects)))}
    names = sorted(name for name in wanted if after is None or name > after)
    items = list(map(system.overview().status, names[:limit]))
    return Page[SiteStatus](items=items, next=_next(names, limit))


@router.get("/sites/{site:path}/status")
def status(system: System, past: RequestedSite) -> SiteStatus:
    """The status of one site or portfolio."""
    return system.overview().status(past.site.id)


@router.get("/sites/{site:path}/alerts", response_model=Page[Alert])
def past_alerts(
    request: Request,
    past: RequestedSite,
    after: str = "",
    limit: PageSize = 1000,
    format: ResponseFormat = "json",
) -> Response:
    """Each raising and clearing in the last 400 days, oldest first."""
    rows = [row for row in past.state.scan("past-alert/") if row[0] > after]
    items = [Alert.model_validate_json(value) for _, value in rows[:limit]]
    return respond(
        request, format, Page[Alert](items=items, next=rows[limit - 1][0] if rows[limit:] else None)
    )


@router.get("/sites/{site:path}/readings", response_model=Page[Reading])
def readings(
    request: Request,
    past: RequestedSite,
    start: StartQuery = None,
    end: EndQuery = None,
    after: TimeQuery = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 10_000,
    format: ResponseFormat = "json",
) -> Response:
    """The readings that end after `from` and by `to`; by default, the last three days."""
    end = end or past.state.get_json("status", {}).get("clock", 0)
    rows = past.readings(after or start or max(end - 3 * DAY, 0), end)
    items = [
        Reading(interval_end=t, power=power, flags=flag_names(bits))
        for t, power, bits in rows[:limit]
    ]
    page = Page[Reading](items=items, next=iso(rows[limit - 1][0]) if rows[limit:] else None)
    return respond(request, format, page)


@router.get("/sites/{site:path}/availability", response_model=Page[AvailabilityEntry])
def availability(
    request: Request,
    system: System,
    past: RequestedSite,
    start: StartQuery = None,
    end: EndQuery = None,
    after: str = "",
    limit: PageSize = 1000,
    format: ResponseFormat = "json",
) -> Response:
    """The entries in force at some time between `from` and `to`; by default, from now on."""
    start = system.now(past.state.get_json("status", {})) if start is None else start
    by_key = {
        key: entry
        for entry in past.availability()
        if entry.end > start and (end is None or entry.start < end)
        if (key := f"{stamp(entry.start)}/{entry.id}") > after
    }
    page = Page[AvailabilityEntry](items=[*by_key.values()][:limit], next=_next([*by_key], limit))
    return respond(request, format, page)


@router.get("/sites/{site:path}/scores", response_model=Scores)
def scores(request: Request, past: RequestedSite, format: ResponseFormat = "json") -> Response:
    """Rolling scores."""
    if (stored := past.state.get("scores")) is None:
        raise HTTPException(404, "no forecast has been scored yet")
    snapshot = Scores.model_validate_json(stored)
    about = {"site": snapshot.site, "unit": snapshot.unit, "capacity": snapshot.capacity}
    return respond(
        request,
        format,
        snapshot,
        lambda: pd.json_normalize([about | row.model_dump() for row in snapshot.rows], sep="_"),
    )


@router.get("/sites/{site:path}/models", response_model=Page[ModelVersion])
def models(
    request: Request, system: System, past: RequestedSite, format: ResponseFormat = "json"
) -> Response:
    """The stored versions of each model, newest first."""
    items = model_versions(past.state, system.config.official_of(past.site))
    return respond(request, format, Page[ModelVersion](items=items))


@router.get("/sites/{site:path}")
def site(system: System, past: RequestedSite) -> SiteSummary:
    """One site or portfolio, as in the list."""
    return system.overview().summary(past.site)
