"""Traders' overrides, and the preview of the bid that they would change."""

import time
from datetime import date, timedelta
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Response

from sunvane.config.market import Market
from sunvane.core.arrays import ints, nullable
from sunvane.core.errors import InputError
from sunvane.core.site import digits_for
from sunvane.messages import Override, Position, Withdrawal, topics
from sunvane.messages.http import OverrideRequest, Page, Problem, Receipt, WithdrawalRequest
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.products.override_routing import (
    market_steps,
    override_messages,
    trading_holders,
    withdrawal_messages,
)
from sunvane.products.overrides import check_override, with_id
from sunvane.products.position import PositionProduct
from sunvane_services.gateway import receipts
from sunvane_services.gateway.access import Grant
from sunvane_services.gateway.common import FILES, Backend, Caller, RequestedSite, Respond, System
from sunvane_services.gateway.past import Past
from sunvane_services.gateway.routes.intake import _respond

router = APIRouter()
_POSITION = PositionProduct()


def _market_steps(system: Backend, past: Past) -> tuple[Market, int]:
    if (steps := market_steps(system.config, past.site.id)) is None:
        raise HTTPException(404, "this site is in no market, and in no portfolio that is")
    return steps


def _now(system: Backend, past: Past) -> int:
    return system.now(past.state.get_json("status", {}))


def _signature(claimed: str | None, caller: Grant) -> str:
    """A name can be claimed by anyone, so the token's is always recorded."""
    who = f"{claimed} ({caller.name})" if claimed and caller.name else claimed or caller.name
    if who is None:
        raise HTTPException(422, "who: say who makes the change")
    return who


@router.post("/sites/{site:path}/overrides", status_code=202)
def override(
    system: System, caller: Caller, past: RequestedSite, asked: OverrideRequest
) -> Override:
    """Replace the forecast for steps that are yet to end. It reaches the site's portfolios too."""
    caller.require(write=True)
    (market, step), site = _market_steps(system, past), past.site
    made = {"who": _signature(asked.who, caller), "time": _now(system, past), "step_seconds": step}
    change = with_id(Override(**{**dict(asked), **made}))
    try:
        check_override(market, step, system.config.plant(site.id), change)
        if forecast := past.forecast():
            curve, ends = ForecastArrays.of(forecast, delivered=True), ints(change.valid_time)
            mean = averaged(curve.valid, curve.mean[:, None], forecast.step_seconds, ends, step)
            before = nullable(mean[:, 0].round(digits_for(site.capacity)))
            change = change.model_copy(update={"before": before})
        messages = override_messages(system.config, site.id, change)
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    system.publish(messages)
    return change


@router.delete(
    "/sites/{site:path}/overrides/{id}",
    status_code=202,
    response_model=Receipt,
    responses={422: {"model": Receipt | Problem}},
)
def withdraw_override(
    system: System,
    caller: Caller,
    past: RequestedSite,
    id: Annotated[str, Path(pattern="^[0-9a-f]{12}$")],
    asked: Annotated[WithdrawalRequest, Query()],
) -> Response:
    """Take an override back, for the steps that are yet to end."""
    caller.require(write=True)
    _market_steps(system, past)
    who, receipt = _signature(asked.who, caller), receipts.new_id(time.time())
    withdrawal = Withdrawal(id=id, who=who, time=_now(system, past), why=asked.why)
    messages = withdrawal_messages(system.config, past.site.id, withdrawal, receipt)
    opened = ReceiptUpdate(receipt=receipt, expected=len(messages), accepted=len(messages))
    system.publish([*messages, Outgoing(topics.RECEIPTS, "", opened.encode())])
    return _respond(system, opened, wait=True)


@router.get("/sites/{site:path}/overrides")
def overrides(system: System, past: RequestedSite) -> Page[Override]:
    """The site's own overrides that have a step yet to end, the oldest first.

    Those of a member that is in no market are as its portfolio has them, in the portfolio's unit.
    """
    config, name, now = system.config, past.site.id, _now(system, past)
    market, _ = _market_steps(system, past)
    member = None if name in config.markets else name
    desk = system.past(trading_holders(config, name)[0]) if member else past
    days: list[date] = [market.day_at(now) + timedelta(days=ahead) for ahead in range(3)]
    positions = filter(None, (desk.market_day(_POSITION, day, None) for day in days))
    listed = [change for position in positions for change in position.overrides]
    return Page(items=[o for o in listed if o.member == member and max(o.valid_time) > now])


@router.get("/sites/{site:path}/preview", response_model=Position, responses=FILES)
def preview(respond: Respond, system: System, past: RequestedSite) -> Response:
    """Tomorrow, with the bid that would go out if the gate closed now."""
    if (market := system.config.markets.get(past.site.id)) is None:
        raise HTTPException(404, "this site is in no market")
    tomorrow = market.day_at(_now(system, past)) + timedelta(days=1)
    if (position := past.market_day(_POSITION, tomorrow, None)) is None:
        raise HTTPException(404, f"no forecast reaches {tomorrow} yet")
    if position.stage != "preview":
        raise HTTPException(404, f"the gate for {tomorrow} has closed; see its day-ahead product")
    return respond(position, lambda: _POSITION.to_frame([position]))
