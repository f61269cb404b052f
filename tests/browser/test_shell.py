"""The shell of the dashboard: addresses, the state of the connection, signing in, and clock times."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from sunvane.core.times import DAY, parse_time
from support.accessibility import assert_accessible
from support.browser import PHONE, assert_fits, loaded, sign_in, table, visit
from support.fleet import make_config, run
from support.served import HILL, NOW, served

pytestmark = pytest.mark.slow
DESK, WALL = "d" * 20, "w" * 20
ODD_ID = "a/b ?#%+&é"


@pytest.fixture
def guarded(tmp_path):
    """Two sites with nothing but a weather run, a token for both and one that reads the first."""
    for name, token in (("desk", DESK), ("wall", WALL)):
        (tmp_path / name).write_text(token)
    config = make_config(
        HILL,
        {**HILL, "id": ODD_ID, "name": "Secret Ridge"},
        models=["physical"],
        token=[
            {"name": "desk", "file": str(tmp_path / "desk"), "write": True},
            {"name": "wall", "file": str(tmp_path / "wall"), "sites": ["hill"]},
        ],
    )
    with served(config, tmp_path, token=DESK) as server:
        server.post("nwp", [run(site, NOW) for site in config.site])
        yield server


@pytest.mark.parametrize("address", ["#/forecast/hill", "#/verification/field"])
def test_the_addresses_of_the_release_open_accessible_pages(page, fleet, address):
    visit(page, fleet, address)
    assert page.inner_text("#link") == "Live"
    assert page.locator("tbody tr").count()
    assert_accessible(page)
    page.set_viewport_size(PHONE)
    assert_fits(page)


def test_a_mistaken_address_says_what_is_wrong(page, fleet):
    for address, words in [
        ("#/nowhere", "There is no such page"),
        ("#/forecast/%E0%A4%", "no site has that id"),
        ("#/forecast/hill?model=gone", "gone has issued no forecast for this site"),
        ("#/forecast/hill?compare=gone&as_of=noon&zoom=1_2", "gone has no forecast to compare"),
        ("#/forecast/hill?as_of=2020-01-01T00:00Z", "Nothing had been issued by then"),
        ("#/forecast/hill?zoom=2020-01-01T00:00Z_2020-01-02T00:00Z", "Reset zoom"),
    ]:
        assert words in visit(page, fleet, address).inner_text("main")


def test_a_refused_download_is_said_beside_its_button_and_the_page_stays_live(page, fleet):
    visit(page, fleet, "#/forecast/hill")
    refusal = {"status": 422, "json": {"detail": "ask for less"}}
    page.route("**/*format=xlsx*", lambda route: route.fulfill(**refusal))
    page.get_by_label("Download the forecast as Excel").click()
    assert page.inner_text(".downloads [role=alert]") == "Ask for less."
    assert loaded(page).inner_text("#link") == "Live"


def test_a_hung_server_is_never_called_live_and_the_page_recovers(page, fleet):
    page.clock.install()
    page.route("**/api/v1/**", lambda route: None)  # never answers
    page.goto(f"{fleet.url}/#/forecast/hill")
    assert page.inner_text("#link") == "Loading"
    page.clock.fast_forward(16_000)
    assert page.inner_text("#trouble") == "The server does not answer."
    assert page.inner_text("#link") == "Not updating"

    page.unroute("**/api/v1/**")
    page.clock.fast_forward(16_000)
    page.clock.fast_forward(6000)
    rows = table(page, "#steps")
    page.wait_for_selector("#link >> text=Live")

    page.route("**/api/v1/**", lambda route: None)
    for _ in range(2):  # until it asks again, and until it gives up
        page.clock.fast_forward(16_000)
    assert "This is how things stood at" in page.inner_text("#trouble")
    assert page.inner_text("#link") == "Not updating"
    assert table(page, "#steps") == rows


def test_signing_out_and_changing_the_token_leave_nothing_behind(page, guarded):
    def assert_nothing_left():
        page.wait_for_selector("#token")
        assert "Secret" not in page.content()
        assert not page.query_selector("canvas, table")
        assert page.get_by_label("Token").input_value() == ""
        assert page.evaluate("sessionStorage.length + document.cookie.length") == 0

    visit(page, guarded)
    sign_in(page, "wrong")
    assert page.get_by_role("alert").inner_text() == "That token is not known."
    assert_nothing_left()
    assert_accessible(page)
    sign_in(page, DESK).get_by_role("link", name="Secret Ridge").first.click()
    loaded(page).get_by_role("link", name="Forecast").click()
    page.reload()
    assert table(loaded(page), "#steps")

    page.click("#account summary")
    page.get_by_role("button", name="Change token").click()
    assert_nothing_left()
    assert "not for that site" in sign_in(page, WALL).inner_text("#trouble")
    assert page.inner_text("#account summary") == "wall (read only)"
    assert "Secret" not in page.content()

    page.select_option("#theme", "dark")
    page.click("#account summary")
    page.get_by_role("button", name="Sign out").click()
    assert_nothing_left()
    assert page.url == f"{guarded.url}/#/"
    assert page.evaluate("localStorage.length") == 0
    page.go_back()
    assert_nothing_left()
    assert guarded.http.get("sites").headers["Cache-Control"] == "no-store"

    sign_in(page, DESK)
    assert "Secret Ridge" in visit(page, guarded).content()
    (guarded.system.folder / "desk").write_text("r" * 20)  # rotated while the page is open
    assert_nothing_left()


def test_clock_times_agree_with_zoneinfo_around_every_kind_of_change(page, fleet):
    changes = {
        "Europe/Berlin": ["2025-03-30T01:00Z", "2025-10-26T01:00Z"],
        "America/Los_Angeles": ["2025-03-09T10:00Z", "2025-11-02T09:00Z"],  # the browser's own
        "Australia/Lord_Howe": ["2025-04-05T15:00Z", "2025-10-04T15:30Z"],  # by half an hour
        "America/Santiago": ["2025-04-06T03:00Z", "2025-09-07T04:00Z"],  # at midnight
        "Asia/Kathmandu": ["2025-03-09T10:00Z"],
    }
    rng, cases, wanted = random.Random(0), [], []
    for name, times in changes.items():
        zone = ZoneInfo(name)
        for time in (parse_time(t) + 900 * rng.randint(-8, 8) for t in times for _ in range(20)):
            local = datetime.fromtimestamp(time, zone)
            moments = sorted({local.replace(fold=fold).timestamp() for fold in (0, 1)})
            quarters = range(time - 2 * DAY, time + 1, 900)
            start = next(t for t in quarters if datetime.fromtimestamp(t, zone).day == local.day)
            cases.append((time, name))
            wanted.append([f"{local:%Y-%m-%d %H:%M}", moments, start])
    cases.append((NOW, "UTC+05:30"))
    wanted.append(["2025-10-25 16:30", [NOW], NOW - 59_400])
    script = """async (cases) => {
        const { clockTime, dayOf, dayStart } = await import("./core/time.js");
        return cases.map(([time, zone]) => [`${dayOf(time, zone)} ${clockTime(time, zone)}`,
            momentsAt(wallTime(time, zone), zone), dayStart(dayOf(time, zone), zone)]);
    }"""
    assert visit(page, fleet, "#/nowhere").evaluate(script, cases) == wanted
