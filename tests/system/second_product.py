"""A program that registers a second market product, and checks that every part serves it.

It runs in a process of its own, because the services read the registry when they are imported.
"""

import sys
from datetime import date
from pathlib import Path

import pandas as pd

from sunvane.core.times import DAY, HOUR, Time, iso
from sunvane.messages import Message
from sunvane.products.base import MarketProduct
from sunvane.products.registry import PRODUCTS


class Peak(Message):
    """Not a forecast, as a position or a settlement is none."""

    site: str
    issue_time: Time
    day: date
    revision: int
    power: float


class PeakProduct(MarketProduct[Peak]):
    name, topic, message_type = "peak", "market.peak", Peak
    summary = "The highest power of each official forecast"
    file_pattern = "{site}_peak_{day}_r{revision}.csv"

    def on_forecast(self, config, forecast, context):
        day = config.markets[context.key].day_at(forecast.issue_time)
        revision = context.get_json(f"peak/{day}", -1) + 1
        context.put_json(f"peak/{day}", revision)
        about = {"site": forecast.site, "issue_time": forecast.issue_time, "day": day}
        context.send(self.topic, Peak(**about, revision=revision, power=max(forecast.mean)))

    def on_message(self, config, message, context):
        if message.override:
            context.alert("peak-overridden", "peak", message.time, message.override.why)

    def to_frame(self, messages):
        return pd.DataFrame([message.model_dump(mode="json") for message in messages])


def check(folder):
    from sunvane.client import Client
    from sunvane.messages.state import State
    from sunvane.streams.catalogue import ALL_TOPICS, retention
    from sunvane.streams.schemas import documents
    from sunvane.streams.sqlite import SqliteLog
    from sunvane_services.maintenance.sites import SiteChange
    from support.fleet import T0, WIND, make_config, reading
    from support.system import System

    tables = {"market": {"utc": {"timezone": "UTC", "folder": str(folder / "out")}}}
    system = System(make_config(**tables), SqliteLog(folder / "log"), folder)
    for day in range(7):
        noon = T0 + day * DAY + 12 * HOUR
        system.post("readings", [reading(noon - HOUR, day + 1), reading(noon, day + 1.5)])

    # Published, beside the day-ahead product
    published = [Peak.model_validate_json(r.value) for r in system.log.read("market.peak")]
    assert [p.power for p in published] == [max(f.mean) for f in system.official()]
    assert len(system.day_ahead()) == 6
    assert "market.peak" in ALL_TOPICS
    assert retention("market.peak", DAY) == 40 * DAY
    assert '"power"' in documents()["schemas/peak.json"]

    # Delivered and archived
    first, last = published[0], published[-1]
    assert pd.read_csv(folder / f"out/hill_peak_{first.day}_r0.csv")["power"][0] == first.power
    archived = list(PeakProduct().from_table(system.host.archive.read("peak", "hill")))
    assert archived == [p for p in published if p.day < last.day]

    # Served, from the view and from the archive
    def served(**query):
        return Peak(**system.http.get("/api/v1/sites/hill/peak", params=query).json())

    view = State("hill", system.log.table("gateway"))
    assert not view.scan(f"peak/{first.day}")
    assert (served(), served(day=str(first.day), revision=0)) == (last, first)
    assert system.http.get("/api/v1/sites/hill/peak?revision=999").status_code == 404
    client = Client()
    client._http = system.http
    client._http.base_url = "http://127.0.0.1/api/v1/"
    assert client.product("hill", "peak")["power"].tolist() == [last.power]
    client._http.base_url = "http://127.0.0.1"
    assert any(event.startswith(b'["peak"') for _, event in view.scan("event/"))
    events = system.http.get("/api/v1/openapi.json").json()["paths"]["/api/v1/events"]["get"]
    assert "'peak'" in str(events["parameters"])

    # It hears desk messages
    change = {"day": "2025-05-08", "who": "a", "why": "ice", "power": [1]}
    change["valid_time"] = [iso(T0 + 7 * DAY + HOUR)]
    system.http.post("/api/v1/sites/hill/overrides", json=change).raise_for_status()
    assert [alert.detail for alert in system.settle().alerts(name="peak-overridden")] == ["ice"]

    # Its archive follows a site that is renamed
    SiteChange(system.host, "hill").rename("dale", make_config({**WIND, "id": "dale"}, **tables))
    renamed = PeakProduct().from_table(system.host.archive.read("peak", "dale"))
    assert list(renamed) == [p.model_copy(update={"site": "dale"}) for p in published]


if __name__ == "__main__":
    PRODUCTS.append(PeakProduct())
    check(Path(sys.argv[1]))
