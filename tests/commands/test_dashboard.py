"""The dashboard in a real browser."""

import os

import pandas as pd
import pytest

from support.browser import browser
from support.commands import answer, eventually, serving
from support.fleet import SITES, T0, WIND, run, toml

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)>"


def project(folder, sites, **tables):
    text = toml({"nwp.gfs": {}, "forecast": {"models": ["physical"]}, **tables, "site": sites})
    (folder / "sunvane.toml").write_text(text)
    return "run", folder / "sunvane.toml", "--data", folder / "data", "--clock", "data"


def test_the_demo_on_a_wall_and_on_a_phone():
    with serving("demo") as http, browser() as page:
        eventually(lambda: answer(http, "sites/whole-fleet/scores"), 240)
        page.goto(str(http.base_url))
        page.wait_for_selector("#sites a")
        assert page.is_visible("text=Simulated data")

        for key in ("Tab", *"whole", "Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        page.wait_for_selector("#fan canvas")
        page.wait_for_selector("#market-chart canvas")
        assert page.inner_text("#site-name") == "whole-fleet"
        with page.expect_download() as download:
            page.click("[aria-label='Download the forecast as CSV']")
        assert len(pd.read_csv(download.value.path())) == 72
        page.select_option("#zone", "UTC")
        assert "UTC" in page.inner_text("#clock")

        light = page.evaluate("getComputedStyle(document.body).color")
        page.select_option("#theme", "dark")
        assert page.evaluate("getComputedStyle(document.body).color") != light
        page.set_viewport_size({"width": 380, "height": 800})
        for link, drawn in (
            ("verification", "#calibration canvas"),
            ("forecast", "#fan canvas"),
            ("fleet", "#sites a"),
        ):
            page.click(f"#to-{link}")
            page.wait_for_selector(drawn)
            eventually(lambda: page.evaluate("document.documentElement.scrollWidth") <= 380, 10)


def test_a_thousand_sites_update_live_and_markup_stays_text(tmp_path):
    sites = [{**WIND, "name": MARKUP}, *({**WIND, "id": f"site-{n}"} for n in range(999))]
    with serving(*project(tmp_path, sites)) as http, browser() as page:
        page.goto(str(http.base_url))
        page.wait_for_selector("text=50 of 1000")
        page.fill("#search", "img")
        assert "No forecast yet" in page.inner_text("#sites")
        page.click("#sites a")
        page.wait_for_selector("#forecast-page")
        assert page.inner_text("#site-name") == MARKUP
        assert not page.query_selector("img, #fan canvas")
        http.post("/api/v1/nwp", json=run(SITES["wind"], T0))
        page.wait_for_selector("#fan canvas", timeout=20_000)  # sooner than it asks by itself


def test_it_asks_for_a_token_and_says_when_the_server_is_gone(tmp_path):
    arguments = project(tmp_path, [WIND], token=[{"name": "wall", "env": "WALL"}])
    with (
        serving(*arguments, env=os.environ | {"WALL": "w" * 20}) as http,
        browser(expected="Failed to load resource") as page,
    ):
        page.goto(str(http.base_url))
        for token, shown in (("wrong", "text=That token is not known"), ("w" * 20, "#sites a")):
            page.fill("#token", token)
            page.keyboard.press("Enter")
            page.wait_for_selector(shown)
        http.process.kill()
        page.wait_for_selector("text=The server does not answer. This is how things stood")
