"""`report.html` in a browser, on simulated data."""

import re

import pytest

from sunvane.core.times import DAY
from sunvane.products.bids import Costs
from sunvane.verification.report import ScoringOptions, SiteResults, build_report
from support.accessibility import assert_accessible
from support.browser import browser
from support.commands import sunvane
from support.fleet import T0, WIND, make_config, write_project
from support.vendors import HILL, records, vendor

pytestmark = pytest.mark.slow
DALE, LONG = "dale & co #2", "a-vendor-with-a-very-long-product-name"
CHART = """title => [...document.querySelectorAll(".grid .card")]
    .find((card) => card.firstChild.textContent === title).querySelector(".chart")"""
COLOURS = f"""title => {{
    const {{ chart }} = ({CHART})(title);
    return Object.fromEntries(chart.series.slice(1).map((s) => [s.label, s.stroke(chart)]));
}}"""
A4_WIDTH = round((210 - 2 * 14) / 25.4 * 96)  # in CSS pixels, within the margins


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Two sites that rank their models in opposite orders."""
    results, names = [], ["qr", "peen", "acme", LONG]
    for site, order in (("hill", names), (DALE, names[::-1])):
        models = {name: vendor(0.5 + n / 4, days=6, seed=n) for n, name in enumerate(order)}
        models["trial"] = vendor(3, days=1, spread=None).take(range(8))
        results.append(SiteResults(HILL.model_copy(update={"id": site}), models, records()))
    report = build_report(make_config(), results, ScoringOptions(), {"hill": Costs.constant(1, 3)})
    report.write(folder := tmp_path_factory.mktemp("report"), "Simulated data")
    return (folder / "report.html").as_uri()


def view(page):
    """The site in the box, that of the tables, and the model whose charts are drawn."""
    return page.evaluate("""() => [
        $("site").value, document.querySelector(".site:not([hidden]) h2").textContent,
        $("model").value, document.querySelector("#details .chart").chart.series[1].label]""")


def test_the_report_draws_offline_and_markup_stays_text(tmp_path):
    name = "</script><img src=x onerror=alert(1)>"
    sites = [{**WIND, "id": name}, WIND]
    config = write_project(tmp_path, sites, T0 - 20 * DAY, T0)
    period = ("--from", "2025-04-20", "--to", "2025-04-28", "--models", "peen,qr", "--issue", "12h")
    sunvane("backtest", config, *period, "--out", tmp_path)
    with browser(offline=True) as page:
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("#fan canvas")
        assert len(page.query_selector_all("#comparisons canvas")) >= 12
        assert name in page.inner_text("main")
        assert not page.query_selector("img")
        assert "afterwards" not in page.inner_text("main")


def test_back_reload_and_links_keep_the_view_and_a_model_keeps_its_colour(address):
    def shows(site, model):
        page.wait_for_function(
            "([s, m]) => drawn.site.id === s && $('model').value === m", arg=[site, model]
        )
        assert view(page) == [site, site, model, model]

    with browser(offline=True) as page:
        page.goto(address)
        shows("hill", "qr")
        colours = page.evaluate(COLOURS, "RMSE by lead")
        assert len(set(colours.values())) == len(colours) == 4  # the trial is on other points
        page.click(f"#by-site >> text={DALE}")
        shows(DALE, LONG)
        assert page.evaluate(COLOURS, "RMSE by lead") == colours
        page.select_option("#model", "acme")
        shows(DALE, "acme")
        assert page.evaluate(COLOURS, "Rank histogram")["acme"] == colours["acme"]
        page.select_option("#issue", "2025-05-03 00:00 UTC")
        page.wait_for_function("start => $('fan').chart.data[0][0] > start", arg=T0 + 2 * DAY)
        page.goto("about:blank")
        page.go_back()
        shows(DALE, "acme")
        page.reload()
        shows(DALE, "acme")
        assert page.input_value("#issue") == "2025-05-03 00:00 UTC"
        page.select_option("#site", "hill")
        shows("hill", "acme")
        page.go_back()
        shows(DALE, "acme")
        page.goto(f"{address}#site=gone&model=gone")
        shows("hill", "qr")


def test_it_is_read_by_keyboard_on_a_phone_in_both_themes(address):
    with browser(offline=True, viewport={"width": 390, "height": 800}) as page:
        page.goto(address)
        page.wait_for_selector("#fan canvas")
        for summary in page.locator(".site:not([hidden]) summary").all():
            summary.press("Enter")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

        table = page.locator(".site:not([hidden]) [aria-label='Scores']")
        table.press("ArrowRight")
        page.wait_for_function("box => box.scrollLeft > 0", arg=table.element_handle())
        assert table.locator("tbody th").first.bounding_box()["x"] == table.bounding_box()["x"]

        chart = page.evaluate_handle(CHART, "Reliability").as_element()
        for key in ["Home", *["ArrowRight"] * 10]:
            chart.query_selector(".u-over").press(key)
        read_out = {
            row.query_selector(".u-label").inner_text(): row.query_selector("td").inner_text()
            for row in chart.query_selector_all(".u-series")
        }
        assert (read_out["Quantile (%)"], read_out["Ideal"]) == ("50", "50")
        qr = vendor(0.5, days=6)
        below = (records().readings.as_of(2**62).at(qr.valid) < qr.mean).mean()
        assert float(read_out["qr"]) == pytest.approx(100 * below, abs=0.05)

        assert_accessible(page)
        page.emulate_media(color_scheme="dark")
        page.wait_for_function("() => $('fan').chart.axes[0].stroke() === colour('muted')")
        assert_accessible(page)


def test_it_prints_dark_on_white_within_a4_even_from_dark_mode(address):
    ink = """() => [getComputedStyle(document.body).color,
        ...[...document.querySelectorAll(".chart, #fan")].map(({ chart }) => chart.axes[0].stroke())]"""
    with browser(
        offline=True, color_scheme="dark", viewport={"width": 1400, "height": 900}
    ) as page:
        page.goto(address)
        page.wait_for_selector("#fan canvas")
        on_screen = page.evaluate(ink)
        page.evaluate(f"addEventListener('beforeprint', () => {{ window.printed = ({ink})(); }})")
        pdf = page.pdf(format="A4")
        assert set(page.evaluate("printed")) == {"rgb(27, 35, 48)", "#5b6675"}
        assert 4 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 8
        page.wait_for_function("() => !document.querySelector('details[open]')")
        assert page.evaluate(ink) == on_screen

        page.set_viewport_size({"width": A4_WIDTH, "height": 1000})
        page.emulate_media(media="print")
        page.wait_for_selector(".site:not([hidden]) details[open]")
        charts = [canvas.bounding_box() for canvas in page.locator("canvas").all()]
        tables = [table.bounding_box() for table in page.locator(".scroll table:visible").all()]
        assert max(box["x"] + box["width"] for box in charts + tables) <= A4_WIDTH + 1
        assert min(box["width"] for box in charts) > 0.45 * A4_WIDTH
        for number, a in enumerate(charts):
            for b in charts[number + 1 :]:
                assert a["x"] + a["width"] <= b["x"] or a["y"] + a["height"] <= b["y"]
