"""A real Chromium, and how to read the dashboard in it. tests/browser/conftest.py has the fixtures."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support.commands import program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PHONE = {"width": 390, "height": 844}


@contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def tab(launched, expected=None, **options):
    """A page. An error on its console fails the test, unless it starts with `expected`."""
    errors = []
    with launched.new_context(**options) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        yield page
    assert not [error for error in errors if not (expected and error.startswith(expected))]


@contextmanager
def browser(expected=None, **options):
    with chromium() as launched, tab(launched, expected, **options) as page:
        yield page


def loaded(page):
    """Waits until the page has drawn the answers to what was last asked of it."""
    page.evaluate("""async () => {
        const until = Date.now() + 60000;
        for (let calm = 0; calm < 3; ) {
            await new Promise(requestAnimationFrame);
            calm = document.querySelector("main:not([aria-busy=true])") ? calm + 1 : 0;
            if (Date.now() > until) throw new Error("the page is still loading");
        }
    }""")
    return page


def visit(page, server, address="#/"):
    page.goto(f"{server.url}/{address}")
    return loaded(page)


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")
    return loaded(page)


def table(page, selector):
    """A table's rows, each a dict of its cells' text by heading."""
    heads, *rows = page.locator(selector).evaluate(
        """(frame) => [...frame.querySelectorAll("thead tr, tbody tr")].map(
            (row) => [...row.cells].map((cell) => cell.textContent))"""
    )
    return [dict(zip(heads, row, strict=True)) for row in rows]


def tiles(page):
    """Each tile's value and note, by its label."""
    listed = page.locator(".tile").evaluate_all(
        "(tiles) => tiles.map((tile) => [...tile.children].map((part) => part.textContent))"
    )
    return {label: (value, note) for label, value, note in listed}


def read_out(page, selector, x):
    """Points the mouse at `x` in a chart, and returns the legend's text by label."""
    over = page.locator(f"{selector} .u-over")
    left = page.locator(f"{selector} .plot").evaluate("(e, x) => e.chart.valToPos(x, 'x')", x)
    width = over.bounding_box()["width"]
    over.hover(position={"x": min(max(left, 1), width - 1), "y": 80})
    return legend(page, selector)


def legend(page, selector):
    rows = page.locator(f"{selector} .u-series:not(.unlisted)").evaluate_all(
        "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    return dict(rows)


def number(text):
    """The number that a text starts with, or None for a dash."""
    first = text.split()[0].replace(",", "").replace("−", "-").rstrip("%")
    return None if first == "–" else float(first)


def assert_fits(page):
    """Nothing makes the page scroll sideways."""
    page.wait_for_timeout(50)  # charts follow a new width a frame later
    assert (
        loaded(page).evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    )
