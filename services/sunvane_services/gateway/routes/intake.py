"""Readings, weather, availability and vendors' forecasts, sent by POST."""

import re
import time
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import JSONResponse

from sunvane.api import Problem, Receipt, Refused
from sunvane.config_tables import Stream
from sunvane.intake.checks import Checker
from sunvane.intake.deliveries import outgoing, vendor_outgoing
from sunvane.intake.files import Blob, tables_of, take_or_refuse
from sunvane_services.gateway.access import Grant
from sunvane_services.gateway.common import Backend, Caller, System, When
from sunvane_services.gateway.guard import MAX_BODY_BYTES

router = APIRouter()
_ANY_FILE = {"schema": {"type": "string", "format": "binary"}}
_TAKES_FILES: dict[str, Any] = {
    "status_code": 202,
    "response_model": Receipt,
    "responses": {422: {"model": Receipt | Problem}},
    "openapi_extra": {"requestBody": {"content": {"application/octet-stream": _ANY_FILE}}},
}


async def _body(request: Request, caller: Caller) -> bytes:
    caller.require(write=True)
    return await request.body()


Body = Annotated[bytes, Depends(_body)]


def _receipt(caller: Grant, accepted: int, refused: list[tuple[str, str]]) -> Response:
    if caller.sites is not None:  # a hint would name sites that are not the caller's
        refused = [
            (origin, re.sub(r"; (did you mean|known:) .*", "", why)) for origin, why in refused
        ]
    reasons = [Refused(origin=origin, reason=why) for origin, why in refused[:100]]
    receipt = Receipt(accepted=accepted, rejected=len(refused), reasons=reasons)
    return JSONResponse(receipt.model_dump(), 202 if accepted else 422)


def _receive(
    system: Backend, caller: Grant, stream: Stream, blob: Blob, named: str | None = None
) -> Response:
    if named is not None and named not in tables_of(system.config, stream):
        raise HTTPException(404, "no meter or source has that name")
    now = time.time()
    checker = Checker(system.config, now, system.clock)
    take_or_refuse(checker, stream, blob, named, MAX_BODY_BYTES)
    about = [
        *(r.site for r in checker.runs),
        *(e.site for e in checker.limits),
        *(r.site for r in checker.refused),
    ]
    caller.require(*checker.samples, *filter(None, about))
    system.publish(outgoing(system.config, checker, int(now)))
    return _receipt(caller, checker.accepted, [(r.origin, r.reason) for r in checker.refused])


@router.post("/readings", **_TAKES_FILES)
def readings(system: System, caller: Caller, body: Body, meter: str | None = None) -> Response:
    return _receive(system, caller, "readings", Blob("POST readings", body), meter)


@router.post("/nwp", **_TAKES_FILES)
def weather(
    system: System, caller: Caller, body: Body, source: str | None = None, issue_time: When = None
) -> Response:
    return _receive(system, caller, "nwp", Blob("POST nwp", body, issue_time), source)


@router.post("/availability", **_TAKES_FILES)
def availability(system: System, caller: Caller, body: Body) -> Response:
    return _receive(system, caller, "availability", Blob("POST availability", body))


@router.post("/forecasts", **_TAKES_FILES)
def vendor_forecasts(
    system: System, caller: Caller, body: Body, vendor: str | None = None
) -> Response:
    origin, now = "POST forecasts", int(time.time())
    messages, reason = vendor_outgoing(
        system.config, body, origin, vendor, system.clock, now, MAX_BODY_BYTES
    )
    caller.require(*(message.key for message in messages if message.key))
    system.publish(messages)
    return (
        _receipt(caller, 0, [(origin, reason)]) if reason else _receipt(caller, len(messages), [])
    )
