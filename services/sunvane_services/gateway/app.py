"""Mounts the API and the dashboard on a FastAPI app."""

import logging
from collections import Counter
from collections.abc import Callable
from importlib.resources import files

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

from sunvane.messages.http import Problem
from sunvane.messages.state import StateStore
from sunvane.storage.archive import DamagedFileError
from sunvane_services.gateway.common import Backend, granted
from sunvane_services.gateway.guard import Guard
from sunvane_services.gateway.peers import ShardError, peer_routes
from sunvane_services.gateway.routes import (
    acknowledging,
    caller,
    changes,
    desks,
    events,
    fleet,
    forecasts,
    inputs,
    intake,
    market_days,
    money,
    overrides,
    scenarios,
    sites,
)
from sunvane_services.gateway.shards import OwnRows, Shard, ShardedRows

logger = logging.getLogger(__name__)


def _invalid(request: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    causes = (
        f"{'.'.join(map(str, cause['loc'][1:] or cause['loc']))}: {cause['msg'].removeprefix('Value error, ')}"
        for cause in error.errors()[:10]
    )
    return JSONResponse({"detail": "; ".join(causes).encode(errors="replace").decode()}, 422)


def _unavailable(request: Request, error: Exception) -> Response:
    logger.warning("%s: %s", request.url.path, error)
    return JSONResponse(
        {"detail": "the log or the archive cannot be read"}, 503, {"Retry-After": "5"}
    )


def _shard_away(request: Request, error: Exception) -> Response:
    if cause := error.__cause__:  # only a new failure has one
        logger.warning("%s: %s", error, cause)
    return JSONResponse({"detail": str(error)}, 503, {"Retry-After": "5"})


def _damaged(request: Request, error: Exception) -> Response:
    logger.error("%s", error)
    return JSONResponse({"detail": str(error)}, 503)


async def guard_metrics(request: Request) -> None:
    """The metrics cover every site, so they need a token for all sites."""
    system: Backend = request.app.state.backend
    if not system.config.gateway.open_metrics:
        token = request.headers.get("authorization", "").partition(" ")[2]
        if system.tokens.grant(token).sites is not None:
            raise HTTPException(403, "the metrics need a token for all sites")


def share_view(
    app: FastAPI, shard: Shard, rows: StateStore, ready: Callable[[], bool]
) -> StateStore:
    """Serve the shard's `rows` to the other gateways, and return the whole fleet's."""
    own = OwnRows(shard, rows, ready)
    app.include_router(peer_routes(own, shard.token))
    app.add_exception_handler(ShardError, _shard_away)
    return ShardedRows(shard, own)


def mount_gateway(app: FastAPI, backend: Backend, loopback: bool) -> None:
    """A later configuration takes effect when `app.state.backend` is replaced."""
    app.state.backend, app.state.streams = backend, Counter[str | None]()
    api = APIRouter(
        prefix="/api/v1",
        dependencies=[Depends(granted)],
        responses={
            status: {"model": Problem} for status in (400, 401, 403, 404, 413, 422, 429, 503)
        },
    )
    # `sites` is last, because it has a route that matches any path.
    for routes in (
        caller,
        intake,
        fleet,
        inputs,
        acknowledging,
        events,
        forecasts,
        changes,
        market_days,
        money,
        desks,
        overrides,
        scenarios,
        sites,
    ):
        api.include_router(routes.router)
    app.include_router(api)
    app.add_exception_handler(RequestValidationError, _invalid)
    app.add_exception_handler(OSError, _unavailable)
    app.add_exception_handler(DamagedFileError, _damaged)
    app.add_middleware(Guard, loopback=loopback, config=lambda: app.state.backend.config)
    app.mount("/shared", StaticFiles(directory=str(files("sunvane") / "web")))
    app.mount(
        "/", StaticFiles(directory=str(files("sunvane_services.gateway") / "static"), html=True)
    )
