"""A small system behind a real server on loopback, in the test's own process.

    with served(make_config(...), tmp_path, prepare=lambda system: system.post(...)) as server:
        visit(page, server, "#/forecast/hill")
        server.post("availability", [...])       # returns once the services have taken it in
        server.get("sites/hill/forecast")

`prepare` gets a `System` that is stepped by hand, which is quick. Then the services run by themselves.
"""

import threading
import time
from contextlib import contextmanager

import httpx
import numpy as np
import uvicorn

from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.demo.simulation import Plant
from sunvane_services.hosting.server import build_app, listen
from support.commands import eventually
from support.fleet import SOLAR, WIND, make_config, reading, run
from support.system import System

# 13:00 in Berlin, after the gate for 26 October. That day has 25 hours: 02:00 to 03:00 comes twice.
NOW = parse_time("2025-10-25T11:00:00Z")
ZONE = "Europe/Berlin"
HILL = {**WIND, "timezone": ZONE}
FIELD = {**SOLAR, "timezone": ZONE, "step": "15min"}


class Server:
    def __init__(self, system, token):
        self.system, listener = system, listen("127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(
            base_url=f"{self.url}/api/v1/", headers=headers, timeout=60, trust_env=False
        )
        settings = {"log_config": None, "log_level": "warning", "timeout_graceful_shutdown": 1}
        self._server = uvicorn.Server(uvicorn.Config(build_app(system.host), **settings))
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()

    def get(self, path, **params):
        return self.http.get(path, params=params).raise_for_status().json()

    def post(self, path, body):
        response = self.http.post(path, json=body)
        assert response.is_success, response.text
        self.settle()
        return response.json()

    def settle(self):
        """Waits until the services have nothing left to do."""
        host = self.system.host
        eventually(lambda: not (host.lag() or time.sleep(0.05) or host.lag()))

    def stop(self):
        self._server.should_exit = True
        self.system.host.stopping.set()
        self._thread.join()


@contextmanager
def served(config, folder, clock="data", prepare=None, token=None):
    """`token` is the one that `get` and `post` send."""
    system = System(config, SqliteLog(folder / "log.sqlite"), folder, clock)
    if token:
        system.http.headers["Authorization"] = f"Bearer {token}"
    if prepare:
        prepare(system.settle())
    system.host.start(share_thread=True)
    server = Server(system, token)
    try:
        server.settle()
        yield server
    finally:
        server.http.close()
        server.stop()
        system.host.stop()


def step_readings(site, after, until):
    """Simulated readings at the site's own step."""
    ends = np.arange(after + site.step, until + 1, site.step)
    hours = np.arange(after - after % HOUR, until + HOUR + 1, HOUR)
    powers = np.interp(ends, hours, Plant(site).power(hours)).round(3)
    return [reading(e, p, site.id) for e, p in zip(ends.tolist(), powers.tolist(), strict=True)]


def feed(system, now=NOW, hours=12):
    """A day of readings, then a run every six hours and the readings between, up to `now`."""
    sites, start = system.config.site, now - hours * HOUR
    system.post("readings", [r for site in sites for r in step_readings(site, start - DAY, start)])
    for time_ in range(start, now, 6 * HOUR):
        system.post("nwp", [run(site, time_) for site in sites])
        until = min(time_ + 6 * HOUR, now)
        system.post("readings", [r for site in sites for r in step_readings(site, time_, until)])
    if system.host.clock == "data":
        system.tell_time(now)


def small_fleet(**tables):
    """`hill` (wind, hourly), `field` (solar, 15 minutes) and the portfolio `both`, in one market."""
    defaults = {
        "models": ("persistence", "physical"),
        "portfolio": [{"id": "both", "sites": ["hill", "field"]}],
        "market": {"day-ahead": {"timezone": ZONE, "cost_long": 10, "cost_short": 20}},
    }
    return make_config(HILL, FIELD, **{**defaults, **tables})
