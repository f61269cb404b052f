"""One day of a trading desk, from the preview to the money, for a day of 25 hours."""

import numpy as np
import pytest

from sunvane.core.times import DAY, HOUR, MINUTE, iso, parse_time
from sunvane.messages import Position
from support.documents import SCHEDULE, Parsed
from support.fleet import SITES, WIND, make_config, reading, run

DELIVERY = "2025-10-26"
GATE, START = parse_time("2025-10-25T10:00Z"), parse_time("2025-10-25T22:00Z")
ENDS = START + 15 * MINUTE * np.arange(1, 101)
OUTAGE = slice(8, 16)  # 02:00 to 03:00, both times


def steady_run(issue, speed):
    fields = run(SITES["wind"], issue)
    steps = len(fields["valid_time"])
    return fields | {"variables": {"u_100m": [speed] * steps, "v_100m": [0] * steps}}


def test_a_desk_day_across_a_clock_change(start, tmp_path):
    market = {"timezone": "Europe/Berlin", "step": "15min", "position_limit": 4, "currency": "EUR"}
    market |= {"folder": str(tmp_path / "out"), "schedule": SCHEDULE}
    tables = {
        "market": {"de": market},
        "training": {"refit": "never"},
        "forecast": {"every": "12h"},
    }
    config = make_config(WIND, models=["physical"], **tables)
    system = start(config)

    def get(route, **query):
        response = system.await_view().http.get(f"/api/v1/sites/hill/{route}", params=query)
        return response.raise_for_status()

    def position():
        return Position(**get("position", day=DELIVERY).json())

    def send(route, body):
        system.await_view().http.post(f"/api/v1/{route}", json=body).raise_for_status()
        system.settle()

    def trades(kind, powers, price, at):
        rows = [{"interval_end": iso(end), "power": p} for end, p in powers]
        about = {"site": "hill", "kind": kind, "id": f"{kind}-{at}", "price": price}
        send("trades", [row | about | {"available_at": iso(at)} for row in rows])

    # The preview is the bid that the gate freezes, and that the grid operator gets.
    send("nwp", steady_run(GATE - HOUR, 10))
    draft = Position(**get("preview").json())
    assert (str(draft.day), len(draft.bid), system.day_ahead()) == (DELIVERY, 100, [])
    system.tell_time(GATE)
    [frozen] = system.day_ahead()
    assert frozen.bid == pytest.approx(draft.bid, rel=0.05)
    written = (tmp_path / f"out/hill_{DELIVERY}_schedule_v1.xml").read_bytes()
    assert written == get("day-ahead", format="xml").content
    assert list(map(float, Parsed(written).quantities)) == frozen.bid == position().sold

    # The auction clears 6 MW. A new run, with less wind, leaves the day short.
    trades("auction", [(end, 6) for end in ENDS.tolist()], 80, GATE + HOUR)
    earlier = position()
    send("nwp", steady_run(GATE + 2 * HOUR, 8))
    calmer = position()
    assert calmer.change == pytest.approx(np.subtract(calmer.expected, earlier.expected))
    assert calmer.position == pytest.approx(np.subtract(calmer.expected, 6))
    assert calmer.trade == pytest.approx(np.round(calmer.position, 1))
    assert -4 < min(calmer.position) <= max(calmer.position) < 0

    # An outage in the repeated hour shows at once, and a trade closes it. Nothing is lost by a restart.
    span = {"start": iso(START + 2 * HOUR), "end": iso(START + 4 * HOUR), "available_capacity": 0}
    send("availability", {"site": "hill", **span, "available_at": iso(GATE + 3 * HOUR)})
    assert position().issue_time == GATE + 3 * HOUR
    assert [row for row, trade in enumerate(position().trade) if trade == -6] == [*range(8, 16)]
    system = start(config).settle()
    trades("intraday", [(end, -6) for end in ENDS[OUTAGE].tolist()], 100, GATE + 4 * HOUR)
    assert position().position[OUTAGE] == [0] * 8
    short = system.alerts(name="position-limit", subject="short")
    assert [(a.state, a.time) for a in short] == [
        ("raised", GATE + 3 * HOUR),
        ("cleared", GATE + 4 * HOUR),
    ]

    # During the day, an override moves the position and no longer the bid.
    system.tell_time(START + 2 * HOUR)
    change = {
        "day": DELIVERY,
        "who": "Desk",
        "why": "Ice",
        "valid_time": [iso(ENDS[-1])],
        "power": [3],
    }
    send("sites/hill/overrides", change)
    assert (position().trade[-1], position().trade[11:14]) == (-3, [None, None, 0])
    assert [day.revision for day in system.day_ahead() if str(day.day) == DELIVERY] == [0]

    # The plant makes 5 MW or 7 MW in turn, and nothing during the outage.
    hours = range(START + HOUR, START + 26 * HOUR, HOUR)
    powers = [0 if hour in (2, 3) else (5, 7)[hour % 2] for hour in range(25)]
    prices = {"market": "de", "price": 80, "price_long": -10, "price_short": 120}
    spans = [(iso(end - HOUR), iso(end)) for end in hours]
    send(
        "prices",
        [prices | {"interval_start": a, "interval_end": b, "available_at": b} for a, b in spans],
    )
    send("readings", list(map(reading, hours, powers)))
    system.tell_time(START + DAY + 3 * HOUR)
    [money] = [day for day in get("money").json()["items"] if day["period"] == DELIVERY]
    revenue = 25 * 6 * 80 - 2 * 6 * 100 + powers.count(7) * -10 - powers.count(5) * 120
    assert (money["settled"], money["unsettled"], money["revenue"]) == (100, 0, revenue)
    assert money["gap_to_perfect"] == 80 * sum(powers) - revenue
    assert not system.rejected()
    metrics = "\n".join(system.metrics())
    assert 'sunvane_open_position_megawatts{side="short",site="hill"}' in metrics
