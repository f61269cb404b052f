from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.config.market import Market
from sunvane.core.times import DAY, HOUR, MINUTE, parse_time
from sunvane.messages import RawTrade, VendorForecast, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.flags import Flag
from sunvane.messages.internal import ReceiptUpdate
from sunvane.products.price_book import MAX_VALUES, PriceBook
from sunvane.products.settlement.totals import by_month, day_total
from support.fleet import SOLAR, T0, WIND, hours, normal_forecast
from support.trading import Desk, price

DELIVERY = date(2025, 3, 30)  # it has 23 hours in Berlin
GATE, START = parse_time("2025-03-29T11:00Z"), parse_time("2025-03-29T23:00Z")
END = START + 23 * HOUR
ENDS = hours(START, END).tolist()
DUAL = {"price": 50, "price_long": 40, "price_short": 80}


def sold_50(**market):
    return Desk(**market).forecast(GATE, 50)


def settled(power, prices=DUAL, **market):
    return (
        sold_50(**market).meter(END, ENDS, power).prices(END, ENDS, **prices).settlement(DELIVERY)
    )


@pytest.mark.parametrize(
    ("power", "prices", "market", "revenue", "cost"),
    [
        (60, DUAL, {}, 2500 + 400, 100),
        (40, DUAL, {}, 2500 - 800, 300),
        (40, {"price": 50, "cost_long": 10, "cost_short": 30}, {}, 2500 - 800, 300),
        (40, {"price": -20, "price_imbalance": -70}, {}, -1000 + 700, -500),
        (60, DUAL, {"price_impact": 0.5}, 2500 + 10 * 35, 150),
        (
            40,
            {**DUAL, "price_imbalance": 20},
            {"settlement": "single", "price_impact": 1},
            2200,
            -200,
        ),
        (60, {**DUAL, "price_long": 80}, {"settlement": "single"}, 3300, -300),
        (60, DUAL, {"settlement": "single"}, None, None),
        (60, {"price": 50, "price_short": 80}, {}, None, None),
    ],
)
def test_each_step_is_settled_at_the_price_of_its_direction(power, prices, market, revenue, cost):
    day = settled(power, prices, **market)
    assert (day.revenue, day.imbalance_cost) == ([revenue] * 23, [cost] * 23)
    assert day.status == ["no-price" if revenue is None else "settled"] * 23


def test_a_site_in_kilowatts_on_quarter_hours_earns_by_the_megawatt_hour():
    site = {"capacity": 100_000, "unit": "kW"}
    desk = Desk(site, step="15min", price_impact=2).forecast(GATE, 50_000)
    day = desk.meter(END, ENDS, 58_000).prices(END, ENDS, **DUAL).settlement(DELIVERY)
    assert day.revenue == [12.5 * 50 + 2 * (40 - 2 * 2)] * 92
    assert day_total(day).energy_mwh == 58 * 23


def test_trades_earn_their_own_price_or_else_the_markets():
    desk = sold_50().meter(END, ENDS, 60).prices(END, ENDS[:3], **DUAL, price_intraday=45)
    trades = [
        {"interval_end": ENDS[0], "power": 10, "price": 70},
        {"interval_end": ENDS[1], "power": 10},
        {"interval_end": ENDS[2], "power": 60, "price": 55, "kind": "auction"},
        {"interval_end": ENDS[3], "power": 10},
    ]
    desk.prices(END, ENDS[3:4], **DUAL).take(
        END, trades=[RawTrade(site="hill", **t) for t in trades]
    )
    day = desk.settlement(DELIVERY)
    assert (day.revenue[:4], day.bid_revenue[:4]) == ([3200, 2950, 3300, None], [2900] * 3 + [None])
    assert (day_total(day).trading_gain, day_total(day).gap_to_perfect) == (750, -450)


def test_what_cannot_be_settled_is_counted_and_left_out_of_the_sums():
    flags = [Flag.OUT_OF_RANGE, Flag.STUCK, Flag.OUTAGE, *[0] * 17]
    desk = sold_50().meter(END, ENDS[:20], 60, flags).prices(END, ENDS[:19], **DUAL)
    day = desk.forecast(END + DAY + HOUR, 50).settlement(DELIVERY)
    assert day.status[:3] == ["no-reading", "estimated", "settled"]
    total = day_total(day)
    assert (total.settled, total.estimated, total.no_reading, total.no_price) == (18, 1, 4, 1)
    assert (total.unsettled, total.revenue) == (5, 18 * 2900)
    unbid = day_total(desk.settlement(date(2025, 3, 31)))
    assert (unbid.no_bid, unbid.revenue) == (24, None)
    [march] = by_month([total, unbid])
    assert (march.steps, march.unsettled, march.revenue) == (47, 29, total.revenue)


