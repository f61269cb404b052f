"""The Site page: what is on screen is what the API gives, in the tiles, the chart and the table."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.accessibility import assert_accessible
from support.browser import (
    PHONE,
    assert_fits,
    legend,
    loaded,
    number,
    read_out,
    table,
    tiles,
    visit,
)
from support.fleet import make_config, run
from support.served import FIELD, HILL, NOW, ZONE, feed, served, step_readings

pytestmark = pytest.mark.slow
LATER = NOW + DAY  # after the clocks have gone back
MARKUP = "<img src=x onerror=alert(1)>"


def shown(value):
    """A 10 MW site's power has two decimals on screen."""
    return None if value is None else pytest.approx(value, abs=0.00501)


def by_end(forecast, values):
    return dict(zip(map(parse_time, forecast["valid_time"]), values, strict=True))


def label(end, step):
    start, end = (datetime.fromtimestamp(time, ZoneInfo(ZONE)) for time in (end - step, end))
    until = f"{end:%H:%M %Z}".replace("00:00", "24:00")
    between = "–" if start.tzname() == end.tzname() else f" {start:%Z} – "
    return f"{start.day} {start:%b, %H:%M}{between}{until}"


def expected(server, site, compare=None, **query):
    """The forecast, and the table's columns as the API gives them."""
    forecast = server.get(f"sites/{site}/forecast", **query)
    issue = parse_time(forecast["issue_time"])
    period = {"from": iso(issue - 2 * DAY), "to": iso(issue + 3 * DAY)}
    readings = server.get(f"sites/{site}/readings", **period)["items"]
    quantiles = forecast["delivered_quantiles"] or forecast["quantiles"]
    columns = {
        "Delivered": by_end(forecast, forecast["delivered_mean"]),
        "Measured": {parse_time(row["interval_end"]): row["power"] for row in readings},
        **{f"{p}%": by_end(forecast, quantiles[f"q{p}"]) for p in (10, 90) if quantiles},
    }
    if forecast["mean"] != forecast["delivered_mean"]:
        columns["Available"] = by_end(forecast, forecast["mean"])
    if compare:
        other = server.get(f"sites/{site}/forecast", **query | {"model": compare})
        columns[compare] = by_end(other, other["delivered_mean"])
    return forecast, columns


def assert_agrees(page, server, site, now, **query):
    """Every cell of the table, the tiles, and the chart's read-out at both ends and at `now`."""
    forecast, columns = expected(server, site, **query)
    step, ends = forecast["step_seconds"], sorted({end for c in columns.values() for end in c})
    rows = table(page, "#steps")
    assert [row["Interval"] for row in rows] == [label(end, step) for end in ends]
    for head, values in columns.items():
        assert [number(row[head]) for row in rows] == [shown(values.get(end)) for end in ends], head

    current = min(end for end in columns["Delivered"] if end > now)
    for end in (ends[0], current, ends[-1]):
        row, values = rows[ends.index(end)], read_out(page, "#fan", end)
        assert all(values[head] == row[head] for head in columns if "%" not in head), values
        if "10%" in row:
            band = "–" if row["10%"] == "–" else f"{row['10%']} to {row['90%']}"
            assert values["10–90%"] == band

    on_tiles = tiles(page)
    value, note = on_tiles["This step" if current - step <= now else "Next step"]
    assert number(value) == shown(columns["Delivered"][current])
    assert label(current, step) in note
    query.pop("compare", None)
    for day in server.get(f"sites/{site}/energy", **query)["days"]:
        date = datetime.fromisoformat(day["day"])
        value, _ = on_tiles[f"{date:%a} {date.day} {date:%b}"]
        assert number(value) == pytest.approx(day["mean"], rel=0.005)
    return rows


def save(page, what):
    with page.expect_download() as download:
        page.get_by_label(f"Download {what} as CSV").click()
    file = download.value
    return file.suggested_filename, pd.read_csv(file.path())


def vendor_forecast(site, issue):
    rows = step_readings(site, issue, issue + 2 * DAY)
    steps = {"valid_time": [r["interval_end"] for r in rows], "mean": [r["power"] for r in rows]}
    return {"site": site.id, "model": "acme", "issue_time": iso(issue), **steps}


