"""Sends a simulated fleet's history, and then its readings, weather, prices and trades hour by hour."""

import time
from pathlib import Path

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Ints
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.pulses import pulses
from sunvane.ingest.validation import Validator
from sunvane.messages import RawAvailability
from sunvane.messages.deliveries import Sample
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane_services.demo.simulation import SOLAR_PLACE, WIND_PLACE, Plant
from sunvane_services.demo.trading import Trader, prices
from sunvane_services.gateway import ViewBuilder
from sunvane_services.gateway.past import Past
from sunvane_services.hosting.host import Host

_RUN_EVERY = 6 * HOUR
_HISTORY = 75 * DAY
_HEAD_START = 2 * DAY  # sent at once, so that there are scores to show
_FAULT_LASTS, _FAULT_EVERY = 5 * DAY, 90 * DAY
_SHARE_IN_FAULT = 0.4
# An outage is announced on every third evening, after the gate, and lasts for part of the next day.
_OUTAGE_EVERY, _ANNOUNCED_AT, _OUTAGE_NOTICE, _OUTAGE_LASTS = (
    3 * DAY,
    20 * HOUR,
    17 * HOUR,
    6 * HOUR,
)
_SHARE_IN_OUTAGE = 0.2


def demo_config(folder: Path) -> Config:
    """The market's files go to `folder`."""
    wind = {"kind": "wind", **WIND_PLACE}
    solar = {"kind": "solar", "azimuth": 180, **SOLAR_PLACE}
    sites = [
        {"id": "north-ridge", "capacity": 120, "neighbours": ["outer-bank"], **wind},
        {"id": "outer-bank", "capacity": 300, "neighbours": ["north-ridge"], **wind},
        {"id": "long-meadow", "capacity": 80, "tilt": 30, **solar},
        {"id": "old-airfield", "capacity": 45, "tilt": 20, **solar},
    ]
    models = ["persistence", "new-reference", "peen", "anen", "physical", "blend"]
    # The EIC codes are made up.
    codes = {
        "sender": "11XEXAMPLE-WIND7",
        "receiver": "10XEXAMPLE-TSO-M",
        "domain": "10YEXAMPLE-AREA4",
    }
    market = {
        "timezone": SOLAR_PLACE["timezone"],
        "sites": ["whole-fleet"],
        "step": "15min",
        "currency": "USD",
        "position_limit": 120,
        "folder": str(folder),
        "schedule": {**codes, "digits": 3},
        "template": {"columns": ["start", "end", "bid"]},
    }
    return Config.model_validate(
        {
            "simulated": True,
            "nwp": {"simulated": {"delay": "4h", "every": "6h"}},
            "forecast": {"models": models},
            "model": {"blend": {"effort": 0.5}},
            "training": {"refit": "monthly"},
            "portfolio": [{"id": "whole-fleet", "sites": [site["id"] for site in sites]}],
            "market": {"day-ahead": market},
            "site": sites,
        }
    )


class Feed:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._plants = [Plant(site) for site in config.site]
        self._faulty_site = next((s.id for s in reversed(config.site) if s.kind == "solar"), None)
        wind = [site for site in config.site if site.kind == "wind" and config.markets]
        self._outage_site = max(wind, key=lambda site: site.capacity, default=None)
        self.fault_start: int | None = None

    def _power(self, plant: Plant, ends: Ints) -> list[float]:
        """From `fault_start` on, one solar plant now and then loses most of its inverters."""
        power = plant.power(ends)
        if plant.site.id == self._faulty_site and (start := self.fault_start):
            in_fault = (ends > start) & ((ends - start) % _FAULT_EVERY < _FAULT_LASTS)
            power[in_fault] *= _SHARE_IN_FAULT
        if plant.site is self._outage_site:
            since = (ends - 1 - _ANNOUNCED_AT - _OUTAGE_NOTICE) % _OUTAGE_EVERY
            power[since < _OUTAGE_LASTS] *= _SHARE_IN_OUTAGE
        return list(power.round(3).tolist())

    def between(self, after: int, until: int, load: str | None = None) -> list[Outgoing]:
        """The readings, weather runs, outages and prices that become available in (after, until]."""
        validator = Validator(self._config)
        ends = np.arange(after - after % HOUR + HOUR, until + 1, HOUR)
        for plant in self._plants:
            powers = self._power(plant, ends) if len(ends) else []
            validator.samples[plant.site.id] = [
                Sample(end, power, 0, end, {})
                for end, power in zip(ends.tolist(), powers, strict=True)
            ]
            for source in self._config.sources_of(plant.site):
                delay = self._config.nwp[source].delay
                arrivals = ends[(ends - delay) % _RUN_EVERY == 0].tolist()
                validator.runs += [plant.run(source, at - delay, at) for at in arrivals]
        if site := self._outage_site:
            validator.limits += [
                RawAvailability(
                    site=site.id,
                    start=at + _OUTAGE_NOTICE,
                    end=at + _OUTAGE_NOTICE + _OUTAGE_LASTS,
                    available_capacity=_SHARE_IN_OUTAGE * site.capacity,
                    available_at=at,
                )
                for at in ends[ends % _OUTAGE_EVERY == _ANNOUNCED_AT].tolist()
            ]
        validator.prices += prices(self._config, self._plants, after, until)
        return outgoing(self._config, validator, until, load)

    def play(self, host: Host, pace: float = 1) -> None:
        """Send an hour of data every `pace` seconds. After a restart, continue from the last forecast."""
        rows, stop = host.log.table(ViewBuilder.group), host.stopping
        while not host.log.ready and not stop.wait(0.1):
            pass

        def last_issue_time() -> int:
            views = (State(site, rows) for site in self._config.sites)
            return int(min(view.get_json("latest", {}).get("official", 0) for view in views))

        now, span = last_issue_time() // HOUR * HOUR, HOUR
        if not now:
            now, span = int(time.time()) // DAY * DAY, _HEAD_START
            host.publish_with_retry(self.between(now - _HISTORY, now, load="demo"))
        self.fault_start = now + DAY
        config = self._config
        traders = [
            Trader(config, Past(config.subjects[n], rows, host.archive)) for n in config.markets
        ]
        while not stop.is_set():
            began = time.monotonic()
            messages = [message for trader in traders for message in trader.act()]
            messages += [*self.between(now, now + span), *pulses(config, now + span)]
            host.publish_with_retry(messages)
            now, span = now + span, HOUR
            stop.wait(began + pace - time.monotonic())
            overdue = now - self._config.forecast.every - HOUR
            while last_issue_time() < overdue and not stop.wait(0.1):
                pass  # the services are behind
