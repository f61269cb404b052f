"""The shell of the dashboard: addresses, the state of the connection, and what every page keeps to."""

import pytest

from support.accessibility import assert_accessible
from support.browser import PHONE, assert_fits, visit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("address", ["#/", "#/forecast/hill", "#/verification/field"])
def test_the_addresses_of_the_release_open_accessible_pages(page, fleet, address):
    visit(page, fleet, address)
    assert page.inner_text("#link") == "Live"
    assert page.locator("tbody tr").count()
    assert_accessible(page)
    page.set_viewport_size(PHONE)
    assert_fits(page)
