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
    End,
    Format,
    OneSite,
    Start,
    System,
    When,
    answer,
)
from sunvane_services.gateway.view import model_versions

router = APIRouter(responses=FILES)
Limit = Annotated[int, Query(ge=1, le=5000)]


@router.get("/sites", response_model=Fleet)
def sites(
    request: Request,
    system: System,
    caller: Caller,
    after: str = "",
    limit: Limit = 1000,
    format: Format = "json",
) -> Response:
    """Sites and portfolios in order of id, with their freshness and what needs attention."""
    names = sorted(name for name in system.config.subjects if name > after and caller.sees(name))
    overview = system.overview()
    fleet = Fleet(
        simulated=system.config.simulated,
        items=[overview.summary(system.config.subjects[name]) for name in names[:limit]],
        next=names[limit - 1] if names[limit:] else None,
    )
    return answer(request, format, fleet)


@router.get("/alerts", response_model=Page[Alert])
def raised_alerts(
    request: Request,
    system: System,
    caller: Caller,
    after: str = "",
    limit: Limit = 1000,
    format: Format = "json",
) -> Response:
    """The alerts that are raised now. Those about the whole fleet have an empty site."""
    overview = system.overview()
    found = {
        f"{alert.site}/{alert.name}/{alert.subject}": alert
        for name in filter(caller.sees, ("", *system.config.subjects))
        for alert in overview.alerts(name)
    }
    keys = sorted(key for key in found if key > after)
    page = Page[Alert](
        items=[found[key] for key in keys[:limit]],
        next=keys[limit - 1] if keys[limit:] else None,
    )
    return answer(request, format, page)


@router.get("/status")
def fleet_status(
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    after: str | None = None,
    limit: Limit = 1000,
) -> Page[SiteStatus]:
    """For each site, why it has no fresh forecast, what was refused lately, and what to do."""
    caller.require(*site or ())
    if not system.config.subjects.keys() >= {*(site or ())}:
        raise HTTPException(404, "no site has that id")
    wanted = {*(site or filter(caller.sees, ("", *system.config.subjects)))}
    names = sorted(name for name in wanted if after is None or name > after)
    items = list(map(system.overview().status, names[:limit]))
    return Page[SiteStatus](items=items, next=names[limit - 1] if names[limit:] else None)


@router.get("/sites/{site:path}/status")
def status(system: System, past: OneSite) -> SiteStatus:
    """The same for one site or portfolio."""
    return system.overview().status(past.site.id)


@router.get("/sites/{site:path}/alerts", response_model=Page[Alert])
def past_alerts(
    request: Request, past: OneSite, after: str = "", limit: Limit = 1000, format: Format = "json"
) -> Response:
    """Each raising and clearing in the last 400 days, oldest first."""
    rows = [row for row in past.state.scan("past-alert/") if row[0] > after]
    items = [Alert.model_validate_json(value) for _, value in rows[:limit]]
    return answer(
        request, format, Page[Alert](items=items, next=rows[limit - 1][0] if rows[limit:] else None)
    )


@router.get("/sites/{site:path}/readings", response_model=Page[Reading])
def readings(
    request: Request,
    past: OneSite,
    start: Start = None,
    end: End = None,
    after: When = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 10_000,
    format: Format = "json",
) -> Response:
    """Those that end after `from` and by `to`; by default, the last three days."""
    end = end or past.state.get_json("status", {}).get("clock", 0)
    rows = past.readings(after or start or max(end - 3 * DAY, 0), end)
    items = [
        Reading(interval_end=t, power=power, flags=flag_names(bits))
        for t, power, bits in rows[:limit]
    ]
    page = Page[Reading](items=items, next=iso(rows[limit - 1][0]) if rows[limit:] else None)
    return answer(request, format, page)


@router.get("/sites/{site:path}/availability", response_model=Page[AvailabilityEntry])
def availability(
    request: Request,
    system: System,
    past: OneSite,
    start: Start = None,
    end: End = None,
    after: str = "",
    limit: Limit = 1000,
    format: Format = "json",
) -> Response:
    """The entries in force at some time between `from` and `to`; by default, from now on."""
    start = system.now(past.state.get_json("status", {})) if start is None else start
    found = {
        key: own
        for own in past.availability()
        if own.end > start and (end is None or own.start < end)
        if (key := f"{stamp(own.start)}/{own.id}") > after
    }
    keys = list(found)
    page = Page[AvailabilityEntry](
        items=[found[key] for key in keys[:limit]], next=keys[limit - 1] if keys[limit:] else None
    )
    return answer(request, format, page)


@router.get("/sites/{site:path}/scores", response_model=Scores)
def scores(request: Request, past: OneSite, format: Format = "json") -> Response:
    """Rolling scores."""
    if (stored := past.state.get("scores")) is None:
        raise HTTPException(404, "no forecast has been scored yet")
    found = Scores.model_validate_json(stored)
    about = {"site": found.site, "unit": found.unit, "capacity": found.capacity}
    return answer(
        request,
        format,
        found,
        lambda: pd.json_normalize([about | row.model_dump() for row in found.rows], sep="_"),
    )


@router.get("/sites/{site:path}/models", response_model=Page[ModelVersion])
def models(request: Request, system: System, past: OneSite, format: Format = "json") -> Response:
    """The stored versions of each model, newest first."""
    items = model_versions(past.state, system.config.official_of(past.site))
    return answer(request, format, Page[ModelVersion](items=items))


@router.get("/sites/{site:path}")
def site(system: System, past: OneSite) -> SiteSummary:
    """One site or portfolio, as in the list."""
    return system.overview().summary(past.site)
