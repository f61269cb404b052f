"""Keeps other web pages, bodies without end and floods, away from the API."""

import time
from urllib.parse import urlsplit

from fastapi import HTTPException
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sunvane.network import is_loopback

MAX_BODY_BYTES = 16 << 20
_BURST = 4
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


def _limited(scope: Scope, receive: Receive) -> Receive:
    """Refuses a long body as soon as that is known."""
    stated, size = Headers(scope=scope).get("content-length", ""), 0

    async def counted() -> Message:
        nonlocal size
        if not (stated.isdecimal() and float(stated) > MAX_BODY_BYTES):
            message = await receive()
            if (size := size + len(message.get("body", b""))) <= MAX_BODY_BYTES:
                return message
        raise HTTPException(413, f"the limit is {MAX_BODY_BYTES >> 20} MiB; send it in parts")

    return counted


class Guard:
    def __init__(self, app: ASGIApp, loopback: bool, rate: float) -> None:
        self._app, self._loopback, self._rate = app, loopback, rate
        self._free_at: dict[str, float] = {}

    def _too_fast(self, scope: Scope) -> bool:
        """Each client may run `_BURST` seconds ahead of the rate."""
        client, now = (scope.get("client") or [""])[0], time.monotonic()
        if len(self._free_at) > 10_000:
            self._free_at = {other: at for other, at in self._free_at.items() if at > now}
        free_at = max(self._free_at.get(client, now), now)
        if free_at - now > _BURST:
            return True
        self._free_at[client] = free_at + 1 / self._rate
        return False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        app = JSONResponse({"detail": refusal}, 403) if refusal else self._app
        if not refusal and scope.get("path", "").startswith("/api/") and self._too_fast(scope):
            detail = f"the limit is {self._rate:g} requests a second; send more in each"
            app = JSONResponse({"detail": detail}, 429, {"Retry-After": "1"})
        await app(
            scope,
            _limited(scope, receive) if scope["type"] == "http" else receive,
            send_with_headers,
        )

    def _refusal(self, scope: Scope) -> str | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", ""), headers.get("origin")
        try:
            # A page can point its own name at 127.0.0.1, so the name that it used must be ours.
            if self._loopback and not is_loopback(urlsplit(f"//{host}").hostname or ""):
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
