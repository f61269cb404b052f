import time

import pandas as pd
import pytest
from playwright.sync_api import expect

from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.accessibility import assert_accessible
from support.browser import (
    PHONE,
    assert_fits,
    loaded,
    number,
    read_out,
    sign_in,
    table,
    tiles,
    visit,
)
from support.documents import SCHEDULE
from support.fleet import make_config, run
from support.served import FIELD, NOW, ZONE, feed, served, small_fleet

pytestmark = pytest.mark.slow
MARKET = {"timezone": ZONE, "sites": ["both"], "step": "15min", "currency": "EUR"}
LONG_DAY, START = "2025-10-26", parse_time("2025-10-25T22:00Z")
WRITER, READER = "w" * 16, "r" * 16


def prepare(system):
    """Two gates have passed, so that today has money and tomorrow a bid."""
    feed(system, hours=30)
    ends = range(NOW - 12 * HOUR, START + 26 * HOUR, HOUR)
    rows = [
        {"market": "de", "interval_end": iso(end), "price": end // HOUR % 7 * 20 - 15.25}
        for end in ends
    ]
    for row, end in zip(rows, ends, strict=True):
        row["interval_start"], row["available_at"] = iso(end - HOUR), iso(min(end, NOW))
        row |= {"price_long": -20, "price_short": 150} if end <= NOW else {}
    system.post("prices", rows).raise_for_status()
    outage = {"start": iso(START + 2 * HOUR), "end": iso(START + 3 * HOUR), "available_capacity": 0}
    system.post("availability", {"site": "hill", **outage, "available_at": iso(NOW)})


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    tokens = []
    for name, value in (("writer", WRITER), ("reader", READER)):
        (folder / name).write_text(value)
        tokens.append({"name": name, "file": str(folder / name), "write": name == "writer"})
    market = MARKET | {"schedule": SCHEDULE, "folder": str(folder / "out")}
    config = small_fleet(
        market={"de": market}, token=tokens, forecast={"every": "6h"}, training={"refit": "never"}
    )
    with served(config, folder, prepare=prepare, token=WRITER) as server:
        yield server


def shown_as(value, tolerance=0.0051):
    return None if value is None else pytest.approx(value, abs=tolerance)


def test_the_desk_shows_the_apis_numbers_on_a_day_of_25_hours(page, desk):
    sign_in(visit(page, desk, "#/desk"), READER)
    page.wait_for_selector("#money-table")
    assert page.url.endswith("#/desk/both")
    today, tomorrow = (desk.get("sites/both/position", day=day) for day in ("2025-10-25", LONG_DAY))
    prices = desk.get("sites/both/prices", day=LONG_DAY)["price"]
    rows = table(page, "#position-table")
    assert len(rows) == 96 + 100
    assert [rows[96 + row]["Interval"] for row in (8, 11, 12)] == [
        "26 Oct, 02:00–02:15 CEST",
        "26 Oct, 02:45 CEST – 02:00 CET",
        "26 Oct, 02:00–02:15 CET",
    ]
    for name in ("Bid", "Sold", "Forecast", "Expected", "Position", "Change"):
        values = today[name.lower()] + tomorrow[name.lower()]
        tolerance = 1e-12 if name in ("Bid", "Sold") else 0.0051
        assert [number(row[name]) for row in rows] == [shown_as(v, tolerance) for v in values], name
    assert [number(row["Day-ahead price"]) for row in rows[96:]] == prices
    assert rows[96 + 8]["To close it"] == f"Buy {-tomorrow['trade'][8]:g}"
    assert rows[0]["To close it"] == "Closed"

    read = read_out(page, "#position-chart", parse_time(tomorrow["valid_time"][8]))
    assert [number(read[name]) for name in ("Sold", "Position")] == [
        shown_as(tomorrow[name][8]) for name in ("sold", "position")
    ]
    shown, days = tiles(page), desk.get("sites/both/open-position")["items"]
    steps = [step for day in days for step in zip(day["position"], day["closes_at"], strict=True)]
    assert shown["Gate for Mon 27 Oct"] == ("24 h", "closes 26 Oct, 12:00 CET")
    assert number(shown["Bid for Sun 26 Oct"][0]) == pytest.approx(
        sum(tomorrow["bid"]) / 4, rel=0.01
    )
    open_energy = sum(power for power, closes in steps if closes) / 4
    assert number(shown["Open position"][0]) == pytest.approx(open_energy, rel=0.01)

    money, row = desk.get("sites/both/money")["items"][-1], table(page, "#money-table")[0]
    assert [number(row[name]) for name in ("Revenue", "Imbalance cost")] == [
        round(money[name]) for name in ("revenue", "imbalance_cost")
    ]
    expect(page.locator("#deliveries")).to_contain_text(
        f"Delivered both_{LONG_DAY}_schedule_v1.xml"
    )
    assert not page.get_by_role("button", name="Override…").count()
    assert_accessible(page)
    page.set_viewport_size(PHONE)
    assert_fits(page)


def test_an_override_is_made_looked_back_at_downloaded_and_withdrawn(page, desk):
    sign_in(visit(page, desk, "#/desk/both"), WRITER)
    before = desk.get("sites/both/position", day=LONG_DAY)
    page.get_by_role("button", name="Override…").click()
    page.get_by_label("First step").select_option(label="02:00–02:15 CET")
    page.get_by_label("Last step").select_option(label="02:15–02:30 CET")
    page.get_by_label("Power for all these steps").fill("99")
    page.get_by_label("Why").fill("<b>Icing</b>")
    assert number(table(page, "#override-steps")[0]["Now (MW)"]) == shown_as(before["expected"][12])
    assert_accessible(page)
    page.keyboard.press("Enter")
    expect(page.locator("dialog [role=alert]")).to_contain_text("Power must be from 0 to 20 MW")
    page.get_by_label("Power for all these steps").fill("1.23456")
    page.get_by_label("New power, 02:15–02:30 CET").fill("2")
    page.keyboard.press("Enter")
    expect(page.locator("#bid")).to_contain_text("Revision 1", timeout=30_000)
    expect(page.locator("#override-table")).to_contain_text("<b>Icing</b>", timeout=30_000)
    assert f"{before['expected'][12]:.2f} → 1.23456" in page.inner_text("#override-table")
    assert [row["Bid (MW)"] for row in table(page, "#bid-table")[12:14]] == ["1.23456", "2"]
    assert table(page, "#position-table")[96 + 13]["Expected"] == "2.00"

    # The earlier revision lives in the address, and is what a download holds.
    page.get_by_label("Bid revision").select_option("0")
    loaded(page).get_by_label("Position revision").select_option(str(before["revision"]))
    page.reload()
    page.wait_for_selector("#bid-table")
    assert number(table(page, "#position-table")[13]["Expected"]) == shown_as(
        before["expected"][13]
    )
    with page.expect_download() as saved:
        page.get_by_label("Download the bid as CSV").click()
    assert f"{LONG_DAY}_r0" in saved.value.suggested_filename
    bids = [number(row["Bid (MW)"]) for row in table(page, "#bid-table")]
    assert pd.read_csv(saved.value.path())["bid"].tolist() == bids == before["bid"]
    page.go_back(), page.go_back()
    expect(page.locator("#bid")).to_contain_text("Revision 1")

    page.get_by_role("button", name="Withdraw…").click()
    page.get_by_role("button", name="Withdraw", exact=True).click()
    expect(page.locator("#withdrawn")).to_contain_text("writer withdrew one", timeout=30_000)
    assert desk.get("sites/both/position", day=LONG_DAY)["expected"] == before["expected"]

    page.get_by_role("button", name="Override…").click()
    page.get_by_label("Of", exact=True).select_option("hill")
    loaded(page).get_by_label("Power for all these steps").fill("0")
    page.get_by_label("Why").fill("Repairs")
    old = number(table(page, "#override-steps")[0]["Now (MW)"])
    assert old == shown_as(desk.get("sites/hill/forecast")["delivered_mean"][11])
    page.keyboard.press("Enter")
    expect(page.locator("#override-table")).to_contain_text("hill", timeout=30_000)
    [change] = desk.get("sites/hill/overrides")["items"]
    after = desk.get("sites/both/position", day=LONG_DAY)["expected"][0]
    assert after == pytest.approx(before["expected"][0] - change["before"][0], abs=0.05)


def test_on_the_wall_clock_the_gate_counts_down_and_the_bid_is_a_preview(page, tmp_path):
    now = int(time.time())
    offset = 6 - now % DAY // HOUR  # a zone in which it is morning
    zone, gate = f"UTC{offset:+03d}:00", now - now % 60 + 1800
    market = {"timezone": zone, "gate": iso(gate + offset * HOUR)[11:16]}
    config = make_config(FIELD, models=["physical"], market={"de": market})
    with served(config, tmp_path, "wall") as server:
        server.post("nwp", run(config.site[0], now - now % HOUR))
        timer = visit(page, server, "#/desk/field").get_by_role("timer")
        minutes, _, seconds, _ = (first := timer.inner_text()).split()
        assert 60 * int(minutes) + int(seconds) == pytest.approx(gate - time.time(), abs=10)
        expect(timer).not_to_have_text(first)
        draft = server.get("sites/field/preview")
        rows = table(page, "#position-table")[96:]
        assert [number(row["Bid"]) for row in rows] == draft["bid"]
        assert {(row["Position"], row["To close it"]) for row in rows} == {("–", "Before the gate")}