@pytest.fixture(scope="module")
def pooled(tmp_path_factory):
    """`hill` on the morning after the change of clocks, with a vendor that `combined` pools."""
    config = make_config(
        {**HILL, "name": MARKUP, "official": "combined"},
        models=["physical"],
        verification={"vendors": ["acme"]},
    )

    def prepare(system):
        feed(system, LATER - HOUR)
        system.post("forecasts", vendor_forecast(config.site[0], LATER - HOUR))
        system.tell_time(LATER)

    with served(config, tmp_path_factory.mktemp("pooled"), prepare=prepare) as server:
        yield server


@pytest.mark.parametrize(("site", "steps"), [("hill", 25), ("field", 100), ("both", 25)])
def test_table_chart_and_tiles_agree_with_the_api_across_a_clock_change(page, fleet, site, steps):
    compare = "physical" if site == "both" else "persistence"
    visit(page, fleet, f"#/forecast/{site}?compare={compare}")
    rows = assert_agrees(page, fleet, site, NOW, compare=compare)
    long_day = [row["Interval"] for row in rows if row["Interval"].startswith("26 Oct")]
    assert len(set(long_day)) == steps
    assert "25 hours" in tiles(page)["Sun 26 Oct"][1]
    assert rows[0]["Delivered"] == rows[-1]["Measured"] == "–"


def test_a_chosen_model_shows_the_present_step_and_lives_in_the_address(page, fleet):
    visit(page, fleet, "#/forecast/hill")
    page.get_by_label("Model", exact=True).select_option("persistence")
    page.get_by_label("Compare with").select_option("physical")
    forecast = fleet.get("sites/hill/forecast", model="persistence")
    assert parse_time(forecast["valid_time"][0]) < NOW  # its first step is over
    assert_agrees(loaded(page), fleet, "hill", NOW, model="persistence", compare="physical")

    page.reload()
    assert "physical" in table(loaded(page), "#steps")[0]
    page.go_back()
    assert "physical" not in table(loaded(page), "#steps")[0]
    assert page.get_by_label("Model", exact=True).input_value() == "persistence"
    page.go_back()
    assert_agrees(loaded(page), fleet, "hill", NOW)


def test_as_of_takes_local_time_and_asks_which_of_a_repeated_hour(page, pooled):
    visit(page, pooled, "#/forecast/hill")
    assert page.inner_text("#site-name") == MARKUP
    field = page.get_by_label(f"As of ({ZONE})")
    for text, problem in [
        ("2025-03-30T02:30", "The clocks skip this time."),
        ("2025-11-01T00:00", "That time has not come yet."),
        ("2025-10-26T02:30", "The clocks show this time twice. Choose one."),
    ]:
        field.fill(text)
        assert loaded(page).get_by_role("alert").inner_text() == problem
        assert page.inner_text("#link") == "Live"
    for choice, time in (("First (CEST)", "00:30"), ("Second (CET)", "01:30")):
        page.get_by_label("Which 02:30").select_option(label=choice)
        as_of = f"2025-10-26T{time}:00Z"
        assert loaded(page).url.endswith(f"as_of={as_of}")
        assert_agrees(page, pooled, "hill", parse_time(as_of), as_of=as_of)
    page.reload()
    assert loaded(page).inner_text("#link") == "As of 26 Oct, 02:30 CET"
    page.select_option("#zone", "UTC")
    assert page.get_by_label("As of (UTC)").input_value() == "2025-10-26T01:30"
    page.get_by_role("button", name="Back to now").click()
    assert loaded(page).inner_text("#link") == "Live"
    assert page.get_by_label("As of (UTC)").input_value() == ""


def test_as_of_does_not_follow_to_another_site(page, fleet):
    visit(page, fleet, f"#/forecast/both?as_of={iso(NOW - 3 * HOUR)}")
    assert page.inner_text("#link") == "As of 25 Oct, 10:00 CEST"
    page.click("#members >> text=hill")
    assert loaded(page).inner_text("#link") == "Live"
    assert_agrees(page, fleet, "hill", NOW)


