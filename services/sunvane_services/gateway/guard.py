"""Keeps other web pages, and bodies without end, away from the API."""

from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sunvane.network import is_loopback

MAX_BODY_BYTES = 16 << 20
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


async def limited_body(request: Request) -> bytes:
    too_large = HTTPException(413, f"the limit is {MAX_BODY_BYTES >> 20} MiB; send it in parts")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise too_large
    return bytes(body)


class Guard:
    def __init__(self, app: ASGIApp, loopback: bool) -> None:
        self._app, self._loopback = app, loopback

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        app = JSONResponse({"detail": refusal}, 403) if refusal else self._app
        await app(scope, receive, send_with_headers)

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
