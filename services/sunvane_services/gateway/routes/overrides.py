"""Traders' overrides, the open position, and the preview of the bid."""

import time
from datetime import timedelta
from functools import partial
from typing import Annotated

import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Response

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
from sunvane_services.gateway.common import (
    FILES,
    Backend,
    Caller,
    RequestedSite,
    Respond,
    System,
    receipt_response,
)
from sunvane_services.gateway.past import Past

router = APIRouter()
_POSITION = PositionProduct()


def _market_steps(system: Backend, past: Past) -> tuple[Market, int]:
    if (steps := market_steps(system.config, past.site.id)) is None:
        raise HTTPException(404, "this site is in no market, and in no portfolio that is")
    return steps


def _now(system: Backend, past: Past) -> int:
    return system.now(past.state.get_json("status", {}))


def _current(system: Backend, past: Past) -> list[Position]:
    """The last position of today, and of each later day that has one."""
    if (market := system.config.markets.get(past.site.id)) is None:
        raise HTTPException(404, "this site is in no market")
    today = market.day_at(_now(system, past))
    days = (past.market_day(_POSITION, today + timedelta(days=ahead), None) for ahead in range(3))
    return [position for position in days if position]


def _send(system: Backend, messages: list[Outgoing], receipt: str) -> ReceiptUpdate:
    """Each desk that gets one of the messages answers the receipt."""
    opened = ReceiptUpdate(receipt=receipt, expected=len(messages), accepted=len(messages))
    system.publish([*messages, Outgoing(topics.RECEIPTS, "", opened.encode())])
    return opened


@router.post("/sites/{site:path}/overrides", status_code=202)
def override(
    system: System, caller: Caller, past: RequestedSite, asked: OverrideRequest, response: Response
) -> Override:
    """Replace the forecast for steps that are yet to end. It reaches the site's portfolios too."""
    caller.require(write=True)
    (market, step), site = _market_steps(system, past), past.site
    made = {"who": caller.signature(asked.who), "time": _now(system, past), "step_seconds": step}
    change, receipt = with_id(Override(**{**dict(asked), **made})), receipts.new_id(time.time())
    try:
        check_override(market, step, system.config.plant(site.id), change)
        if forecast := past.forecast():
            curve, ends = ForecastArrays.of(forecast, delivered=True), ints(change.valid_time)
            mean = averaged(curve.valid, curve.mean[:, None], forecast.step_seconds, ends, step)
            before = nullable(mean[:, 0].round(digits_for(site.capacity)))
            change = change.model_copy(update={"before": before})
        messages = override_messages(system.config, site.id, change, receipt)
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    outcome = system.waiter.outcome(system.rows, _send(system, messages, receipt), system.running())
    if not outcome.accepted:
        raise HTTPException(422, outcome.reasons[0].reason)
    response.headers["Location"] = f"/api/v1/receipt?id={receipt}"
    return change


@router.delete(
    "/sites/{site:path}/overrides",
    status_code=202,
    response_model=Receipt,
    responses={422: {"model": Receipt | Problem}},
)
def withdraw_override(
    system: System,
    caller: Caller,
    past: RequestedSite,
    asked: Annotated[WithdrawalRequest, Query()],
) -> Response:
    """Take an override back, for the steps that are yet to end."""
    caller.require(write=True)
    _market_steps(system, past)
    who, receipt = caller.signature(asked.who), receipts.new_id(time.time())
    withdrawal = Withdrawal(id=asked.id, who=who, time=_now(system, past), why=asked.why)
    messages = withdrawal_messages(system.config, past.site.id, withdrawal, receipt)
    return receipt_response(system, _send(system, messages, receipt), wait=True)


@router.get("/sites/{site:path}/overrides")
def overrides(system: System, past: RequestedSite) -> Page[Override]:
    """The site's own overrides that have a step yet to end, the oldest first.

    Those of a member that is in no market are as its portfolio has them, in the portfolio's unit.
    """
    config, name, now = system.config, past.site.id, _now(system, past)
    _market_steps(system, past)
    member = None if name in config.markets else name
    desk = system.past(trading_holders(config, name)[0]) if member else past
    listed = [change for day in _current(system, desk) for change in day.overrides]
    return Page(items=[o for o in listed if o.member == member and max(o.valid_time) > now])


@router.get("/sites/{site:path}/open-position", response_model=Page[Position], responses=FILES)
def open_position(respond: Respond, system: System, past: RequestedSite) -> Response:
    """The days that are past their gate and not over. A file has only the steps still open."""
    days = [position for position in _current(system, past) if position.stage != "preview"]
    if not days:
        raise HTTPException(404, "there is no forecast yet")
    now = pd.Timestamp(_now(system, past), unit="s", tz="UTC")
    steps = _POSITION.to_frame(days)
    return respond(Page[Position](items=days), lambda: steps[steps["closes_at"] > now])


@router.get("/sites/{site:path}/preview", response_model=Position, responses=FILES)
def preview(respond: Respond, system: System, past: RequestedSite) -> Response:
    """The next day to be bid for, with the bid that would go out if its gate closed now."""
    for position in _current(system, past):
        if position.stage == "preview":
            return respond(position, partial(_POSITION.to_frame, [position]))
    raise HTTPException(404, "tomorrow's gate has closed, or there is no forecast yet")
