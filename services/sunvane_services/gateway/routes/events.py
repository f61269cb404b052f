"""The stream of server-sent events."""

import asyncio
import time
import zlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from itertools import islice
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Header, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from sunvane.messages.state import State, StateStore, unwrap
from sunvane.products.registry import PRODUCTS
from sunvane_services.gateway.common import Caller, System, requested_sites
from sunvane_services.gateway.peers import ShardError
from sunvane_services.gateway.shards import get_each
from sunvane_services.gateway.view import KEPT_EVENTS

router = APIRouter()
MAX_STREAMS, MAX_STREAMS_OF_TOKEN = 100, 50
_PAUSE, _KEEP_ALIVE = 0.5, 15  # seconds
_CHUNK_BYTES, _EVENTS_IN_READ = 1 << 20, 500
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
            self._go_back_by_time()

    def _counts(self) -> list[int]:
        """How many events each site has had. One read, however large the fleet."""
        stored = self._rows.get_many(self._sites, "events")
        return [int(unwrap(site, stored[site])) if site in stored else 0 for site in self._sites]

    def _events(self, numbers: list[tuple[int, int]]) -> dict[tuple[int, int], list[Any]]:
        """By a site's index and an event's number: its kind, its row and its time. One read."""
        rows = {(i, n): (self._sites[i], f"event/{n % KEPT_EVENTS}") for i, n in numbers}
        stored = get_each(self._rows, rows.values())
        return {at: orjson.loads(unwrap(row[0], stored.get(row))) for at, row in rows.items()}

    def _go_back_by_time(self) -> None:
        """Take every site back an event at a time, until that event is older than the id."""
        counts = list(self._seen)
        going_back = [index for index, count in enumerate(counts) if count]
        while going_back:
            newest, going_back = self._events([(i, self._seen[i]) for i in going_back]), []
            for (index, number), (_, _, *when) in newest.items():
                if when and when[0] >= self._since - _OVERLAP:
                    self._seen[index] -= 1
                    if number - 1 > max(counts[index] - KEPT_EVENTS, 0):
                        going_back.append(index)
                    elif number > 1:  # the one before is gone, and may have been missed too
                        self._seen[index] -= 1

    def id(self) -> bytes:
        counts = ".".join(map(str, self._seen)) if len(self._seen) <= _MAX_SITES_IN_ID else ""
        return f"id: {self._since:.0f}_{self._name}_{counts}\n".encode()

    def _unseen(self, counts: list[int]) -> Iterator[tuple[int, int, list[Any]]]:
        """Each site's index, with the number and the fields of each of its new events."""
        numbers = (
            (index, number)
            for index, (seen, count) in enumerate(zip(self._seen, counts, strict=True))
            for number in range(max(seen, count - KEPT_EVENTS) + 1, count + 1)
        )
        while part := list(islice(numbers, _EVENTS_IN_READ)):
            yield from ((*at, event) for at, event in self._events(part).items())

    def read(self, kinds: Collection[str], brief: bool) -> bytes:
        chunk, began = bytearray(), time.time()
        counts = self._counts()
        for index, number, (kind, row, *_) in self._unseen(counts):
            if len(chunk) > _CHUNK_BYTES:
                return bytes(chunk)
            state = State(self._sites[index], self._rows)
            site = orjson.dumps({"site": state.key})
            if number > self._seen[index] + 1:
                chunk += b"event: gap\ndata: %s\n\n" % site
            self._seen[index] = number
            if kind in kinds and (data := site if brief else state.get(row)):
                chunk += b"event: %s\ndata: %s\n%s\n" % (kind.encode(), data, self.id())
        self._seen, self._since = counts, began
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
            try:
                chunk = await run_in_threadpool(cursor.read, kind or _KINDS, brief)
            except ShardError as error:  # the client resumes from the last id that it got
                yield b"event: unavailable\ndata: %s\n\n" % orjson.dumps({"detail": str(error)})
                return
            if chunk or time.monotonic() - sent > _KEEP_ALIVE:
                sent = time.monotonic()
                yield chunk or b": listening\n%s\n" % cursor.id()
            if len(chunk) <= _CHUNK_BYTES:
                await asyncio.sleep(_PAUSE + len(names) / 500)

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    response = _EventStream(stream(), headers=headers, media_type="text/event-stream")
    response.release = lambda: streams.subtract([caller.name])
    return response