def test_it_says_what_changed_and_why(page, fleet):
    visit(page, fleet, "#/forecast/hill")
    change = fleet.get("sites/hill/changes")
    assert "A new weather run came, of 25 Oct, 07:00 CEST" in page.inner_text("#causes")
    days = table(page, "#changed-days")
    assert [number(row["Change (MWh)"]) for row in days] == [
        shown(day["after"] - day["before"]) for day in change["days"]
    ]
    earlier = [number(row["Previous run"]) for row in table(page, "#steps")]
    assert [value for value in earlier if value is not None] == list(map(shown, change["before"]))

    page.get_by_role("button", name="Explain the largest change").click()
    steps = zip(change["valid_time"], change["before"], change["after"], strict=True)
    end, *_ = max(steps, key=lambda step: abs(step[2] - step[1]))
    why = fleet.get("sites/hill/explanation", valid_time=end)["change"]
    baseline, first, *_ = table(page, "#why-changed")
    assert number(baseline["MW"]) == shown(why["baseline"])
    assert first["What changed it"] == why["inputs"][0]["input"] == "wind speed"
    assert number(first["MW"]) == shown(why["inputs"][0]["effect"])
    assert_accessible(page)

    visit(page, fleet, "#/forecast/both")
    assert {
        row["Member"]: number(row["Change (MWh)"]) for row in table(page, "#changed-members")
    } == {
        member["site"]: shown(member["change"])
        for member in fleet.get("sites/both/changes")["members"]
    }


def test_vendors_are_weighed_and_compared_on_a_phone_in_the_dark(page, pooled):
    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    visit(page, pooled, "#/forecast/hill?compare=acme")
    weights = [w for w in pooled.get("sites/hill/weights")["items"] if w["lead"] == "all"]
    assert {row["Input"]: number(row["All leads"]) for row in table(page, "#weights")} == {
        weight["input"]: pytest.approx(100 * weight["weight"], abs=0.501) for weight in weights
    }
    assert {weight["input"] for weight in weights} == {"acme", "physical"}
    assert_agrees(page, pooled, "hill", LATER, compare="acme")
    page.get_by_label("Step", exact=True).select_option(index=3)
    page.wait_for_selector("#why >> text=so explain one of: physical")
    assert page.inner_text("#link") == "Live"
    assert_fits(page)
    assert_accessible(page)


def test_the_keyboard_reads_out_the_chart_and_scrolls_the_table_under_its_headings(page, fleet):
    visit(page, fleet, "#/forecast/hill")
    rows = table(page, "#steps")
    page.get_by_label("Download the forecast as Parquet").focus()
    for key in ("Tab", "Home", "ArrowRight"):
        page.keyboard.press(key)
    assert legend(page, "#fan")["Measured"] == rows[1]["Measured"]
    page.keyboard.press("+")
    assert "zoom=" in page.url
    page.keyboard.press("0")
    assert "zoom=" not in page.url

    page.focus("#steps")
    page.keyboard.press("End")
    frame = page.locator("#steps")
    frame.evaluate("""async (e) => {
        while (e.scrollTop + e.clientHeight < e.scrollHeight - 1) await new Promise(requestAnimationFrame);
    }""")
    heading = page.locator("#steps thead th").first.bounding_box()
    assert heading["y"] == pytest.approx(frame.bounding_box()["y"], abs=1)


def test_an_outage_reaches_every_number_and_leaves_zoom_and_download_as_shown(page, tmp_path):
    with served(make_config(HILL, models=["physical"]), tmp_path, prepare=feed) as server:
        visit(page, server, "#/forecast/hill")
        box = page.locator("#fan .u-over").bounding_box()
        page.mouse.move(box["x"] + box["width"] * 0.4, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.7, box["y"] + 50, steps=3)
        page.mouse.up()
        span = "({chart: {scales: {x}}}) => [x.min, x.max]"
        zoom = loaded(page).locator("#fan .plot").evaluate(span)
        assert zoom[1] - zoom[0] < 2 * DAY

        # A newer forecast comes between the click and the server's answer.
        before = server.get("sites/hill/forecast")
        outage = {"start": iso(NOW), "end": iso(NOW + 2 * DAY), "available_capacity": 0}

        def overtaken(route):
            server.post("availability", [{"site": "hill", **outage}])
            server.post("nwp", [run(server.system.config.site[0], NOW + HOUR)])
            route.continue_()

        page.route("**/forecast?*format=csv*", overtaken)
        name, saved = save(page, "the forecast")
        assert name == "hill_forecast_20251025T110000Z.csv"
        assert saved["delivered_mean"].tolist() == before["delivered_mean"]

        page.wait_for_selector("#steps th >> text=Available")
        assert loaded(page).locator("#fan .plot").evaluate(span) == zoom
        page.reload()
        assert loaded(page).locator("#fan .plot").evaluate(span) == zoom
        page.get_by_role("button", name="Reset zoom").click()
        rows = assert_agrees(loaded(page), server, "hill", NOW + HOUR)
        tomorrow = [row for row in rows if row["Interval"].startswith("26 Oct")]
        assert tiles(page)["Sun 26 Oct"][0] == "0 MWh"
        assert {row[head] for row in tomorrow for head in ("Delivered", "90%")} == {"0.00"}
        assert max(number(row["Available"]) for row in tomorrow) > 1


