"""The port of a process: health, readiness and metrics, and the gateway where it runs."""

import signal
import socket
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

from sunvane.errors import InputError
from sunvane.network import is_loopback
from sunvane_services.gateway import Backend, Viewer, guard_metrics, mount_gateway
from sunvane_services.hosting.host import Host
from sunvane_services.hosting.metrics import Metrics


def listen(address: str, port: int) -> socket.socket:
    """Take the port before any slow work, so that a clash is reported at once."""
    try:
        return socket.create_server(
            (address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET
        )
    except OSError as error:
        raise InputError(
            f"cannot listen on {address}:{port}: {error.strerror}; try another --port"
        ) from None


def build_app(host: Host, address: str = "127.0.0.1") -> FastAPI:
    app = FastAPI(
        title="Sunvane",
        version=version("sunvane"),
        docs_url=None,
        redoc_url=None,
        openapi_url="/api/v1/openapi.json",
    )
    registry = CollectorRegistry()
    registry.register(Metrics(host.runners, host.config.subjects))
    ProcessCollector(registry=registry)

    def verdict(problems: list[str]) -> Response:
        return PlainTextResponse("\n".join(problems or ["ok"]) + "\n", 503 if problems else 200)

    @app.get("/healthz", include_in_schema=False)
    def health() -> Response:
        return verdict([f"{group} is stuck" for group in host.stuck()])

    @app.get("/readyz", include_in_schema=False)
    def ready() -> Response:
        return verdict(host.troubles())

    guards = [Depends(guard_metrics)] if "gateway" in host.services else []

    @app.get("/metrics", include_in_schema=False, dependencies=guards)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    if host.tokens:
        rows, stopping = host.log.table(Viewer.group), host.stopping.is_set
        backend = Backend(
            host.config, host.log, rows, host.archive, host.clock, host.tokens, stopping
        )
        mount_gateway(app, backend, is_loopback(address))
    return app


def serve(host: Host, listener: socket.socket) -> None:
    """Answer on the port until a signal comes or a service crashes."""
    app = build_app(host, listener.getsockname()[0])
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, log_level="warning", timeout_graceful_shutdown=3)
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: host.stopping.set())
    host.spawn("http", lambda: server.run([listener]))
    while not host.stopping.wait(0.2):  # a plain wait would hold up signals on Windows
        pass
    server.should_exit = True
    if host.crash:
        raise host.crash
