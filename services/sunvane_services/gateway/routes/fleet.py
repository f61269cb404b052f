"""The control room's view of a fleet of any size: its sites, their places, what is coming, and alerts."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Annotated, Any, Literal, get_args

import orjson
from fastapi import APIRouter, Depends, HTTPException, Query, Response

from sunvane.core.site import WATTS, SiteKind
from sunvane.core.times import MINUTE, zone_of
from sunvane.messages.control_room import (
    ComingEvent,
    EventKind,
    FleetPage,
    FleetSite,
    FleetTotals,
    OpenAlert,
    OpenAlerts,
    Places,
    Timeline,
)
from sunvane.messages.http import Finding, SiteState
from sunvane_services.gateway.common import FILES, Respond, System
from sunvane_services.gateway.lists import Listed, Paging, Search, ordered
from sunvane_services.gateway.outlook import available_power
from sunvane_services.gateway.snapshot import Entry, Listing, common_zone

router = APIRouter()
_STATES: tuple[SiteState, ...] = get_args(SiteState)


@dataclass(frozen=True)
class _Selection:
    listing: Listing
    in_any_state: list[Entry]
    entries: list[Entry]


def _select(
    listing: Listed,
    search: Search = "",
    state: Annotated[list[SiteState] | None, Query()] = None,
    kind: Literal[SiteKind, "portfolio"] | None = None,
    portfolio: Annotated[str | None, Query(description="Only it and its members")] = None,
    placed: Annotated[
        bool | None, Query(description="Only sites with coordinates, or without")
    ] = None,
) -> _Selection:
    entries = [entry for entry in listing.search(search) if kind in (None, entry.kind)]
    if portfolio is not None:
        listing.grant.require(portfolio)
        if portfolio not in listing.config.portfolios:
            raise HTTPException(404, "no portfolio has that id")
        wanted = {portfolio, *listing.config.portfolios[portfolio].members}
        entries = [entry for entry in entries if entry.site.id in wanted]
    if placed is not None:
        entries = [e for e in entries if e.kind != "portfolio" and _is_placed(e) == placed]
    chosen = [entry for entry in entries if entry.state in state] if state else entries
    return _Selection(listing, entries, chosen)


Selection = Annotated[_Selection, Depends(_select)]


def _is_placed(entry: Entry) -> bool:
    return entry.site.latitude is not None and entry.site.longitude is not None


def _megawatts(entry: Entry, power: float) -> float:
    return power * WATTS[entry.site.unit] / WATTS["MW"]


@lru_cache(maxsize=4096)
def _day_after(minute: int, zone: str) -> str:
    return str(datetime.fromtimestamp(minute * MINUTE, zone_of(zone)).date() + timedelta(days=1))


def _totals(selection: _Selection) -> FleetTotals:
    sites = [entry for entry in selection.entries if entry.kind != "portfolio"]
    capacity, available, energies = 0.0, 0.0, []
    for entry in sites:
        status = entry.diagnosis.status
        capacity += _megawatts(entry, entry.site.capacity)
        available += _megawatts(entry, available_power(entry.site, status, entry.now))
        # An overdue forecast's next day may have begun, and must not be added to the others'.
        energy = status.get("next_day_energy")
        if energy is not None and status["next_day"] == _day_after(entry.now // MINUTE, entry.zone):
            energies.append(_megawatts(entry, energy))
    counts = Counter(entry.state for entry in selection.in_any_state)
    return FleetTotals(
        states={state: counts[state] for state in _STATES},
        sites=len(sites),
        portfolios=len(selection.entries) - len(sites),
        capacity_mw=round(capacity, 9),
        available_mw=round(available, 9),
        next_day_mwh=round(sum(energies), 9) if energies else None,
        next_day_sites=len(energies),
    )


def _age(entry: Entry, field: str) -> int | None:
    return entry.now - then if (then := entry.diagnosis.status.get(field)) else None


def _next_day_mwh(entry: Entry) -> float | None:
    energy = entry.diagnosis.status.get("next_day_energy")
    return None if energy is None else _megawatts(entry, energy)


_ORDERS: dict[str, Callable[[Entry], Any]] = {
    "state": lambda entry: (_STATES.index(entry.state), entry.kind != "portfolio"),
    "name": lambda entry: entry.name.casefold(),
    "capacity": lambda entry: _megawatts(entry, entry.site.capacity),
    "next_day_energy": _next_day_mwh,
    "weather_age": lambda entry: _age(entry, "weather_run"),
    "reading_age": lambda entry: _age(entry, "last_reading"),
    "ncrps": lambda entry: entry.diagnosis.status.get("ncrps"),
}
Order: Any = Literal[tuple(f"{sign}{name}" for name in _ORDERS for sign in ("", "-"))]


@router.get("/fleet", response_model=FleetPage, responses=FILES)
def fleet(
    respond: Respond,
    selection: Selection,
    paging: Paging,
    sort: Annotated[Order, Query(description="A minus sign reverses it")] = "state",
) -> Response:
    """Sites and portfolios, searched, filtered and sorted, with the totals of all that match."""
    listing = selection.listing
    entries, page = paging.cut(ordered(selection.entries, _ORDERS, sort))
    items = [
        FleetSite(
            **dict(listing.overview.summary_of(entry.site, entry.diagnosis)),
            reasons=[finding.title for finding in entry.diagnosis.findings],
        )
        for entry in entries
    ]
    totals = _totals(selection)
    return respond(FleetPage(items=items, totals=totals, as_of=listing.now or None, **page))


@router.get("/fleet/places", response_model=Places)
def places(selection: Selection) -> Response:
    """Where the sites that match are, and their states."""
    sites = [entry for entry in selection.entries if entry.kind != "portfolio"]
    placed = list(filter(_is_placed, sites))
    columns = {
        "id": [entry.site.id for entry in placed],
        "name": [entry.name for entry in placed],
        "latitude": [entry.site.latitude for entry in placed],
        "longitude": [x - 360 if (x := e.site.longitude or 0) > 180 else x for e in placed],
        "state": [entry.state for entry in placed],
        "unplaced": len(sites) - len(placed),
    }
    return Response(orjson.dumps(columns), media_type="application/json")


@router.get("/fleet/timeline", response_model=Timeline, responses=FILES)
def timeline(
    respond: Respond, selection: Selection, paging: Paging, event: EventKind | None = None
) -> Response:
    """The warnings, outages and set points of the next 72 hours, the earliest first."""
    listing, numbers = selection.listing, [entry.number for entry in selection.entries]
    events, page = paging.cut(listing.events.of(numbers, event))
    items = [
        ComingEvent(
            site=(entry := listing.entries[coming.number]).site.id,
            name=entry.name,
            timezone=entry.zone,
            unit=entry.site.unit,
            **coming._asdict(),
        )
        for coming in events
    ]
    now, start = listing.now or None, listing.events.start or None
    lanes = listing.events.lanes(numbers)
    page["timezone"] = common_zone(selection.entries)
    return respond(Timeline(items=items, lanes=lanes, start=start, as_of=now, **page))


def _open_alert(listing: Listing, finding: Finding) -> OpenAlert:
    assert finding.alert
    alert, site = finding.alert, listing.config.subjects.get(finding.alert.site)
    seen = alert.acknowledged
    return OpenAlert(
        site_name=site.name or site.id if site else "",
        timezone=listing.config.zone_of(alert.site),
        acknowledged_by=seen.who if seen else None,
        acknowledged_at=seen.time if seen else None,
        note=seen.note if seen else None,
        changed_since=bool(seen and seen.changed_since),
        **dict(alert),
        **dict(finding),
    )


@router.get("/fleet/alerts", response_model=OpenAlerts, responses=FILES)
def open_alerts(respond: Respond, system: System, selection: Selection, paging: Paging) -> Response:
    """Raised alerts but for ramps: those not acknowledged first, then by urgency, then the newest."""
    listing = selection.listing
    by_site = {entry.site.id: entry.diagnosis.findings for entry in selection.entries}
    if listing.is_whole:
        by_site[""] = listing.overview.fleet_findings
    # Whoever has just acknowledged an alert must not be shown the snapshot's older word on it.
    if changed := system.snapshots.recently_changed() & by_site.keys():
        fresh = system.overview()
        fresh.read(changed)
        by_site |= {name: fresh.alert_findings(name) for name in changed}
    ranked = [
        ((alert.acknowledged is not None, -finding.urgency, -alert.since), finding)
        for name, findings in by_site.items()
        for finding in findings
        if (alert := finding.alert) and alert.site == name
    ]
    ranked.sort(key=lambda pair: pair[0])
    shown, page = paging.cut(ranked)
    return respond(
        OpenAlerts(
            items=[_open_alert(listing, finding) for _, finding in shown],
            unacknowledged=sum(not acknowledged for (acknowledged, *_), _ in ranked),
            as_of=listing.now or None,
            **page,
        )
    )
