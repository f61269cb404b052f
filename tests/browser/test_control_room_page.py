"""The control room, a site's status page and the Data page, beside what the API says."""

import re
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.gateway import snapshot
from support.accessibility import assert_accessible
from support.browser import PHONE, assert_fits, loaded, number, sign_in, table, tiles, visit
from support.fleet import make_config, reading
from support.prepared import prepared_config, write_rows
from support.served import FIELD, HILL, NOW, ZONE, Server, feed, served, small_fleet
from support.system import System

pytestmark = pytest.mark.slow
expect.set_options(timeout=45_000)
MARKUP = "<img src=x onerror=alert(1)>"


def local(time_):
    moment = datetime.fromtimestamp(parse_time(time_), ZoneInfo(ZONE))
    return f"{moment.day} {moment:%b, %H:%M %Z}"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def names(page, selector="#sites"):
    return loaded(page).locator(f"{selector} tbody th > a").all_inner_texts()


def assert_usable(page):
    """On a desk in the light, and on a phone in the dark."""
    assert_accessible(page)
    size = page.viewport_size
    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    assert_fits(page)
    assert_accessible(page)
    page.set_viewport_size(size)
    page.emulate_media(color_scheme="light")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """2,000 sites on the wall clock, all shown from one snapshot."""
    folder, config = tmp_path_factory.mktemp("large"), prepared_config(2000)
    system = System(config, SqliteLog(folder / "log.sqlite"), folder, "wall", services=("gateway",))
    write_rows(system.log, config, int(time.time()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(snapshot, "_SECONDS_PER_SITE", 1)
        patch.setattr(snapshot, "_MAX_AGE", 3600)
        yield (server := Server(system, None))
    server.http.close()
    server.stop()
    system.host.stop()


def test_search_filters_order_and_pages_live_in_the_address(page, large):
    visit(page, large)
    totals, shown = large.get("fleet")["totals"], tiles(page)
    assert {state: number(shown[state.title()][0]) for state in totals["states"]} == totals[
        "states"
    ]
    for label, total in (("Available now", "available_mw"), ("Next local day", "next_day_mwh")):
        assert number(shown[label][0]) == pytest.approx(totals[total] / 1000, rel=0.005)
        assert " GW" in shown[label][0]

    page.get_by_label("Find a site").fill("gfs stale")
    page.click(".tile[data-state=check]")
    button(page, "Capacity: sort").click()
    query = {"search": "gfs stale", "state": "check", "sort": "-capacity", "limit": 50}
    first, second = (large.get("fleet", **query, after=after)["items"] for after in (0, 50))
    expect(page.locator("#sites tbody th > a")).to_have_text([site["name"] for site in first])
    button(page, "Next sites").press("Enter")
    assert names(page) == [site["name"] for site in second]
    page.reload()
    for row, site in zip(table(loaded(page), "#sites"), second, strict=True):
        assert (number(row["Capacity"]), number(row["Next day"])) == (
            site["capacity"],
            site["next_day_energy"],
        )
        assert number(row["CRPS, 7 days"]) == (
            site["ncrps"] and pytest.approx(100 * site["ncrps"], abs=0.051)
        )
        assert "Weather feed gfs is stale" in row["Why"]
    page.go_back()
    assert names(page) == [site["name"] for site in first]

    page.locator("#sites").evaluate("(frame) => { frame.scrollTop = 900; }")
    frame, heading = (
        page.locator(s).bounding_box() for s in ("#sites", "#sites thead th >> nth=3")
    )
    assert heading["y"] == pytest.approx(frame["y"], abs=1)
    assert names(visit(page, large, "#/?portfolio=p3&kind=portfolio&after=500")) == ["Portfolio 3"]


def test_the_map_accounts_for_every_site_and_works_by_keyboard(page, large):
    hosts = set()
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
    places = large.get("fleet/places")
    visit(page, large).wait_for_selector("#map .land")
    labels = page.locator(".mark").evaluate_all("(marks) => marks.map((mark) => mark.ariaLabel)")
    for state in ("urgent", "check", "limited", "well"):
        in_groups = re.findall(rf"([\d,]+) {state}", " ".join(labels))
        alone = sum(label.endswith(f": {state.title()}") for label in labels)
        assert sum(map(number, in_groups)) + alone == places["state"].count(state)

    # The worst mark comes first, so this leads to an urgent site.
    page.focus("#map")
    for _ in range(10):
        if page.url.count("#/status/"):
            break
        page.keyboard.press("ArrowRight")
        expect(page.locator(".map-caption")).to_contain_text(re.compile("urgent", re.I))
        page.keyboard.press("Enter")
        loaded(page)
    assert large.get(f"sites/{page.url.partition('#/status/')[2]}")["state"] == "urgent"
    page.go_back()
    expect(loaded(page).locator(".map-caption")).to_contain_text("out of view")

    button(page, "All sites in view").click()
    before = page.locator("#map g").first.get_attribute("transform")
    page.drag_and_drop(
        "#map", "#map", source_position={"x": 9, "y": 99}, target_position={"x": 59, "y": 99}
    )
    page.reload()
    after = loaded(page).locator("#map g").first.get_attribute("transform")
    left_before, left_after = (float(re.search(r"[-\d.]+", text)[0]) for text in (before, after))
    assert left_after - left_before == pytest.approx(50, abs=0.5)

    page.click("#unplaced")
    assert len(names(page)) == places["unplaced"] == 40
    assert "latitude" in page.inner_text("#places")
    assert hosts == {large.url.split("/")[2]}


def test_the_time_line_and_the_data_page_of_a_large_fleet(page, large):
    storms = large.get("fleet/timeline", event="storm", limit=8)
    assert_usable(visit(page, large))
    button(page, "Storm").click()
    rows = table(loaded(page), "#timeline")
    assert rows[0]["What"] == f"Storm{storms['lanes'][0]['sites']} affected"
    assert rows[0]["Size"] == f"up to {max(storms['lanes'][0]['by_hour'])} at once"
    for row, storm in zip(rows[-8:], storms["items"], strict=True):
        assert (row["What"], row["Chance"]) == (f"Storm at {storm['name']}", "30%")
        assert number(row["Size"]) == pytest.approx(storm["power"], rel=0.005)

    visit(page, large, "#/data?state=check&sort=-reading_age")
    sites = large.get("inputs/sites", state="check", sort="-reading_age", limit=50)
    assert names(page, "#meters") == [site["name"] for site in sites["items"]]
    assert [number(row["Last reading"]) for row in table(page, "#meters")] == [
        s["power"] for s in sites["items"]
    ]
    assert number(tiles(page)["Check"][0]) == sites["matches"]
    assert [row["Sites served"] for row in table(page, "#feeds")] == [
        f"{feed['sites'] - feed['lacking']:,} of 2,000"
        for feed in large.get("inputs/feeds")["items"]
    ]


def test_an_outage_across_the_clock_change_is_declared_shown_and_cancelled(page, tmp_path):
    with served(small_fleet(models=("physical",)), tmp_path, prepare=feed) as server:
        before = server.get("sites/field")
        visit(page, server).get_by_role("button", name="Declare an outage at field").click()
        page.get_by_label("Still in service").fill("2.5")
        page.get_by_label("End (").fill("2025-10-25T12:00")
        button(page, "Declare").click()
        expect(page.locator("dialog")).to_contain_text("The end must be after the start")
        page.get_by_label("End (").fill("2027-10-26T12:00")
        button(page, "Declare").click()
        expect(page.locator("dialog")).to_contain_text("by at most 400 days")

        page.get_by_label("Start (").fill("2025-10-26T02:15")
        page.get_by_label("Which 02:15").select_option(label="Second (CET)")
        page.get_by_label("End (").fill("2025-10-26T23:45")
        expect(page.locator("#lasts")).to_contain_text("Lasts 21 h 30 min")
        assert_accessible(page)
        button(page, "Declare").click()
        expect(page.locator("#sites")).to_contain_text("field: Outage coming")
        [entry] = server.get("sites/field/availability")["items"]
        assert (entry["start"], entry["end"], entry["available_capacity"]) == (
            "2025-10-26T01:15:00Z",
            "2025-10-26T22:45:00Z",
            2.5,
        )
        server.settle()
        after = server.get("sites/field")
        assert parse_time(after["as_of"]) < NOW + 60
        assert after["next_day_energy"] < before["next_day_energy"] / 2

        page.reload()
        total = server.get("fleet")["totals"]["next_day_mwh"]
        assert number(tiles(loaded(page))["Next local day"][0]) == pytest.approx(total, rel=0.005)
        [row] = table(visit(page, server, "#/?event=outage"), "#timeline")[-1:]
        assert (row["From"], row["To"], row["Size"]) == (
            local(entry["start"]),
            local(entry["end"]),
            "2.5 MW in service",
        )
        # The time line starts now, and has 73 hours, however the clocks change.
        bar = page.locator("#timeline tr:not(.lane) i").evaluate(
            "(bar) => [bar.style.left, bar.style.width]"
        )
        assert [number(share) * 0.73 for share in bar] == pytest.approx([14.25, 21.5], abs=0.01)

        [row] = table(visit(page, server, "#/status/field"), "#outages")
        assert (row["State"], row["Start"], row["Lasts"]) == (
            "Coming",
            "26 Oct, 02:15 CET",
            "21 h 30 min",
        )
        assert_usable(page)
        page.get_by_role("button", name="Cancel: 2.5 MW").click()
        button(page, "Cancel the entry").click()
        expect(page.locator("#outages")).to_have_text("None is in force or coming.")
        assert server.get("sites/field/availability")["items"] == []


def test_on_the_wall_clock_a_set_point_limits_a_site_until_it_is_ended(page, tmp_path):
    now = int(time.time())
    with served(
        make_config(FIELD, models=("physical",)),
        tmp_path,
        "wall",
        lambda s: feed(s, now - now % HOUR, 6),
    ) as server:
        visit(page, server, "#/status/field").select_option("#zone", "UTC")
        button(page, "Declare an outage").click()
        page.get_by_label("Kind").select_option("set_point")
        page.get_by_label("Most that it may deliver").fill("3")
        page.get_by_label("Start (UTC)").fill(iso(now - HOUR)[:16])
        page.get_by_label("End (UTC)").fill(iso(now + DAY)[:16])
        button(page, "Declare").dblclick()
        expect(page.locator("#findings")).to_contain_text("Set point in force")
        assert [row["State"] for row in table(page, "#outages")] == ["In force"]
        assert tiles(visit(page, server))["Available now"] == ("3 MW", "of 10 MW")

        visit(page, server, "#/status/field").get_by_role("button", name="End now").click()
        button(page, "End it now").click()
        expect(page.locator("#outages")).to_have_text("None is in force or coming.")
        [entry] = server.get("sites/field/availability", **{"from": iso(now - DAY)})["items"]
        assert (entry["set_point"], entry["revision"]) == (3, 1)
        assert now <= parse_time(entry["end"]) <= time.time()
        expect(page.locator("#findings")).not_to_contain_text("Set point")


def test_an_alert_is_acknowledged_by_those_who_may_and_seen_by_all(page, tmp_path, monkeypatch):
    grants = {"shift": {"write": True}, "reader": {}, "owner": {"write": True, "sites": ["hill"]}}
    for name in grants:
        monkeypatch.setenv(name, name * 4)
    tokens = [{"name": name, "env": name, **more} for name, more in grants.items()]
    config = make_config(HILL, {**FIELD, "name": MARKUP}, token=tokens)

    def prepare(system):
        system.post("readings", [reading(NOW, 1, site) for site in ("hill", "field")])
        system.post("readings", [reading(NOW + HOUR, MARKUP, "field")])

    def switch_to(name, address="#/"):
        page.evaluate("sessionStorage.clear()")
        page.goto(f"{server.url}/{address}")
        page.reload()
        return sign_in(page, name * 4)

    with served(config, tmp_path, prepare=prepare, token="shift" * 4) as server:
        sign_in(visit(page, server), "reader" * 4)
        assert page.inner_text("#unacknowledged") == "1 of 1 not acknowledged"
        assert not page.get_by_role("button", name=re.compile("Acknowledge|Declare")).count()
        assert not visit(page, server, "#/status/field").locator("main button").count()

        assert names(switch_to("owner")) == ["hill"]
        assert (page.locator(".mark").count(), page.inner_text("#alerts")[:19]) == (
            1,
            "No alert is raised.",
        )
        assert names(visit(page, server, "#/data"), "#meters") == ["hill"]
        assert page.inner_text("#refusals") == "Nothing has been refused."

        switch_to("shift").get_by_role("button", name="Acknowledge").press("Enter")
        page.get_by_label("Who").fill("Shift B")
        page.get_by_label("Note").fill(MARKUP)
        button(page, "Acknowledge").click()
        expect(page.locator("#unacknowledged")).to_have_text("0 of 1 not acknowledged")
        [alert] = server.get("fleet/alerts")["items"]
        expected = f"Acknowledged by Shift B (shift), {local(alert['acknowledged_at'])}: {MARKUP}"
        expect(switch_to("reader", "#/status/field").locator(".acknowledged")).to_have_text(
            expected
        )

        [refusal] = server.get("inputs/refusals")["items"]
        [row] = table(visit(page, server, "#/data"), "#refusals")
        assert (row["When"], row["Why"], row["Site"]) == (
            local(refusal["time"]),
            refusal["reason"],
            "field",
        )
        assert not page.locator("main img").count()


def test_an_empty_system_says_what_to_do_and_sites_at_one_place_are_listed(page, tmp_path):
    with served(make_config(HILL, {**HILL, "id": "twin"}), tmp_path) as server:
        visit(page, server).click(".mark.group")
        assert page.locator("dialog a").all_inner_texts() == ["hill", "twin"]
        page.keyboard.press("Escape")
        page.get_by_role("link", name="See what to do next").click()
        commands = loaded(page).locator("#first-steps pre").all_inner_texts()
        assert [command.split()[-1] for command in commands] == [
            f"{server.url}/api/v1/{route}" for route in ("nwp", "readings")
        ]
        assert {row["State"] for row in table(page, "#feeds") + table(page, "#meters")} == {
            "Waiting"
        }
        assert_usable(page)
        server.post("readings", reading(NOW, 1))
        page.reload()
        expect(page.locator("#first-steps li >> nth=1")).to_contain_text("Done")
