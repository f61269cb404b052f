"""Middleware that refuses cross-site requests, oversized or slow bodies, and too many requests."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import lru_cache
from urllib.parse import urlsplit

from fastapi import HTTPException
from fastapi.responses import JSONResponse
from pyrate_limiter import Rate, RateItem, StateBucket
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sunvane.config import Config
from sunvane.core.addresses import is_loopback

MAX_BODY_BYTES = 16 << 20
_MAX_BYTES_IN_PROGRESS, _SMALL_BODY = 128 << 20, 64 << 10
_MAX_IDLE_SECONDS, _MAX_BODY_SECONDS = 15, 300
_BURST_SECONDS = 4  # how far a client may run ahead of its rate
_MAX_CLIENTS = 10_000  # beyond these, the one that has been idle longest is forgotten
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class _LimitedBody:
    """Refuses a body as soon as it is known to be too long or too slow, or memory is short."""

    def __init__(self, scope: Scope, receive: Receive, in_progress: set["_LimitedBody"]) -> None:
        self._receive, self._in_progress, self.size = receive, in_progress, 0
        declared = Headers(scope=scope).get("content-length", "")
        self._too_long = declared.isdecimal() and float(declared) > MAX_BODY_BYTES
        self._deadline: float | None = time.monotonic() + _MAX_BODY_SECONDS

    async def __call__(self) -> Message:
        if self._deadline is None:  # it is all here, and the app now listens for a disconnect
            return await self._receive()
        if not self._too_long:
            seconds_left = self._deadline - time.monotonic()
            try:
                async with asyncio.timeout(min(_MAX_IDLE_SECONDS, seconds_left)):
                    message = await self._receive()
            except TimeoutError:
                raise HTTPException(
                    408, "the body did not come in time", {"Connection": "close"}
                ) from None
            self.size += len(message.get("body", b""))
            self._deadline = self._deadline if message.get("more_body") else None
            if self.size > _SMALL_BODY:
                self._in_progress.add(self)
                if sum(body.size for body in self._in_progress) > _MAX_BYTES_IN_PROGRESS:
                    detail = "too many bodies are being received; send it again"
                    raise HTTPException(429, detail, {"Retry-After": "5"})
            if self.size <= MAX_BODY_BYTES:
                return message
        raise HTTPException(413, f"the limit is {MAX_BODY_BYTES >> 20} MiB; send it in parts")


def _new_bucket(client: str, per_second: float) -> StateBucket:
    burst = 1 + int(_BURST_SECONDS * per_second)
    # The library counts whole requests in milliseconds, so a rate is given for a million seconds.
    return StateBucket([Rate(math.ceil(per_second * 10**6), 10**9, burst)])


class Guard:
    def __init__(self, app: ASGIApp, loopback: bool, config: Callable[[], Config]) -> None:
        self._app, self._on_loopback, self._config = app, loopback, config
        self._bucket_of = lru_cache(_MAX_CLIENTS)(_new_bucket)
        self._in_progress: set[_LimitedBody] = set()

    @property
    def _rate(self) -> float:
        return self._config().gateway.requests_per_second

    def _over_rate_limit(self, scope: Scope) -> bool:
        client = (scope.get("client") or [""])[0]
        bucket = self._bucket_of(client, self._rate)
        return not bucket.put(RateItem(client, time.monotonic_ns() // 10**6))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                # Data must not outlast a sign-out on disk, nor the pages' modules an upgrade.
                headers.setdefault("Cache-Control", "no-store" if is_api else "no-cache")
            await send(message)

        refusal = self._cross_site_refusal(scope) if scope["type"] == "http" else None
        app = JSONResponse({"detail": refusal}, 403) if refusal else self._app
        is_api = scope.get("path", "").startswith("/api/")
        if not refusal and is_api and self._over_rate_limit(scope):
            detail = f"the limit is {self._rate:g} requests a second; send more in each"
            app = JSONResponse({"detail": detail}, 429, {"Retry-After": "1"})
        body = _LimitedBody(scope, receive, self._in_progress) if scope["type"] == "http" else None
        try:
            await app(scope, body or receive, send_with_headers)
        finally:
            self._in_progress.discard(body)

    def _cross_site_refusal(self, scope: Scope) -> str | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", ""), headers.get("origin")
        try:
            # Against DNS rebinding: a web page can point its own host name at 127.0.0.1.
            if (
                self._on_loopback
                and not self._config().token
                and not is_loopback(urlsplit(f"//{host}").hostname or "")
            ):
                return "this server answers to localhost only"
            if (
                scope["method"] not in ("GET", "HEAD")
                and origin
                and urlsplit(origin).netloc != host
            ):
                return "a page from another origin may not write here"
        except ValueError:
            return "the Host or Origin header is malformed"
        return None
