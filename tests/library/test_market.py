from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sunvane.config.market import Market
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import topics
from sunvane.messages.context import LocalContext
from sunvane.products import desk
from sunvane.products.bids import bid_level, imbalance_cost
from sunvane.products.day_ahead import freeze
from support.fleet import T0, WIND, make_config, normal_forecast

SITE = Site(**{**WIND, "capacity": 100})
BERLIN = Market(timezone="Europe/Berlin", step="15min", cost_long=1, cost_short=3)


@pytest.mark.parametrize(
    ("day", "steps", "gate"),
    [
        (date(2026, 3, 29), 92, "2026-03-28T11:00:00Z"),
        (date(2026, 10, 25), 100, "2026-10-24T10:00:00Z"),
        (date(2026, 10, 26), 96, "2026-10-25T11:00:00Z"),
    ],
)
def test_a_market_day_is_local_and_keeps_its_energy(day, steps, gate):
    mean = 40 + 10 * np.sin(np.arange(72))
    hourly = normal_forecast("hill", mean, issue=BERLIN.gate_of(day))
    config = make_config().changed(site=(SITE,), market={"de": BERLIN})
    product = freeze(config, LocalContext("hill"), hourly, day)
    assert (len(set(product.valid_time)), iso(product.gate)) == (steps, gate)
    assert sum(product.mean) / 4 == pytest.approx(
        mean[np.isin(hourly.valid_time, product.valid_time)].sum()
    )
    assert product.bid == pytest.approx(product.quantiles["q25"], abs=1e-3)


@given(st.floats(0.5, 10), st.floats(0.5, 10))
def test_no_bid_costs_less_than_the_optimal_quantile(long, short):
    outcomes = stats.gamma(2).ppf((np.arange(2000) + 0.5) / 2000)
    best = np.quantile(outcomes, bid_level(long, short))
    costs = [
        imbalance_cost(outcomes, bid, long, short).mean() for bid in (best, best - 0.1, best + 0.1)
    ]
    assert costs[0] == min(costs)


@pytest.mark.parametrize("set_back_to", [3 * HOUR, 11 * HOUR + 1800])
def test_gates_open_again_whenever_a_clock_that_was_far_ahead_is_set_back(set_back_to):
    config, context = make_config(market={"utc": {"timezone": "UTC"}}), LocalContext("hill")
    gate = T0 + 12 * HOUR
    for issue in (gate + 30 * DAY, T0 + set_back_to, gate, gate - 600, gate):
        desk.take_forecast(config, normal_forecast("hill", 5, 1, issue), context)
    published = [(str(day.day), day.revision) for day in context.drain(topics.DAY_AHEAD)]
    assert published == [("2025-06-01", 0), ("2025-05-02", 0)]