def test_downloads_hold_the_model_the_time_and_the_readings_that_are_shown(page, fleet):
    query = {"model": "physical", "as_of": iso(NOW - 8 * HOUR)}
    visit(
        page, fleet, f"#/forecast/field?model=physical&compare=persistence&as_of={query['as_of']}"
    )
    _, columns = expected(fleet, "field", "persistence", **query)
    name, saved = save(page, "the forecast")
    assert name == "field_forecast_physical_20251024T230000Z.csv"
    assert by_end(saved, saved["delivered_mean"]) == columns["Delivered"]
    _, saved = save(page, "the compared forecast")
    assert by_end(saved, saved["delivered_mean"]) == columns["persistence"]
    _, saved = save(page, "the readings")
    assert saved["power"].tolist() == list(columns["Measured"].values())


def test_a_quarter_hour_site_on_the_wall_clock(page, tmp_path):
    def prepare(system):
        now, [site] = int(datetime.now(ZoneInfo("UTC")).timestamp()), system.config.site
        system.post("readings", step_readings(site, now - now % HOUR - DAY, now - now % 900))
        system.post("nwp", [run(site, now - now % HOUR - HOUR)])

    config = make_config({**HILL, "step": FIELD["step"]}, models=["physical"])
    with served(config, tmp_path, "wall", prepare) as server:
        # The page is held to one answer, so that the next quarter-hour cannot come between.
        site = server.get("sites/hill")
        page.route("**/sites/hill?*", lambda route: route.fulfill(json=site))
        as_of = {"as_of": site["issue_time"]}
        forecast = server.get("sites/hill/forecast", **as_of)
        page.route("**/forecast?*", lambda route: route.fulfill(json=forecast))
        visit(page, server, "#/forecast/hill")
        assert page.inner_text("#link") == "Live"
        assert_agrees(page, server, "hill", parse_time(site["as_of"]), **as_of)


def test_scores_agree_with_the_api_and_keep_their_filters(page, fleet):
    visit(page, fleet, "#/verification/hill")
    page.get_by_label("Score", exact=True).select_option("mae")
    page.get_by_label("Over", exact=True).select_option("24h")
    page.reload()
    rows = [row for row in fleet.get("sites/hill/scores")["rows"] if row["window"] == "24h"]
    totals, by_lead = (
        {row["Model"]: row for row in table(loaded(page), name)}
        for name in ("#totals", "#leads .table")
    )
    for row in rows:
        model, lead = row["model"], row["lead"]
        text = totals[model]["MAE"] if lead == "all" else by_lead[model][lead]
        assert number(text) == pytest.approx(100 * row["mae"] / HILL["capacity"], abs=0.0501)
    assert len(rows) > 3
    assert save(page, "the scores")[1]["mae"].tolist() == [row["mae"] for row in rows]
    assert fleet.http.get("sites/hill/scores", params={"expect": iso(NOW - DAY)}).status_code == 409
    assert read_out(page, "#calibration", 6)["Ideal"] == "80"


def test_a_model_keeps_its_colour_and_the_weather_its_credit(page, fleet):
    credit = f"Weather by {MARKUP} (https://weather.example/licence)."
    site = fleet.get("sites/hill") | {"attribution": [credit]}
    page.route("**/sites/hill?*", lambda route: route.fulfill(json=site))
    stroke = "({chart}) => chart.series.find((each) => each.label === 'physical').stroke()"
    visit(page, fleet, "#/forecast/hill?compare=physical")
    colour = page.locator("#fan .plot").evaluate(stroke)
    assert page.inner_text("#attribution") == credit
    assert page.get_attribute("#attribution a", "href") == "https://weather.example/licence"
    visit(page, fleet, "#/verification/hill")
    for chart in (
        "#leads",
        "#calibration",
    ):  # it has another place in each, as persistence has no range
        assert page.locator(f"{chart} .plot").evaluate(stroke) == colour
