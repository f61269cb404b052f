"""The fleet, and each site's readings, scores, alerts and models."""

from typing import Annotated

import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Request, Response

from sunvane.api import AvailabilityEntry, Fleet, ModelVersion, Page, Reading, SiteSummary
from sunvane.messages import Alert, Scores
from sunvane.quality.flags import flag_names
from sunvane.site import Site
from sunvane.streams.service import State, stamp
from sunvane.times import DAY, HOUR, MINUTE, iso
from sunvane_services.gateway.common import (
    FILES,
    Backend,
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
_URGENT = {"stale-day-ahead", "no-bid", "model-failed", "drift", "unannounced-outage"}
_GUESSED = "With so little weather and meter data, the forecast is only a guess, and no bid is made from it"
_SILENT_AFTER = 3 * HOUR


def _summary(system: Backend, site: Site) -> SiteSummary:
    config, status = system.config, State(site.id, system.rows).get_json("status", {})
    alerts, now = [Alert(**own) for own in status.get("raised", {}).values()], system.now(status)
    needs = [
        (1 + (alert.name in _URGENT), alert.detail) for alert in alerts if alert.name != "ramp"
    ]
    if "issue_time" in status and status["next_day_energy"] is None:
        needs.append((1, _GUESSED))
    if "issue_time" not in status:
        needs.append((1, "No forecast yet"))
    elif now - status["issue_time"] > max(config.forecast.every, site.step) + 10 * MINUTE + HOUR * (
        system.clock == "data"
    ):
        needs.append((2, "The forecast is overdue"))
    if now - status.get("last_reading", 0) > _SILENT_AFTER:
        needs.append((1, "The meter is silent" if "last_reading" in status else "No reading yet"))
    if status.get("fallback_share", 0) > 0.5:
        needs.append((1, f"{status['fallback_share']:.0%} of the forecast is a fallback"))
    portfolio = config.portfolios.get(site.id)
    return SiteSummary(
        id=site.id,
        name=site.name or site.id,
        kind="portfolio" if portfolio else site.kind,
        capacity=site.capacity,
        unit=site.unit,
        timezone=config.zone_of(site.id),
        models=[*config.models_of(site), *(() if portfolio else config.verification.vendors)],
        members=list(portfolio.members) if portfolio else [],
        simulated=config.simulated,
        as_of=now or None,
        has_market=site.id in config.markets,
        alerts=alerts,
        attention=[text for _, text in sorted(needs, key=lambda need: -need[0])],
        urgency=max((urgency for urgency, _ in needs), default=0),
        **status,
    )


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
    fleet = Fleet(
        simulated=system.config.simulated,
        items=[_summary(system, system.config.subjects[name]) for name in names[:limit]],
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
    """The alerts that are raised now."""
    found = {
        f"{site}/{name}": alert
        for site in filter(caller.sees, system.config.subjects)
        for name, alert in State(site, system.rows).get_json("status", {}).get("raised", {}).items()
    }
    keys = sorted(key for key in found if key > after)
    page = Page[Alert](
        items=[Alert(**found[key]) for key in keys[:limit]],
        next=keys[limit - 1] if keys[limit:] else None,
    )
    return answer(request, format, page)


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
    return _summary(system, past.site)
