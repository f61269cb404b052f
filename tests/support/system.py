"""Every service in the test's own thread, stepped until nothing is left to do."""

import json
import time
from functools import cached_property

from fastapi.testclient import TestClient

from sunvane.ingest.pulses import pulses
from sunvane.messages import INPUT, Alert, DayAhead, Forecast, Rejected, Scores, topics
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import END
from sunvane_services.hosting.host import Host
from sunvane_services.hosting.server import build_app
from sunvane_services.training.fitting import train
from support.commands import eventually


class Topics:
    """What a log holds, parsed."""

    def __init__(self, log):
        self.log = log

    def _parsed(self, topic, kind, /, **match):
        found = [kind.model_validate_json(record.value) for record in self.log.read(topic)]
        return [m for m in found if all(getattr(m, name) == v for name, v in match.items())]

    def forecasts(self, **match):
        return self._parsed(topics.MODEL_FORECASTS, Forecast, **match)

    def official(self, **match):
        return self._parsed(topics.OFFICIAL, Forecast, **match)

    def day_ahead(self, **match):
        return self._parsed(topics.DAY_AHEAD, DayAhead, **match)

    def alerts(self, **match):
        return self._parsed(topics.ALERTS, Alert, **match)

    def rejected(self, **match):
        return self._parsed(topics.REJECTED, Rejected, **match)

    def inputs(self, kind):
        found = [INPUT.validate_json(record.value) for record in self.log.read(topics.INPUTS)]
        return [message for message in found if message.type == kind]

    def scores(self, site="hill"):
        found = self._parsed(topics.SCORES, Scores, site=site)
        return found[-1] if found else None

    def score(self, model, site="hill", window="30d", lead="all"):
        scores, wanted = self.scores(site), (model, window, lead)
        rows = scores.rows if scores else []
        return next((row for row in rows if (row.model, row.window, row.lead) == wanted), None)

    def outcome(self):
        """All that users rely on, in an order that does not depend on timing."""
        published = {
            topic: sorted(record.value for record in self.log.read(topic))
            for topic in (topics.MODEL_FORECASTS, topics.OFFICIAL, topics.DAY_AHEAD)
        }
        return {**published, "scores": {s.site: s for s in self._parsed(topics.SCORES, Scores)}}


class System(Topics):
    def __init__(self, config, log, folder, clock="data", **more):
        super().__init__(log)
        self.config, self.folder = config, folder
        self.host = Host(config, log, folder, clock, **{"train": train, **more})

    @cached_property
    def http(self):
        return TestClient(build_app(self.host), base_url="http://127.0.0.1")

    def _quiet(self):
        worked = [runner.step() for runner in self.host.runners]
        return not (any(worked) or self.host.troubles() or self.host.lag())

    def settle(self):
        deadline = time.monotonic() + 180
        while not self._quiet():
            assert time.monotonic() < deadline, (self.host.troubles(), self.host.lag())
        return self

    def await_view(self):
        """Wait until the API's copy of the view, which follows by itself, has the last commit."""
        [member] = [r.member for r in self.host.runners if r.service.group == "gateway"]
        for site in ("", *self.config.subjects):
            rows = member.rows.scan(site, "", END)
            eventually(lambda s=site, r=rows: self.log.table("gateway").scan(s, "", END) == r)
        return self

    def post(self, stream, rows):
        response = self.http.post(f"/api/v1/{stream}", content=json.dumps(rows))
        self.settle()
        return response

    def produce(self, topic, value, key=None):
        value = value if isinstance(value, bytes) else json.dumps(value).encode()
        self.log.publish([Outgoing(topic, key, value)])
        return self.settle()

    def tell_time(self, now):
        self.log.publish(pulses(self.config, now))
        return self.settle()

    def load(self):
        self.host.load_history()
        return self.settle()

    def metrics(self):
        return [line for line in self.http.get("/metrics").text.splitlines() if line[0] != "#"]
