"""A real Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support.commands import program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def browser(expected=None, **options):
    """A page. An error on its console fails the test, unless it starts with `expected`."""
    path = program("chromium")
    errors = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=QUIET).new_page(**options)
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        yield page
    assert not [error for error in errors if not (expected and error.startswith(expected))]
