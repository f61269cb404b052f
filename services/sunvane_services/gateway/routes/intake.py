"""Readings, weather, availability, prices, trades and vendors' forecasts, sent by POST, and their receipts."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import BoundedSemaphore, Lock
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response

from sunvane.config.tables import InputKind
from sunvane.core.errors import InputError
from sunvane.ingest.deliveries import outgoing, vendor_outgoing
from sunvane.ingest.files import InputFile, tables_of, take_or_refuse
from sunvane.ingest.validation import Validator
from sunvane.messages import topics
from sunvane.messages.http import Problem, Receipt
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.readers.content import rows_in, unpack
from sunvane_services.gateway import receipts
from sunvane_services.gateway.access import Grant
from sunvane_services.gateway.common import Backend, Caller, System, TimeQuery, receipt_response
from sunvane_services.gateway.guard import MAX_BODY_BYTES

router = APIRouter()
_ANY_FILE = {"schema": {"type": "string", "format": "binary"}}
_TAKES_FILES: dict[str, Any] = {
    "status_code": 202,
    "response_model": Receipt,
    "responses": {422: {"model": Receipt | Problem}, 408: {"model": Problem}},
    "openapi_extra": {"requestBody": {"content": {"application/octet-stream": _ANY_FILE}}},
}
_LARGE_BYTES, _LARGE_ROWS, _LARGE_WAITING = 1 << 20, 20_000, 8
_large_slots, _large_lock = BoundedSemaphore(_LARGE_WAITING), Lock()


async def _body(request: Request, caller: Caller) -> bytes:
    caller.require(write=True)
    return await request.body()


RequestBody = Annotated[bytes, Depends(_body)]
Revision = Annotated[int, Query(ge=0, le=2**53, description="Of the rows that give none")]
Wait = Annotated[bool, Query(description="Wait up to a second for the outcome")]


@contextmanager
def _one_large_at_a_time(body: bytes) -> Iterator[None]:
    """Parsing takes a kilobyte of memory for each row, so large bodies are read one at a time."""
    large = False
    with suppress(InputError):  # the reader refuses it just as quickly
        data = unpack(body, MAX_BODY_BYTES)
        large = rows_in(data) > _LARGE_ROWS or len(data) > _LARGE_BYTES or data[:2] == b"PK"
        del data
    if not large:
        yield
        return
    if not _large_slots.acquire(blocking=False):
        detail = f"the limit is {_LARGE_WAITING} large bodies at a time; send it again"
        raise HTTPException(429, detail, {"Retry-After": "5"})
    try:
        with _large_lock:
            yield
    finally:
        _large_slots.release()


def _open_receipt(
    caller: Grant,
    receipt: str,
    messages: list[Outgoing],
    accepted: int,
    refused: list[tuple[str, str]],
) -> ReceiptUpdate:
    shown = refused[: receipts.MAX_REASONS]
    reasons = [reason[:2000] for _, reason in shown]
    if caller.sites is not None:  # a hint would name sites that are not the caller's
        reasons = [re.sub(r"; (did you mean|known:) .*", "", reason) for reason in reasons]
    receipt_id = receipt.encode()
    return ReceiptUpdate(
        receipt=receipt,
        expected=sum(
            message.topic in (topics.DELIVERIES, topics.DESK) and receipt_id in message.value
            for message in messages
        ),
        accepted=accepted,
        rejected=len(refused),
        origins=[origin[:500] for origin, _ in shown],
        reasons=reasons,
    )


def _receive(
    system: Backend,
    caller: Grant,
    stream: InputKind,
    blob: InputFile,
    wait: bool,
    named: str | None = None,
) -> Response:
    if named is not None and named not in tables_of(system.config, stream):
        what = {"prices": "market", "trades": "site in a market"}.get(stream, "meter or source")
        raise HTTPException(404, f"no {what} has that name")
    with _one_large_at_a_time(blob.data):
        now = time.time()
        validator, receipt = Validator(system.config, now, system.clock), receipts.new_id(now)
        take_or_refuse(validator, stream, blob, named, MAX_BODY_BYTES)
        sites = [
            item.site
            for items in (validator.runs, validator.limits, validator.trades, validator.refused)
            for item in items
        ]
        caller.require(*validator.samples, *filter(None, sites))
        messages = outgoing(system.config, validator, int(now), receipt=receipt)
        refused = [(item.origin, item.reason) for item in validator.refused]
        opened = _open_receipt(caller, receipt, messages, validator.accepted, refused)
        system.publish([*messages, Outgoing(topics.RECEIPTS, "", opened.encode())])
    return receipt_response(system, opened, wait)


@router.post("/readings", **_TAKES_FILES)
def readings(
    system: System,
    caller: Caller,
    body: RequestBody,
    meter: str | None = None,
    revision: Revision = 0,
    wait: Wait = True,
) -> Response:
    return _receive(
        system, caller, "readings", InputFile("POST readings", body, None, revision), wait, meter
    )


@router.post("/nwp", **_TAKES_FILES)
def weather(
    system: System,
    caller: Caller,
    body: RequestBody,
    source: str | None = None,
    issue_time: TimeQuery = None,
    revision: Revision = 0,
    wait: Wait = True,
) -> Response:
    return _receive(
        system, caller, "nwp", InputFile("POST nwp", body, issue_time, revision), wait, source
    )


@router.post("/availability", **_TAKES_FILES)
def availability(
    system: System, caller: Caller, body: RequestBody, revision: Revision = 0, wait: Wait = True
) -> Response:
    return _receive(
        system, caller, "availability", InputFile("POST availability", body, None, revision), wait
    )


@router.post("/prices", **_TAKES_FILES)
def prices(
    system: System,
    caller: Caller,
    body: RequestBody,
    market: Annotated[str | None, Query(description="Of the rows that give none")] = None,
    revision: Revision = 0,
    wait: Wait = True,
) -> Response:
    """A market's prices, as a table or as ENTSO-E's documents."""
    if caller.sites is not None:
        raise HTTPException(403, "prices are for a whole market, and this token is for some sites")
    blob = InputFile("POST prices", body, None, revision)
    return _receive(system, caller, "prices", blob, wait, market)


@router.post("/trades", **_TAKES_FILES)
def trades(
    system: System,
    caller: Caller,
    body: RequestBody,
    site: Annotated[str | None, Query(description="Of the rows that give none")] = None,
    revision: Revision = 0,
    wait: Wait = True,
) -> Response:
    """The day-ahead auction's results, and intraday trades."""
    if site is not None:
        caller.require(site := system.config.ids.get(site, site))
    blob = InputFile("POST trades", body, None, revision)
    return _receive(system, caller, "trades", blob, wait, site)


