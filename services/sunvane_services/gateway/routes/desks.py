"""The sites that trade, and their markets' rules."""

from datetime import date
from typing import Annotated

import orjson
from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field

from sunvane.core.site import WATTS, Unit
from sunvane.core.times import Time
from sunvane.messages.http import Page
from sunvane.messages.state import unwrap
from sunvane_services.gateway.common import Backend, Caller, RequestedSite, System, requested_sites

router = APIRouter()


class Desk(BaseModel):
    """A site or portfolio in its market. Power is in `unit`."""

    site: str
    name: str
    unit: Unit
    market: str
    timezone: str
    step_seconds: int
    now: Time
    wall_clock: bool = Field(description="False if `now` moves only as data arrives")
    open_day: date = Field(description="The next day to be bid for")
    next_gate: Time
    lot: float
    position_limit: float | None
    has_schedule: bool
    has_template: bool


def _desk(system: Backend, name: str, status: bytes | None) -> Desk:
    site, market = system.config.subjects[name], system.config.markets[name]
    now = system.now({} if status is None else orjson.loads(unwrap(name, status)))
    per_megawatt, limit = WATTS["MW"] / WATTS[site.unit], market.position_limit_of(site)
    return Desk(
        site=name,
        name=site.name or name,
        unit=site.unit,
        market=next(key for key, each in system.config.market.items() if each is market),
        timezone=market.timezone,
        step_seconds=market.step_of(site),
        now=now,
        wall_clock=system.clock == "wall",
        open_day=market.open_day(now),
        next_gate=market.gate_of(market.open_day(now)),
        lot=market.lot * per_megawatt,
        position_limit=limit and limit * per_megawatt,
        has_schedule=bool(market.schedule and market.schedule.covers(name)),
        has_template=bool(market.template),
    )


@router.get("/desks")
def desks(
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    after: str = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Page[Desk]:
    """The sites and portfolios that are in a market, in order of id."""
    wanted = requested_sites(system, caller, site) & system.config.markets.keys()
    names = sorted(name for name in wanted if name > after)
    statuses = system.rows.get_many(names[: limit + 1], "status")
    return Page[Desk].of(((name, _desk(system, name, statuses.get(name))) for name in names), limit)


@router.get("/sites/{site:path}/desk")
def desk(system: System, past: RequestedSite) -> Desk:
    """The site's market, with its next gate."""
    if past.site.id not in system.config.markets:
        raise HTTPException(404, "this site is in no market")
    return _desk(system, past.site.id, system.rows.get(past.site.id, "status"))
