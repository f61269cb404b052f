"""The command line and servers, as processes."""

import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import httpx
import pytest

SUNVANE = [sys.executable, "-m", "sunvane_services"]


def sunvane(*arguments, expect=0, **more):
    done = subprocess.run([*SUNVANE, *map(str, arguments)], capture_output=True, text=True, **more)
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not on the PATH; .ci/run installs it")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(check, seconds=60):
    """The first true result of `check`. A server that is not up yet counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(httpx.TransportError):
            if found := check():
                return found
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)


@contextmanager
def running(command, **more):
    process = subprocess.Popen(list(map(str, command)), **more)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def serving(*arguments, command=SUNVANE, **more):
    """A Sunvane that is ready, and a client for its port. The client has the `process`."""
    port = free_port()
    with (
        running([*command, *arguments, "--port", port], **more) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as client,
    ):
        eventually(lambda: process.poll() is not None or client.get("/readyz").is_success)
        assert process.poll() is None
        client.process = process
        yield client


def answer(client, path, **params):
    """The JSON of an API route, or None while it has none."""
    response = client.get(f"/api/v1/{path}", params=params)
    return response.json() if response.is_success else None
