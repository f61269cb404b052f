"""Prices, trades and outage messages, by every way in."""

import json
import threading
from datetime import date

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from sunvane.client import Client
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import topics
from sunvane.messages.internal import DeskMessage
from sunvane.messages.state import State
from sunvane.products.trade_book import TradeBook
from sunvane.storage.folder import Folder
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.cli import app
from sunvane_services.connectors import Outlet, connectors
from sunvane_services.connectors.desk_files import RowHistory
from sunvane_services.connectors.folders import Watcher
from sunvane_services.maintenance.state_rows import renamed_row, renamed_value
from support.fleet import T0, WIND, make_config, reading
from support.market_input import remit
from support.trading import price

HILL = {**WIND, "aliases": ["WP-1"], "generating_units": {"A": 6, "B": 4}}
TRADE = {"id": "a", "interval_end": iso(T0 + HOUR), "power": 2}
PRICE = {"interval_end": iso(T0 + HOUR), "price": -3}


def config_with(tables=None, **market):
    market = {"de": {"timezone": "UTC", **market}}
    return make_config(HILL, {**WIND, "id": "dale"}, market=market, **tables or {})


def at_desk(log, what, site="hill"):
    records = (record for record in log.read(topics.DESK) if record.key == site)
    return [i for r in records for i in getattr(DeskMessage.model_validate_json(r.value), what)]


def sold(system, site="hill"):
    [member] = [r.member for r in system.settle().host.runners if r.service.group == "desk"]
    day = TradeBook(system.config, State(site, member.rows)).sold(date(2025, 5, 1))
    return day.total[:2].tolist()


def outcome(system, response):
    receipt = system.settle().await_view().http.get(response.headers["Location"]).json()
    return receipt["accepted"], receipt["rejected"], receipt["pending"]


def test_trades_and_prices_come_by_http_and_by_topic(start):
    system = start(config_with())
    assert outcome(system, system.post("trades?site=WP-1", [TRADE])) == (1, 0, False)
    changed = [TRADE | {"power": 3}, TRADE | {"id": "b", "power": -0.5}, TRADE | {"power": "x"}]
    assert outcome(system, system.post("trades?site=hill", changed)) == (1, 2, False)
    system.produce(topics.RAW_TRADES, TRADE | {"power": 4, "revision": 1}, key="WP-1")
    assert sold(system) == [3.5, 0]

    assert outcome(system, system.post("prices", [PRICE])) == (1, 0, False)
    system.produce(topics.RAW_PRICES, PRICE | {"price": 7, "revision": 1})
    system.produce(topics.RAW_PRICES, b"no prices")
    for site in ("hill", "dale"):
        prices = at_desk(system.log, "prices", site)
        assert [(p.price, p.interval_start, p.available_at) for p in prices] == [
            (price, T0, T0 + HOUR + DAY) for price in (-3, 7)
        ]
    assert len(system.rejected()) == 3


def test_a_token_for_some_sites_sends_only_their_trades(undisturbed, monkeypatch):
    monkeypatch.setenv("HILL_TOKEN", secret := "s" * 40)
    token = {"name": "t", "env": "HILL_TOKEN", "write": True, "sites": ["hill"]}
    system = undisturbed(config_with({"token": [token]}))
    system.http.headers["Authorization"] = f"Bearer {secret}"
    for path, rows, status in (
        ("prices", [PRICE], 403),
        ("trades?site=dale", [TRADE], 403),
        ("trades", [TRADE | {"site": "hill"}, TRADE | {"site": "dale"}], 403),
        ("trades", [TRADE | {"site": "dale", "power": 999}], 403),
        ("trades", [TRADE | {"site": "WP-1"}], 202),
    ):
        assert system.post(path, rows).status_code == status
    assert [len(at_desk(system.log, "trades", site)) for site in ("hill", "dale")] == [1, 0]


def test_price_history_is_sent_once_and_a_bad_file_stops_nothing(undisturbed, tmp_path):
    system = undisturbed(config_with(prices=str(tmp_path / "*.csv"))).load()
    (tmp_path / "a.csv").write_text(f"interval_end,price\n{iso(T0)},ten\n")
    assert "a.csv: line 2" in system.load().alerts(name="bad-config")[-1].detail
    (tmp_path / "a.csv").write_text(f"interval_end,price\n{iso(T0)},10\n")
    assert system.load().load().alerts(name="bad-config")[-1].state == "cleared"
    assert [(p.price, p.available_at) for p in at_desk(system.log, "prices")] == [(10, T0 + DAY)]


@pytest.fixture
def watch(undisturbed, tmp_path):
    """Returns the system, and a function that saves a watched file and has it read."""

    def begin(stream):
        system = undisturbed(config_with(sites=["hill"], **{f"watch_{stream}": str(tmp_path)}))
        folder, clock = system.host.archive.folder, iter(range(0, 10_000, 10))
        outlet = Outlet(
            system.config, "data", folder, system.log.publish, threading.Event(), lambda: True
        )
        assert list(connectors(outlet)) == [f"{stream[:-1]} files"]
        watchers = [Watcher(outlet, stream)]

        def save(*lines, restart=False):
            (tmp_path / "in.csv").write_text("\n".join([*lines, ""]))
            if restart:
                watchers.append(Watcher(outlet, stream))
            for _ in range(2):
                watchers[-1].look(next(clock))

        return system, save

    return begin


