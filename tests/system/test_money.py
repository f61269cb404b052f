import io

import pandas as pd

from sunvane.core.times import HOUR, iso, parse_time
from sunvane.messages import RawPrice, topics
from sunvane.messages.internal import DeskMessage
from support.fleet import hours, make_config, reading

EVE = parse_time("2025-10-25T00:00Z")  # the next day has 25 hours in Berlin
GATE, START = EVE + 10 * HOUR, EVE + 22 * HOUR
END = START + 25 * HOUR
MARKET = {"timezone": "Europe/Berlin", "settlement": "single", "currency": "EUR"}


def send_prices(system, time, ends, site="hill", **values):
    head = {"market": "de", "available_at": time}
    prices = [RawPrice(interval_start=e - HOUR, interval_end=e, **head, **values) for e in ends]
    system.produce(topics.DESK, DeskMessage(time=time, prices=prices).encode(), site)


def get(system, route, site="hill", **query):
    return system.await_view().http.get(f"/api/v1/sites/{site}/{route}", params=query)


def test_a_day_is_settled_corrected_and_shown(start):
    system = start(make_config(market={"de": MARKET}, verification={"vendors": ["acme"]}))
    ends = hours(START, END).tolist()
    system.post("readings", [reading(GATE - HOUR, 2)])
    told = {"site": "hill", "vendor": "acme", "issue_time": iso(GATE - HOUR)}
    sent = system.post(
        "forecasts", {**told, "valid_time": [*map(iso, ends[:10])], "mean": [1] * 10}
    )
    assert sent.status_code < 300, sent.text
    system.post("readings", [reading(GATE, 5)])
    send_prices(system, GATE, ends, price=50)
    prices = get(system, "prices", day="2025-10-26").json()
    assert (prices["price"], prices["price_long"]) == ([50] * 25, [None] * 25)

    system.post("readings", [reading(end, 4 + row % 2 * 2) for row, end in enumerate(ends)])
    [day] = get(system, "money").json()["items"]
    assert (day["steps"], day["no_price"], day["revenue"]) == (25, 25, None)

    send_prices(system, END, ends[:-1], price_imbalance=-10)
    system.post("readings", [reading(ends[0], 2, revision=1)])
    money = get(system, "money", by="month").json()
    [month] = money["items"]
    assert (money["currency"], month["period"], month["unsettled"]) == ("EUR", "2025-10", 1)
    assert (month["revenue"], month["imbalance_cost"]) == (24 * 250 + 20, -120)
    assert month["vendors"] == {"acme": {"steps": 10, "revenue": 120, "gain": 2400}}
    steps = pd.read_csv(io.StringIO(get(system, "settlement", day="2025-10-26", format="csv").text))
    assert (steps["revenue"][0], steps["status"].iloc[-1]) == (280, "no-price")
    table = pd.read_csv(io.StringIO(get(system, "money", format="csv", to="2025-10-27").text))
    assert table[["period", "gain_over_acme"]].to_numpy().tolist() == [["2025-10-26", 2400]]
    assert get(system, "money", **{"from": "2025-10-27"}).json()["total"]["revenue"] is None
    assert 'sunvane_revenue{currency="EUR",site="hill",window="day"} 6020.0' in system.metrics()
    assert not system.rejected()
