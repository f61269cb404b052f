"""Traders' overrides."""

from fastapi import APIRouter, HTTPException

from sunvane.core.errors import InputError
from sunvane.messages import Override, topics
from sunvane.messages.http import OverrideRequest
from sunvane.messages.internal import DeskMessage
from sunvane.messages.outgoing import Outgoing
from sunvane.products.day_ahead import check_override
from sunvane_services.gateway.common import Caller, RequestedSite, System

router = APIRouter()


@router.post("/sites/{site:path}/overrides", status_code=202)
def override(
    system: System, caller: Caller, past: RequestedSite, asked: OverrideRequest
) -> Override:
    """Replace steps of a market day that has not begun. One sent before the gate waits for it."""
    caller.require(write=True)
    if (market := system.config.markets.get(past.site.id)) is None:
        raise HTTPException(404, "this site is in no market")
    # A name can be claimed by anyone, so the token's is always recorded.
    who = f"{asked.who} ({caller.name})" if asked.who and caller.name else asked.who or caller.name
    if who is None:
        raise HTTPException(422, "who: say who makes the change")
    now = system.now(past.state.get_json("status", {}))
    change = Override(**{**dict(asked), "who": who, "time": now})
    try:
        check_override(market, system.config.plant(past.site.id), change)
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    system.publish(
        [Outgoing(topics.DESK, past.site.id, DeskMessage(time=now, override=change).encode())]
    )
    return change