@router.post("/forecasts", **_TAKES_FILES)
def vendor_forecasts(
    system: System, caller: Caller, body: RequestBody, vendor: str | None = None, wait: Wait = True
) -> Response:
    with _one_large_at_a_time(body):
        origin, now = "POST forecasts", int(time.time())
        receipt = receipts.new_id(now)
        messages, reason = vendor_outgoing(
            system.config, body, origin, vendor, system.clock, now, MAX_BODY_BYTES, receipt
        )
        caller.require(*(message.key for message in messages if message.key))
        accepted, refused = (0, [(origin, reason)]) if reason else (len(messages), [])
        opened = _open_receipt(caller, receipt, messages, accepted, refused)
        system.publish([*messages, Outgoing(topics.RECEIPTS, "", opened.encode())])
    return receipt_response(system, opened, wait)


@router.get("/receipt")
def receipt(
    system: System,
    caller: Caller,
    id: Annotated[str | None, Query(pattern=r"^[0-9]{10}-[0-9a-f]{20}$")] = None,
) -> Receipt:
    """What has become of a request's rows, for six hours. Without an id, of the latest request's."""
    if id is None:
        if caller.sites is not None:
            raise HTTPException(403, "this token is not for all sites, so give an id")
        id = receipts.latest(system.rows)
    if outcome := receipts.look_up(system.rows, id):
        return outcome
    raise HTTPException(404, "no such receipt: it has expired, or the gateway is still behind")