def test_a_price_settles_nothing_before_it_is_available_and_is_revised_by_itself():
    desk = sold_50().meter(END, ENDS, 60)
    desk.take(0, prices=[price(end, END + 5 * HOUR, **DUAL) for end in ENDS])
    desk.take(0, prices=[price(ENDS[0], END + 9 * HOUR, price_long=-40, revision=1)])
    for hour in range(1, 12):
        desk.forecast(END + hour * HOUR, 50)
    days = [day for day in desk.of(topics.SETTLEMENT) if day.day == DELIVERY]
    assert [(day.revision, day.issue_time - END, day.revenue[0]) for day in days] == [
        (0, 0, None),
        (1, 5 * HOUR, 2900),
        (2, 9 * HOUR, 2100),
    ]


def test_readings_revise_a_day_under_way_once_an_hour_and_repeats_never():
    desk = Desk({"step": "5min"}).forecast(GATE, 50).prices(GATE, ENDS, **DUAL)
    for end in range(START + 5 * MINUTE, START + 3 * HOUR + 1, 5 * MINUTE):
        desk.meter(end, [end], 60).forecast(end, 50)
    assert [day.issue_time - START for day in desk.of(topics.SETTLEMENT)] == [300, 3900, 7500]
    desk.prices(end, ENDS, **DUAL).prices(end, ENDS, **DUAL)
    assert [day_total(day).settled for day in desk.of(topics.SETTLEMENT)[3:]] == [12]


def test_a_contradicting_price_is_refused_and_counted_in_the_receipt():
    desk = sold_50().meter(END, ENDS, 60).prices(END, ENDS, **DUAL)
    sent = [price(ENDS[0], END, price=51, price_intraday=9), price(ENDS[1], END, price=50)]
    desk.take(END, prices=sent, receipt="r")
    [update] = [ReceiptUpdate.model_validate_json(each.value) for each in desk.context.outputs]
    assert (update.rejected, len(desk.of(topics.REJECTED))) == (1, 1)
    assert "price is known as 50; give a correction a higher revision" in update.reasons[0]
    assert desk.settlement(DELIVERY).price[0] == 50


def test_a_vendor_counts_as_it_stood_at_the_gate_and_on_shared_steps():
    desk = Desk()
    for issue, known, mean in [(-3, -3, 60), (-5, -2, 10), (-1, 1, 20)]:
        forecast = normal_forecast("hill", mean, 5, GATE + issue * HOUR)
        named = forecast.model_copy(update={"model": "acme"})
        time = GATE + known * HOUR
        entry = VendorForecast(site="hill", available_at=time, forecast=named, known_at=time)
        desk.take(time, vendor=entry)
    early = normal_forecast("hill", 30, 5, START - 70 * HOUR).model_copy(update={"model": "short"})
    desk.take(GATE, vendor=entry.model_copy(update={"forecast": early, "known_at": GATE}))
    desk.forecast(GATE, 50).meter(END, ENDS, 60).prices(END, ENDS, **DUAL)
    gaps = day_total(desk.settlement(DELIVERY)).vendors
    assert [(name, gap.steps, gap.gain) for name, gap in gaps.items()] == [
        ("acme", 23, -100 * 23),
        ("short", 2, 200 * 2),
    ]


def test_a_portfolio_is_settled_on_what_its_members_metered():
    members = [
        {**WIND, "capacity": 100},
        {**SOLAR, "capacity": 1000, "unit": "kW", "step": "30min"},
    ]
    desk = Desk(members=members).forecast(GATE, 50)
    halves = [end - back for end in ENDS[:2] for back in (1800, 0)]
    desk.meter(END, ENDS[:3], 30, of="hill", available_share=[0.5] * 3)
    desk.meter(END, [*halves, ENDS[3] - 1800, ENDS[3]], [0, 1000] * 3, of="field")
    day = desk.prices(END, ENDS, **DUAL).settlement(DELIVERY)
    assert day.delivered[:4] == [30.5, 30.5, 30.3, None]
    assert day.status[:4] == ["settled", "settled", "estimated", "no-reading"]


def test_the_state_stops_growing_and_a_jump_of_the_clock_loses_no_price():
    desk, sizes = Desk(step="1h"), []
    for gate in range(GATE, GATE + 140 * DAY, 5 * DAY):
        ends = hours(gate - 5 * DAY, gate).tolist()
        desk.forecast(gate, 50).meter(gate, ends, 60).prices(gate, ends, **DUAL)
        sizes.append(len(desk.context.scan("")))
    assert sizes[-1] <= sizes[18] + 2
    desk.forecast(gate + 3000 * DAY, 50)
    book = PriceBook(desk.config.markets["hill"], desk.context)
    assert book.at(np.array([gate - 50 * DAY]), HOUR, gate).day_ahead == 50
    desk.prices(gate, [GATE], **DUAL)
    assert "keeps no prices from before" in desk.of(topics.REJECTED)[-1].reason


