"""The stream of server-sent events."""

import asyncio
import time
import zlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Header, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from sunvane.messages.state import State, StateStore, unwrap
from sunvane.products.registry import PRODUCTS
from sunvane_services.gateway.common import Caller, System, requested_sites
from sunvane_services.gateway.view import KEPT_EVENTS

router = APIRouter()
MAX_STREAMS, MAX_STREAMS_OF_TOKEN = 100, 50
_PAUSE, _KEEP_ALIVE = 0.5, 15  # seconds
_CHUNK_BYTES = 1 << 20
_MAX_SITES_IN_ID = 64  # sites whose counts of events fit in an id
_OVERLAP = 60  # seconds
_KINDS = ("forecast", *(product.name for product in PRODUCTS), "alert", "scores")
EventKind: Any = Literal[_KINDS]


class _EventCursor:
    """A stream's position. Its id lets a client resume from there.

    For a few sites the id is exact. For more, it is the time when all were last read, and a stream
    that resumes from it may repeat a minute's events.
    """

    def __init__(self, rows: StateStore, sites: list[str], last_id: str | None) -> None:
        self._rows, self._sites, self._since = rows, sites, time.time()
        self._states = [State(site, rows) for site in sites]
        self._name = f"{zlib.crc32(repr(sites).encode()):x}"
        self._seen = self._counts()
        if not last_id:
            return
        since, name, counts = last_id.split("_")
        self._since = float(since)
        if counts and name == self._name:
            pairs = zip(self._seen, counts.split("."), strict=True)
            self._seen = [min(now, int(then)) for now, then in pairs]
        else:
            self._seen = list(map(self._last_seen_by_time, self._states, self._seen))

    def _counts(self) -> list[int]:
        """How many events each site has had. One read, however large the fleet."""
        stored = self._rows.get_many(self._sites, "events")
        return [int(unwrap(site, stored[site])) if site in stored else 0 for site in self._sites]

    def _last_seen_by_time(self, state: State, count: int) -> int:
        for number in range(count, max(count - KEPT_EVENTS, 0), -1):
            _, _, *when = state.get_json(f"event/{number % KEPT_EVENTS}")
            if not when or when[0] < self._since - _OVERLAP:
                return number
        return max(count - KEPT_EVENTS - 1, 0)

    def id(self) -> bytes:
        counts = ".".join(map(str, self._seen)) if len(self._seen) <= _MAX_SITES_IN_ID else ""
        return f"id: {self._since:.0f}_{self._name}_{counts}\n".encode()

    def read(self, kinds: Collection[str], brief: bool) -> bytes:
        chunk, began = bytearray(), time.time()
        for index, (state, count) in enumerate(zip(self._states, self._counts(), strict=True)):
            if len(chunk) > _CHUNK_BYTES:
                return bytes(chunk)
            site = orjson.dumps({"site": state.key})
            if count - self._seen[index] > KEPT_EVENTS:
                chunk += b"event: gap\ndata: %s\n\n" % site
            for number in range(max(self._seen[index], count - KEPT_EVENTS) + 1, count + 1):
                kind, row, *_ = state.get_json(f"event/{number % KEPT_EVENTS}")
                self._seen[index] = number
                if kind in kinds and (data := site if brief else state.get(row)):
                    chunk += b"event: %s\ndata: %s\n%s\n" % (kind.encode(), data, self.id())
            self._seen[index] = count
        self._since = began
        return bytes(chunk)


class _EventStream(StreamingResponse):
    """Frees its slot however it ends, also if its first byte was never sent."""

    release: Callable[[], None]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self.release()


@router.get(
    "/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def events(
    request: Request,
    system: System,
    caller: Caller,
    site: Annotated[list[str] | None, Query(max_length=1000)] = None,
    kind: Annotated[list[EventKind] | None, Query()] = None,
    brief: Annotated[bool, Query(description="Send only the site, not the message")] = False,
    last_event_id: Annotated[str | None, Header(max_length=1000)] = None,
) -> StreamingResponse:
    """Official forecasts, market days, alerts and scores, from now on or after `Last-Event-ID`."""
    names = sorted(requested_sites(system, caller, site))
    try:
        cursor = await run_in_threadpool(_EventCursor, system.rows, names, last_event_id)
    except ValueError:
        raise HTTPException(422, "Last-Event-ID is not one that this API gave") from None
    # Nothing is awaited between counting the streams and taking a slot.
    streams: Counter[str | None] = request.app.state.streams
    if streams.total() >= MAX_STREAMS or (
        caller.name and streams[caller.name] >= MAX_STREAMS_OF_TOKEN
    ):
        detail = f"the limit is {MAX_STREAMS} streams, and {MAX_STREAMS_OF_TOKEN} for one token"
        raise HTTPException(429, detail, {"Retry-After": "30"})
    streams[caller.name] += 1
    token = request.headers.get("authorization", "").partition(" ")[2]

    async def stream() -> AsyncIterator[bytes]:
        sent = float("-inf")
        while not system.stopping() and request.app.state.backend.tokens.still_grants(
            token, caller
        ):
            chunk = await run_in_threadpool(cursor.read, kind or _KINDS, brief)
            if chunk or time.monotonic() - sent > _KEEP_ALIVE:
                sent = time.monotonic()
                yield chunk or b": listening\n%s\n" % cursor.id()
            if len(chunk) <= _CHUNK_BYTES:
                await asyncio.sleep(_PAUSE + len(names) / 500)

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    response = _EventStream(stream(), headers=headers, media_type="text/event-stream")
    response.release = lambda: streams.subtract([caller.name])
    return response
