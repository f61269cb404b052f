from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import topics
from sunvane.messages.context import LocalContext
from sunvane.products import desk
from sunvane.products.bids import Costs, bid_level, imbalance_cost
from sunvane.products.day_ahead import freeze
from sunvane.products.prices import read_costs
from support.fleet import T0, WIND, hours, make_config, normal_forecast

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


def test_a_bid_does_not_know_later_prices():
    ends = hours(T0 - 9 * DAY, T0 + 9 * DAY)
    costs = Costs(np.where(ends <= T0, 3.0, 100), np.ones(len(ends)), ends)
    assert costs.levels(np.array([T0])) == [0.75]


@pytest.mark.parametrize(
    "text",
    [
        "interval_end,cost_long,cost_short\n2025-05-01T01:00Z,10.5,30\n",
        "\ufeffinterval_end;price;price_long;price_short\r\n2025-05-01 03:00;50;39,5;80\r\n",
    ],
)
def test_a_price_file_gives_costs_or_prices(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    costs = read_costs(str(tmp_path / "p.csv"), "Europe/Berlin")
    assert (costs.time, costs.long, costs.short) == (T0 + HOUR, 10.5, 30)


def test_a_wrong_price_names_its_place(tmp_path):
    (tmp_path / "p.csv").write_text("interval_end,cost_long,cost_short\n2025-05-01T01:00Z,ten,3\n")
    with pytest.raises(InputError, match=r"p\.csv.*line 2.*ten"):
        read_costs(str(tmp_path / "p.csv"), None)


@pytest.mark.parametrize("set_back_to", [3 * HOUR, 11 * HOUR + 1800])
def test_gates_open_again_whenever_a_clock_that_was_far_ahead_is_set_back(set_back_to):
    config, context = make_config(market={"utc": {"timezone": "UTC"}}), LocalContext("hill")
    gate = T0 + 12 * HOUR
    for issue in (gate + 30 * DAY, T0 + set_back_to, gate, gate - 600, gate):
        desk.take_forecast(config, normal_forecast("hill", 5, 1, issue), context)
    published = [(str(day.day), day.revision) for day in context.drain(topics.DAY_AHEAD)]
    assert published == [("2025-06-01", 0), ("2025-05-02", 0)]
