"""A poller on a stand-in's clock, with what it delivers kept for the test."""

import threading

from sunvane.config import Config
from sunvane.core.times import HOUR, parse_time
from sunvane.storage.folder import Folder
from sunvane_services.connectors import Outlet
from sunvane_services.connectors.poller import POLL_INTERVAL, Poller
from sunvane_services.providers import providers_of
from sunvane_services.providers.state import feed_statuses
from support.fleet import WIND

DAY0 = parse_time("2026-06-01T00:00Z")
CYCLE = 6 * HOUR
FARM = {**WIND, "latitude": 50.2, "longitude": 10.4}
PARK = {"id": "park", "kind": "solar", "capacity": 5, "latitude": 52.1, "longitude": 5.2}


def config_for(service, source, sites=(FARM,)):
    """Every source's address is the stand-in's."""
    tables = {"site": sites, "forecast": {"models": ["persistence"]}}
    return Config.model_validate({**tables, "nwp": {"feed": {**source, "url": service.url}}})


class Polled:
    def __init__(self, service, folder, source, sites=(FARM,), publish=None):
        self.service, self.clock, self.folder = service, service.clock, Folder(str(folder))
        self.config, self._publish = config_for(service, source, sites), publish
        self.runs, self.refused, self.degraded = [], [], None
        self.restart()

    def restart(self):
        test = self

        class KeepingOutlet(Outlet):
            def send(self, validator, *more):
                test.runs += validator.runs
                test.refused += validator.refused
                if test._publish:
                    super().send(validator, *more)

        outlet = KeepingOutlet(
            *(self.config, "data", self.folder, self._publish, threading.Event(), bool),
            report_degraded=lambda _, why: setattr(self, "degraded", why),
        )
        self._poller = Poller(outlet, "feed", providers_of(self.config, self.clock.timer()))

    def poll(self, at=None):
        self.clock.now = at or self.clock.now + POLL_INTERVAL
        return self._poller.poll()

    def poll_until(self, end, every=HOUR):
        while self.clock.now < end:
            self.poll(self.clock.now + every)

    @property
    def issues(self):
        """Of the runs with steps that were delivered, each once, in order of time."""
        return sorted({run.issue_time for run in self.runs if run.valid_time})

    @property
    def status(self):
        [status] = feed_statuses(self.config, self.folder)
        return status
