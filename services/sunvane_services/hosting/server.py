"""A process's HTTP server: health, readiness, metrics, and the gateway if the process runs it."""

import asyncio
import signal
import socket
import sys
from importlib.metadata import version

import uvicorn
from fastapi import Depends, FastAPI, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from uvicorn.protocols.http.h11_impl import H11Protocol

from sunvane.core.addresses import is_loopback
from sunvane.core.errors import InputError
from sunvane.core.processes import collect_less
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.gateway import (
    Backend,
    Shard,
    ViewBuilder,
    guard_metrics,
    mount_gateway,
    share_view,
)
from sunvane_services.hosting.host import Host
from sunvane_services.hosting.metrics import Metrics
from sunvane_services.hosting.running_models import RunningModels

_HEADER_TIMEOUT_SECONDS = 15
# A request waits this long for the GIL some twenty times, if a busy thread has it. Python's default is 5 ms.
_SWITCH_SECONDS = 0.0005


def listen(address: str, port: int) -> socket.socket:
    """Bind the port before any slow work, so that a clash is reported at once."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        listener = socket.create_server((address, port), family=family)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address}:{port}: {error.strerror}; try another --port"
        ) from None
    # Connections inherit it. Without it, a small body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def build_app(host: Host, address: str = "127.0.0.1", shard: Shard | None = None) -> FastAPI:
    app = FastAPI(
        title="Sunvane",
        version=version("sunvane"),
        docs_url=None,
        redoc_url=None,
        openapi_url="/api/v1/openapi.json",
    )
    registry = CollectorRegistry()
    registry.register(Metrics(host))
    ProcessCollector(registry=registry)

    def probe_response(problems: list[str]) -> Response:
        return PlainTextResponse("\n".join(problems or ["ok"]) + "\n", 503 if problems else 200)

    @app.get("/healthz", include_in_schema=False)
    def health() -> Response:
        return probe_response([f"{group} is stuck" for group in host.stuck()])

    @app.get("/readyz", include_in_schema=False)
    def ready() -> Response:
        return probe_response(host.troubles())

    guards = [Depends(guard_metrics)] if "gateway" in host.services else []

    @app.get("/metrics", include_in_schema=False, dependencies=guards)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    if host.tokens:
        rows = host.log.table(ViewBuilder.group)
        if shard:
            rows = share_view(app, shard, rows, lambda: host.log.ready)

        def backend() -> Backend:
            assert host.tokens
            signals = host.stopping.is_set, lambda: host.started, host.woken.set
            models = RunningModels(host.config, host.log, host.archive, host.store)
            # On Kafka, the gateway would have to keep a copy of other services' state for this.
            explain = models.explain if isinstance(host.log, SqliteLog) else None
            return Backend(
                host.config,
                host.log,
                rows,
                host.archive,
                host.clock,
                host.tokens,
                *signals,
                explain,
            )

        mount_gateway(app, backend(), is_loopback(address))
        host.on_change = lambda: setattr(app.state, "backend", backend())
    return app


class _HeaderTimeout(H11Protocol):
    """Closes a connection whose request never gets beyond its headers. Uvicorn would wait for ever."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.loop.call_later(_HEADER_TIMEOUT_SECONDS, self._close_if_idle, self.cycle, True)

    def _close_if_idle(self, cycle: object, was_idle: bool) -> None:
        idle = self.cycle is None or self.cycle.response_complete
        if idle and was_idle and self.cycle is cycle:
            self.transport.close()
        elif not self.transport.is_closing():
            self.loop.call_later(_HEADER_TIMEOUT_SECONDS, self._close_if_idle, self.cycle, idle)


def serve(host: Host, listener: socket.socket, shard: Shard | None = None) -> None:
    """Serve HTTP until a signal comes or a service crashes."""
    app = build_app(host, listener.getsockname()[0], shard)
    config = uvicorn.Config(
        app, http=_HeaderTimeout, log_config=None, log_level="warning", timeout_graceful_shutdown=3
    )
    server = uvicorn.Server(config)
    collect_less()
    if host.tokens:
        sys.setswitchinterval(_SWITCH_SECONDS)
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, lambda *_: host.stopping.set())
    host.spawn("http", lambda: server.run([listener]))
    while not host.stopping.wait(0.2):  # a plain wait would hold up signals on Windows
        pass
    server.should_exit = True
    if host.crash:
        raise host.crash
