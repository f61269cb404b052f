"""The stream of server-sent events."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection
from typing import Annotated, Literal, get_args

import orjson
from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from sunvane.streams.service import State
from sunvane_services.gateway.common import Caller, System
from sunvane_services.gateway.view import KEPT_EVENTS

router = APIRouter()
MAX_STREAMS = 100
_PAUSE, _KEEP_ALIVE = 0.5, 15
_CHUNK_BYTES = 1 << 20
Kind = Literal["forecast", "day-ahead", "alert", "scores"]


def _news(seen: dict[State, int], kinds: Collection[str], brief: bool) -> bytes:
    found = bytearray()
    for state, last in seen.items():
        if len(found) > _CHUNK_BYTES:
            break
        count = seen[state] = state.get_json("events", 0)
        for number in range(max(last, count - KEPT_EVENTS) + 1, count + 1):
            kind, row = state.get_json(f"event/{number % KEPT_EVENTS}")
            if kind in kinds and (
                data := orjson.dumps({"site": state.key}) if brief else state.get(row)
            ):
                found += b"event: %s\ndata: %s\n\n" % (kind.encode(), data)
    return bytes(found)


@router.get(
    "/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
def events(
    request: Request,
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    kind: Annotated[list[Kind] | None, Query()] = None,
    brief: Annotated[bool, Query(description="Send only the site, not the message")] = False,
) -> StreamingResponse:
    """Official forecasts, market days, alerts and scores, from now on."""
    caller.require(*site or ())
    if not system.config.subjects.keys() >= {*(site or ())}:
        raise HTTPException(404, "no site has that id")
    streams: set[int] = request.app.state.streams
    if len(streams) >= MAX_STREAMS:
        raise HTTPException(429, f"the limit is {MAX_STREAMS} streams", {"Retry-After": "30"})
    states = [
        State(name, system.rows)
        for name in {*(site or filter(caller.sees, system.config.subjects))}
    ]
    seen = {state: state.get_json("events", 0) for state in states}

    async def stream() -> AsyncIterator[bytes]:
        streams.add(id(seen))
        try:
            sent = float("-inf")
            while not system.stopping():
                news = await run_in_threadpool(_news, seen, kind or get_args(Kind), brief)
                if news or time.monotonic() - sent > _KEEP_ALIVE:
                    sent = time.monotonic()
                    yield news or b": listening\n\n"
                if len(news) <= _CHUNK_BYTES:
                    await asyncio.sleep(_PAUSE + len(seen) / 500)
        finally:
            streams.discard(id(seen))

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(stream(), headers=headers, media_type="text/event-stream")