_ENTRIES = st.tuples(
    st.integers(-8, 8), st.sampled_from([1, 3, 6, 12, 288]), st.integers(0, 2), st.integers(0, 2)
)


@given(st.lists(_ENTRIES, max_size=12, unique_by=lambda e: e[:3]), st.sampled_from([900, HOUR]))
def test_the_book_equals_a_count_by_the_minute(entries, step):
    prices = [
        price(T0 + end * cells * 300, T0 + known, cells * 300, price=value - 5, revision=revision)
        for value, (end, cells, revision, known) in enumerate(entries)
    ]
    book = PriceBook(Market(timezone="UTC"), LocalContext("hill"))
    assert not book.add(prices[:4]) + book.add(prices)

    def at(minute):
        covering = [
            (p.revision, p.interval_start - p.interval_end, p.price)
            for p in prices
            if p.interval_start < minute <= p.interval_end and p.available_at <= T0 + 1
        ]
        return max(covering)[2] if covering else np.nan

    ends = T0 + step * np.arange(-3, 4)
    expected = [np.mean([at(end - back) for back in range(0, step, MINUTE)]) for end in ends]
    assert book.at(ends, step, T0 + 1).day_ahead == pytest.approx(expected, nan_ok=True)


def test_a_day_holds_a_limited_number_of_revisions():
    values = {**DUAL, "price_intraday": 1}
    sent = [price(T0, T0, revision=number, **values) for number in range(MAX_VALUES // 4 + 1)]
    [(refused, reason)] = PriceBook(Market(timezone="UTC"), LocalContext("hill")).add(sent)
    assert (refused, "limit" in reason) == (sent[-1], True)


def test_an_auction_result_keeps_its_price_beside_one_that_has_none():
    result = {"site": "hill", "kind": "auction", "interval_end": ENDS[0], "power": 30}
    trades = [RawTrade(id="a", price=70, **result), RawTrade(id="b", **result)]
    desk = sold_50().take(GATE, trades=trades).meter(END, ENDS, 60).prices(END, ENDS, **DUAL)
    assert desk.settlement(DELIVERY).revenue[0] == 30 * 70 + 30 * 50


def test_a_correction_on_the_last_day_that_takes_one_still_finds_the_bid():
    desk = sold_50().meter(END, ENDS, 60).prices(END, ENDS, **DUAL)
    desk.forecast(last_gate := desk.config.markets["hill"].gate_of(date(2025, 6, 1)), 50)
    desk.prices(last_gate, ENDS, price_long=10, revision=1)
    assert desk.settlement(DELIVERY).revenue == [2500 + 100] * 23


def test_a_jump_of_the_clock_loses_no_bid_and_no_trade():
    desk = sold_50().take(GATE, trades=[RawTrade(site="hill", interval_end=END, power=10, price=1)])
    desk.forecast(GATE + 365 * DAY, 50).forecast(START, 50)
    day = desk.meter(END, ENDS, 60).prices(END, ENDS, **DUAL).settlement(DELIVERY)
    assert day.revenue[-2:] == [2900, 2510]


def test_a_price_from_history_is_known_once_it_arrives_live():
    desk = sold_50().meter(END, ENDS, 60)
    desk.take(START, prices=[price(end, end + DAY, **DUAL) for end in ENDS])
    assert desk.prices(END, ENDS, **DUAL).settlement(DELIVERY).revenue == [2900] * 23


def test_a_price_may_hold_for_a_day_of_25_hours():
    book = PriceBook(Market(timezone="UTC"), LocalContext("hill"))
    assert not book.add([price(T0, T0, 25 * HOUR, price=7)])
    assert book.at(hours(T0 - 25 * HOUR, T0), HOUR, T0).day_ahead.tolist() == [7] * 25


def test_a_market_that_turns_to_best_value_bids_takes_a_year_of_prices():
    desk = Desk().prices(GATE, [GATE], **DUAL).forecast(GATE, 50)
    desk.config, old = Desk(bidding="best-value").config, GATE - 300 * DAY
    desk.prices(GATE, [old], **DUAL).forecast(GATE + DAY, 50)
    book = PriceBook(desk.config.markets["hill"], desk.context)
    assert book.at(np.array([old]), HOUR, GATE).day_ahead == 50
