"""How one gateway reads another's rows over HTTP: the client, and the routes that it calls."""

import asyncio
import secrets
import time
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, TypeVar

import httpx
from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import ConfigDict, TypeAdapter, ValidationError

if TYPE_CHECKING:
    from sunvane_services.gateway.shards import OwnRows

T = TypeVar("T")
RowId = tuple[str, str]  # a key and a row's name

TOKEN_VARIABLE = "SUNVANE_SHARD_TOKEN"
TIMEOUT, _RETRY_AFTER = 5.0, 1.0  # seconds
_ROWS_IN_REQUEST = 2000
_IDLE_SECONDS = 3  # less than the five after which the server closes a connection
_PREFIX = "/internal/v1"

_BASE64 = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")
_ROW_IDS, _RANGE = TypeAdapter(list[RowId]), TypeAdapter(tuple[str, str, str])
_VALUES = TypeAdapter(list[bytes | None], config=_BASE64)
_NAMED_VALUES = TypeAdapter(list[tuple[str, bytes]], config=_BASE64)
_NAMES = TypeAdapter(list[str])


class ShardError(OSError):
    """Some sites cannot be read. The text is for the caller, and so has no address in it."""


class Peer:
    """Another shard's rows. After a failure, reads fail at once, but for one at a time that tries again.

    Otherwise the requests that wait for a shard that hangs would take every thread.
    """

    def __init__(self, number: int, url: str, token: str) -> None:
        self._name, self._failure, self._retry_at = f"gateway shard {number}", "", 0.0
        self._http = httpx.Client(
            base_url=url.rstrip("/") + _PREFIX,
            headers={"Authorization": f"Bearer {token}"},
            timeout=TIMEOUT,
            limits=httpx.Limits(keepalive_expiry=_IDLE_SECONDS),
            trust_env=False,
        )

    def get_each(self, wanted: Collection[RowId]) -> dict[RowId, bytes]:
        listed, rows = list(wanted), dict[RowId, bytes | None]()
        for first in range(0, len(listed), _ROWS_IN_REQUEST):
            part = listed[first : first + _ROWS_IN_REQUEST]
            rows.update(zip(part, self._ask("get", part, _VALUES), strict=True))
        return {row: value for row, value in rows.items() if value is not None}

    def scan(self, key: str, start: str, stop: str) -> list[tuple[str, bytes]]:
        return self._ask("scan", (key, start, stop), _NAMED_VALUES)

    def names(self, key: str, start: str, stop: str) -> list[str]:
        return self._ask("names", (key, start, stop), _NAMES)

    def _ask(self, route: str, question: object, answer: TypeAdapter[T]) -> T:
        if failure := self._failure:
            if time.monotonic() < self._retry_at:
                raise ShardError(failure)
            self._retry_at = time.monotonic() + TIMEOUT
        try:
            rows = answer.validate_json(self._post(route, question).raise_for_status().content)
        except (httpx.HTTPError, ValidationError) as error:
            self._retry_at = time.monotonic() + _RETRY_AFTER
            self._failure = failure = f"{self._name} {_cause(error)}"
            raise ShardError(failure) from error
        self._failure = ""
        return rows

    def _post(self, route: str, question: object) -> httpx.Response:
        try:
            return self._http.post(route, json=question)
        except (httpx.NetworkError, httpx.RemoteProtocolError):
            # A replica may have just stopped, and another of the same shard may answer.
            return self._http.post(route, json=question)


def _cause(error: Exception) -> str:
    if isinstance(error, httpx.TimeoutException):
        return f"did not answer within {TIMEOUT:g} s"
    if isinstance(error, httpx.TransportError):
        return "cannot be reached"
    if isinstance(error, httpx.HTTPStatusError):
        try:
            return f"answered {error.response.status_code}: {error.response.json()['detail']}"
        except (ValueError, LookupError, TypeError):
            return f"answered {error.response.status_code}"
    return "did not answer as a gateway does"


def peer_routes(rows: "OwnRows", token: str) -> APIRouter:
    """They are outside `/api`, so a peer is not held to a client's rate."""
    router = APIRouter(prefix=_PREFIX, include_in_schema=False)

    def add(
        route: str, question: TypeAdapter[T], read: Callable[[T], Any], answer: TypeAdapter[Any]
    ) -> None:
        @router.post(f"/{route}")
        async def reply(request: Request) -> Response:
            given = request.headers.get("authorization", "").encode()
            if not secrets.compare_digest(given, f"Bearer {token}".encode()):
                raise HTTPException(401, f"all gateways need the same {TOKEN_VARIABLE}")
            try:
                asked = question.validate_json(await request.body())
            except ValidationError:
                raise HTTPException(422, "that is not a request for rows") from None
            # Not in the routes' threads: all of those may be waiting for the gateway that asks.
            body = await asyncio.to_thread(lambda: answer.dump_json(read(asked)))
            return Response(body, media_type="application/json")

    add("get", _ROW_IDS, lambda wanted: list(map(rows.get_each(wanted).get, wanted)), _VALUES)
    add("scan", _RANGE, lambda span: rows.scan(*span), _NAMED_VALUES)
    add("names", _RANGE, lambda span: rows.names(*span), _NAMES)
    return router