def test_a_watched_row_corrects_a_trade_only_when_it_changes(watch):
    system, save = watch("trades")
    header, first, second = "id,interval_end,power,status", iso(T0 + HOUR), iso(T0 + 2 * HOUR)
    save(header, f"a,{first},1,")
    save(header, f"a,{first},1.5,", f"b,{second},2,")
    assert sold(system) == [1.5, 2]
    system.post("trades?revision=1", [{"id": "b", "interval_end": second, "power": 3}])
    save(header, f"a,{first},1.5,cancelled", f"b,{second},2,", restart=True)
    assert (sold(system), system.rejected()) == ([0, 3], [])


def test_a_growing_price_file_sends_only_what_is_new(watch):
    system, save = watch("prices")
    header, first, second = "interval_end,price,price_imbalance", iso(T0), iso(T0 + HOUR)
    save(header, f"{first},50,")
    save(header, f"{first},50,", f"{second},60,")
    save(header, f"{first},50,45", f"{second},61,")
    assert [(p.price, p.price_imbalance, p.revision) for p in at_desk(system.log, "prices")] == [
        (50, None, 0),
        (60, None, 0),
        (50, 45, 0),
        (61, None, 1),
    ]


def test_ingest_sends_prices_and_trades(tmp_path):
    (config := tmp_path / "sunvane.toml").write_text(
        '[[site]]\nid = "hill"\nkind = "wind"\ncapacity = 10\n[market.de]\ntimezone = "UTC"\n'
    )
    (tmp_path / "p.json").write_text(json.dumps([PRICE]))
    (tmp_path / "t.json").write_text(json.dumps([TRADE | {"side": "sell"}]))
    log = SqliteLog(tmp_path / "log.sqlite")
    words = ["ingest", str(config), str(tmp_path / "*.json"), "--data", str(tmp_path)]
    said = CliRunner().invoke(app, words).stderr
    assert "Sent 1 rows of prices" in said
    assert "62 days ago" in said
    assert [price.available_at for price in at_desk(log, "prices")] == [T0 + HOUR + DAY]
    log.close()


def test_the_units_messages_arrive_one_by_one_and_cap_the_forecast(undisturbed):
    system = undisturbed(config_with())
    system.post("readings", [reading(T0 + n * HOUR, 8 + n % 2) for n in range(-5, 1)])
    system.tell_time(T0)

    def delivered(message):
        assert outcome(system, system.post("availability", [message])) == (1, 0, False)
        forecast = system.official(site="hill")[-1]
        assert forecast.mean[:4] == [8] * 4
        return forecast.delivered_mean[:4]

    assert delivered(remit("a", "A", T0, T0 + 2 * HOUR, 1, T0 + 1)) == [5, 5, 8, 8]
    assert delivered(remit("b", "B", T0 + HOUR, T0 + 3 * HOUR, 0, T0 + 2)) == [5, 1, 6, 8]
    moved = remit("a", "A", T0 + 2 * HOUR, T0 + 4 * HOUR, 1, T0 + 3, revisionNumber=2)
    assert delivered(moved) == [8, 6, 1, 5]
    dismissed = moved | {"publishTime": iso(T0 + 4), "eventStatus": "Dismissed"}
    assert delivered(dismissed) == [8, 6, 6, 8]
    entries = system.await_view().http.get("/api/v1/sites/hill/availability").json()["items"]
    assert [(entry["start"], entry["set_point"]) for entry in entries] == [(iso(T0 + HOUR), 6)]


def test_a_renamed_site_keeps_its_outage_messages_and_trades(undisturbed):
    system = undisturbed(config_with())
    system.post("availability", [remit("a", "A", T0, T0 + HOUR, 1)])
    system.post("trades?site=hill", [TRADE])
    members = {runner.service.group: runner.member for runner in system.host.runners}
    rows = dict(members["ingestion"].rows.scan("hill", "outage", "outagf"))
    rows |= members["desk"].rows.scan("hill", "sold/", "sold0")
    assert len(rows) == 3
    for name, value in rows.items():
        assert "hill" not in renamed_row(name, "hill", "peak")
        assert b"hill" not in renamed_value(value[1:], "hill", "peak")


def test_the_client_sends_frames_of_prices_and_trades(undisturbed):
    system = undisturbed(config_with())
    client = Client()
    client._http = TestClient(system.http.app, base_url="http://127.0.0.1/api/v1/")
    end = pd.Timestamp(T0 + HOUR, unit="s", tz="Europe/Berlin")
    trades = pd.DataFrame({"site": "hill", "id": [1, 2], "interval_end": end, "power": [3, -1]})
    assert client.send("trades", trades).accepted == 2
    assert client.send("prices", pd.DataFrame({"interval_end": [end], "price": 0.0})).accepted == 1
    assert (sold(system), at_desk(system.log, "prices")[0].price) == ([2, 0], 0)


def test_a_file_that_is_overwritten_for_years_is_remembered_for_400_days(tmp_path):
    for day in range(0, 1000, 100):
        history = RowHistory(Folder(str(tmp_path)), "prices", "de")
        history.revised("latest.csv", [price(T0 + day * DAY, T0, price=1)], [])
        history.save(kept=["latest.csv"])
    [file] = tmp_path.glob("watched-prices/*/*")
    assert len(json.loads(file.read_text())) == 5
