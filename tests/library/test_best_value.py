import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy import stats

from sunvane.config.market import Market
from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.messages import Availability, Limit, topics
from sunvane.messages.internal import DeskLimit
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.best_value import best_value
from sunvane.products.spreads import SpreadSettings, expected_costs
from support.fleet import SOLAR, hours, normal_forecast
from support.trading import Desk, price

GATE, START = parse_time("2025-04-02T10:00Z"), parse_time("2025-04-02T22:00Z")
PAST = hours(GATE - 10 * DAY, GATE).tolist()  # the clocks changed in it
SINGLE = {"settlement": "single", "bidding": "best-value", "price_impact": 0.5}
DUAL = {"bidding": "best-value"}
Q10, Q25, Q75, Q90 = stats.norm(50, 5).ppf([0.1, 0.25, 0.75, 0.9])


def desk_with(spread, site=None, **market):
    return Desk(site, **market).prices(GATE, PAST, price=50, price_imbalance=50 - spread)


def bid(desk, mean=50, **changes):
    return desk.forecast(GATE, mean, **changes).of(topics.DAY_AHEAD)[-1].bid


@given(st.floats(-30, 30), st.floats(-30, 30), st.sampled_from([0, 0.02, 1]), st.floats(0, 9))
def test_no_bid_on_a_fine_grid_earns_more(cost_long, cost_short, impact, lowest):
    levels = (np.arange(100) + 0.5) / 100
    power = stats.gamma(2, scale=3).ppf(levels)
    forecast = ForecastArrays(np.zeros(1), power.mean(keepdims=True), levels, power[None])
    costs, bounds = np.array([[cost_long], [cost_short]]), np.array([[lowest], [30.0]])
    [best] = best_value(forecast, *costs, impact, *bounds)
    bids = np.append(best, np.linspace(lowest, 30, 600))[:, None]
    imbalance = power - bids
    paid = np.where(imbalance > 0, 50 - cost_long, 50 + cost_short) - impact * imbalance
    revenue = (50 * bids + imbalance * paid).mean(axis=1)
    assert lowest <= best <= 30
    assert revenue[0] >= revenue.max() - 1e-6


@pytest.mark.parametrize(
    ("spread", "market", "expected"),
    [
        (7, {}, 57),
        (-7, {}, 43),
        (7, {"step": "15min"}, 78),  # the impact is per MWh in a step
        (900, {}, 100),
        (-900, {}, 0),
        (7, {"bid_quantiles": [25, 75]}, Q75),
        (-7, {"bid_deviation": 0.02}, 48),
        (-7, {"bid_deviation": 0.2, "bid_quantiles": [25, 75]}, Q25),
        (7, {"bid_deviation": 0}, 50),
        (7, {"price_impact": 0}, Q90),
        (-7, {"price_impact": 0}, Q10),
        (0, {"price_impact": 0}, 50),
        (7, {"bidding": "quantile"}, 50),
        (7, {"bidding": "quantile", "settlement": "dual"}, 50),
    ],
)
def test_a_bid_leans_with_the_spread_within_its_bounds(spread, market, expected):
    bids = bid(desk_with(spread, **SINGLE | market))
    assert bids == pytest.approx([expected] * len(bids), abs=0.01)


def test_the_impact_is_per_megawatt_hour_at_a_site_in_kilowatts():
    desk = desk_with(7, {"capacity": 100_000, "unit": "kW"}, **SINGLE)
    assert bid(desk, 50_000) == [57_000] * 24


@pytest.mark.parametrize("market", [{}, DUAL])
def test_dual_prices_set_the_level_in_place_of_the_configured_costs(market):
    desk = Desk(cost_long=3, cost_short=1, **market).prices(GATE, PAST, cost_long=10, cost_short=30)
    assert bid(desk)[0] == pytest.approx(Q25, abs=0.1)


@pytest.mark.parametrize(
    ("market", "expected"),
    [
        (SINGLE, 50),
        (DUAL, 50),
        ({"cost_long": 3, "cost_short": 1}, Q75),
        (DUAL | {"cost_long": 3, "cost_short": 1}, Q75),
    ],
)
def test_few_prices_and_those_not_yet_available_move_no_bid(market, expected):
    values = {"price": 50, "price_imbalance": 0, "price_long": 50, "price_short": 500}
    later = [price(end, GATE + (end < GATE - 6 * DAY), **values) for end in PAST]
    assert bid(Desk(**market).take(0, prices=later))[0] == pytest.approx(expected, abs=0.1)


def test_a_preview_uses_no_price_that_is_still_to_come():
    desk = desk_with(7, **SINGLE).forecast(GATE - HOUR, 50)
    assert desk.of(topics.POSITION)[-1].bid == [50] * 24


def test_a_pattern_keeps_its_local_hour_across_a_change_of_the_clocks():
    change = parse_time("2025-03-30T01:00Z")
    peak = {end for end in PAST if end % DAY == (17 if end > change else 18) * HOUR}
    prices = [price(end, end, price=50, price_imbalance=50 - 9 * (end in peak)) for end in PAST]
    bids = np.array(bid(Desk(**SINGLE).take(GATE, prices=prices)))
    assert (bids.argmax(), bids.max() > 53, np.delete(bids, 18).max() < 51) == (18, True, True)


def test_noise_and_one_spike_are_not_taken_for_a_spread():
    ends = hours(GATE - 200 * DAY, GATE)
    costs = np.random.default_rng(1).normal(0, 30, len(ends))
    costs[-30] = 4000
    day = hours(START, START + DAY)
    expected = expected_costs(ends, costs, day, HOUR, "UTC", SpreadSettings())
    assert np.abs(expected).max() < 9


def test_a_bid_stays_within_declared_limits_as_known_at_the_gate():
    desk = desk_with(40, **SINGLE)
    for hour, known, fields in [
        (0, GATE, {"set_point": 70}),  # above every quantile, so the forecast does not show it
        (1, GATE, {"available_capacity": 80}),
        (2, GATE - 9, {"set_point": 70}),
        (2, GATE, {"revision": 1}),
        (3, GATE + 1, {"set_point": 70}),
    ]:
        limit = Limit(start=START + hour * HOUR, end=START + (hour + 1) * HOUR, **fields)
        entry = Availability(site="hill", available_at=known, limit=limit)
        desk.take(known, limit=DeskLimit(entry=entry, until=limit.end))
    assert bid(desk)[:5] == [70, 80, 90, 90, 90]


def test_a_bid_stays_within_an_undeclared_outage_and_sells_no_sun_at_night():
    stopped = normal_forecast("hill", 0, 0, GATE)
    fields = {"delivered_mean": stopped.mean, "delivered_quantiles": stopped.quantiles}
    assert bid(desk_with(40, **SINGLE), **fields) == [0] * 24
    solar = bid(desk_with(40, {**SOLAR, "id": "hill"}, **SINGLE), 0, deviation=0)
    assert (solar[7], solar[18]) == (0, 10)  # the plant is six hours behind the market


@pytest.mark.parametrize(
    "wrong", [{"bid_deviation": 0.1}, DUAL | {"bid_quantiles": [75, 25]}, {"currency": "euro"}]
)
def test_settings_that_would_do_nothing_are_refused(wrong):
    with pytest.raises(ValidationError):
        Market(timezone="UTC", **wrong)
