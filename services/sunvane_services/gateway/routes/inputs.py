"""What comes in: each feed's state, each site's meter and weather, and what was refused."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args

from fastapi import APIRouter, Query, Response

from sunvane.messages.control_room import (
    Feed,
    FleetRefusal,
    InputState,
    Refusals,
    SiteInput,
    SiteInputs,
)
from sunvane.messages.flags import flag_names
from sunvane.messages.http import Page
from sunvane_services.gateway import inputs
from sunvane_services.gateway.common import FILES, Respond, System
from sunvane_services.gateway.lists import Listed, Paging, Search, ordered
from sunvane_services.gateway.snapshot import Listing, common_zone
from sunvane_services.providers.state import feed_statuses

router = APIRouter(prefix="/inputs", responses=FILES)
_STATES: tuple[InputState, ...] = get_args(InputState)
_MAX_REFUSALS = 1000  # the newest that can be listed, which bounds the rows that a request reads


@router.get("/feeds", response_model=Page[Feed])
def input_feeds(respond: Respond, system: System, listing: Listed) -> Response:
    """Each way in which input arrives for the sites that the token sees, and its state."""
    feeds = listing.derived(inputs.feeds)
    if listing.grant.sites is None:
        polled = {feed.source: feed for feed in feed_statuses(system.config, system.archive.folder)}
        feeds = [
            inputs.with_progress(feed, polled[feed.name])
            if feed.kind == "weather" and feed.name in polled
            else feed
            for feed in feeds
        ]
    return respond(Page[Feed](items=feeds))


def _age(intake: inputs.Intake, time: int | None) -> int | None:
    return intake.entry.now - time if time else None


_ORDERS: dict[str, Callable[[inputs.Intake], Any]] = {
    "state": lambda intake: _STATES.index(intake.state),
    "name": lambda intake: intake.entry.name.casefold(),
    "reading_age": lambda intake: _age(intake, intake.entry.diagnosis.status.get("last_reading")),
    "weather_age": lambda intake: _age(intake, intake.weather_run),
}
Order: Any = Literal[tuple(f"{sign}{name}" for name in (*_ORDERS, "refused") for sign in ("", "-"))]


def _site_input(listing: Listing, intake: inputs.Intake) -> SiteInput:
    site, status = intake.entry.site, intake.entry.diagnosis.status
    power, flags = status.get("meter", (None, 0))
    return SiteInput(
        site=site.id,
        name=intake.entry.name,
        timezone=intake.entry.zone,
        state=intake.state,
        as_of=intake.entry.now or None,
        meters=listing.overview.meters_of(site),
        last_reading=status.get("last_reading"),
        power=power,
        unit=site.unit,
        flags=flag_names(flags),
        weather_run=intake.weather_run,
        problems=intake.problems,
        refused=listing.refused.get(site.id, 0),
    )


@router.get("/sites", response_model=SiteInputs)
def site_inputs(
    respond: Respond,
    listing: Listed,
    paging: Paging,
    search: Search = "",
    state: Annotated[list[InputState] | None, Query()] = None,
    sort: Annotated[Order, Query(description="A minus sign reverses it")] = "state",
) -> Response:
    """Each site's last reading and weather run, and what is wrong with them."""
    intakes = listing.derived(inputs.intakes)
    matches = [intakes[e.number] for e in listing.search(search) if e.number in intakes]
    counts = Counter(intake.state for intake in matches)
    matches = [intake for intake in matches if not state or intake.state in state]
    orders = _ORDERS | {"refused": lambda intake: listing.refused.get(intake.entry.site.id, 0)}
    shown, page = paging.cut(ordered(matches, orders, sort))
    return respond(
        SiteInputs(
            items=[_site_input(listing, intake) for intake in shown],
            states={name: counts[name] for name in _STATES},
            as_of=listing.now or None,
            **page,
        )
    )


@router.get("/refusals", response_model=Refusals)
def refusals(respond: Respond, listing: Listed, paging: Paging, search: Search = "") -> Response:
    """What was refused and why, the newest first: the last twenty of each site, and 1,000 in all."""
    counts = listing.refused
    if search.strip():
        counts = {
            e.site.id: counts[e.site.id] for e in listing.search(search) if e.site.id in counts
        }
    # The newest n refusals are among those of the n sites that had one last.
    wanted = min(paging.after + paging.limit + 1, _MAX_REFUSALS)
    sites = sorted(counts, key=lambda site: -listing.refused_at.get(site, 0))[:wanted]
    listing.overview.read(sites, "refusals")
    recent = [(site, item) for site in sites for item in listing.overview.refusals(site)]
    recent.sort(key=lambda pair: -pair[1].time)
    shown, page = paging.cut(recent[:wanted])
    zone = common_zone(listing.entries)
    items = [
        FleetRefusal(
            site=site, timezone=listing.config.zone_of(site) if site else zone, **dict(item)
        )
        for site, item in shown
    ]
    return respond(Refusals(items=items, next=page["next"], total=sum(counts.values())))
