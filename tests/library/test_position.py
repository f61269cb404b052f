from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.times import DAY, HOUR, MINUTE, parse_time
from sunvane.messages import Override, RawTrade, Withdrawal, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import DeskMessage
from sunvane.products.desk import take_forecast, take_message
from sunvane.products.overrides import with_id
from sunvane.products.position import closing_trade
from support.fleet import WIND, make_config, normal_forecast

DELIVERY = date(2025, 3, 30)  # it has 23 hours in Berlin
GATE, START = parse_time("2025-03-29T11:00Z"), parse_time("2025-03-29T23:00Z")
NOON = START + 11 * HOUR


class Desk:
    """One site's desk, with all that it has sent."""

    def __init__(self, site=None, **market):
        markets = {"de": {"timezone": "Europe/Berlin", **market}}
        self.config = make_config({**WIND, "capacity": 100, **(site or {})}, market=markets)
        self.context, self.sent = LocalContext("hill"), []
        self.context.send = lambda topic, message: self.sent.append((topic, message))

    def forecast(self, time, mean, **more):
        take_forecast(self.config, normal_forecast("hill", mean, 5, time, **more), self.context)
        return self

    def take(self, time, **fields):
        take_message(self.config, DeskMessage(time=time, **fields), self.context)
        return self

    def trade(self, time, power, end=NOON, **more):
        return self.take(
            time, trades=[RawTrade(site="hill", interval_end=end, power=power, **more)]
        )

    def override(self, time, power, ends=(NOON,)):
        steps = {"valid_time": ends, "power": [power] * len(ends)}
        change = with_id(Override(day=DELIVERY, who="a", why="ice", time=time, **steps))
        self.take(time, override=change)
        return change.id

    def withdraw(self, time, id):
        return self.take(time, withdrawal=Withdrawal(id=id, who="b", time=time))

    def of(self, topic):
        return [message for name, message in self.sent if name == topic]

    @property
    def position(self):
        return [p for p in self.of(topics.POSITION) if p.day == DELIVERY][-1]

    def at(self, *names, end=NOON):
        row = self.position.valid_time.index(end)
        return [getattr(self.position, name)[row] for name in names]

    def bids(self):
        days = [day for day in self.of(topics.DAY_AHEAD) if day.day == DELIVERY]
        return [(day.revision, day.bid[day.valid_time.index(NOON)]) for day in days]


def test_the_preview_is_the_bid_that_the_gate_then_freezes():
    desk = Desk(cost_long=1, cost_short=3).forecast(GATE - HOUR, 50)
    desk.override(GATE - 1800, 20)
    draft = desk.position
    assert (draft.stage, desk.at("bid", "sold", "trade"), desk.bids()) == (
        "preview",
        [20, 0, None],
        [],
    )
    assert draft.bid[0] == pytest.approx(50 - 5 * 0.6745, abs=1e-3)
    desk.forecast(GATE, 50)
    assert desk.position.stage == "bid"
    assert desk.position.sold == draft.bid == desk.of(topics.DAY_AHEAD)[-1].bid


@pytest.mark.parametrize(("step", "count"), [("15min", 92), ("30min", 46), ("1h", 23)])
def test_a_new_forecast_opens_a_position_and_a_trade_closes_it(step, count):
    desk = Desk(step=step, lot=0.5).forecast(GATE, 50).forecast(GATE + HOUR, 41.3)
    assert len(desk.position.valid_time) == count
    assert desk.at("sold", "expected", "position", "change", "trade") == [
        50,
        41.3,
        -8.7,
        -8.7,
        -8.5,
    ]
    assert desk.position.quantiles["q10"][0] == pytest.approx(-8.7 - 5 * 1.28155, abs=1e-3)
    desk.trade(GATE + HOUR + 60, -8.5)
    assert desk.at("sold", "position", "change", "trade") == [41.5, -0.2, -8.7, 0]
    assert desk.at("sold", end=NOON + HOUR) == [50]
    desk.forecast(GATE + 2 * HOUR, 43.3)
    assert desk.at("change", "trade") == [2, 2]
    days = [p for p in desk.of(topics.POSITION) if p.day == DELIVERY]
    assert [(p.revision, p.sold_revision) for p in days] == [(0, 0), (1, 0), (2, 1), (3, 1)]


def test_the_auction_replaces_the_bid_and_trades_add_up_are_revised_and_cancelled():
    desk = Desk(step="15min").forecast(GATE, 50)
    desk.trade(GATE, 0, kind="auction", interval_start=NOON - HOUR)
    desk.trade(GATE, 3, id="a").trade(GATE, 4, id="b").trade(GATE, 4, id="b")
    assert desk.position.sold[39:45] == [50, 0, 0, 0, 7, 50]
    desk.trade(GATE, 5, id="b")
    [refusal] = desk.of(topics.REJECTED)
    assert "higher revision" in refusal.reason
    desk.trade(GATE, 5, id="b", revision=1).trade(GATE, None, id="a", revision=1)
    desk.trade(GATE, 3, id="a")
    assert desk.at("bid", "sold") == [50, 5]


def test_a_lot_is_in_megawatts_whatever_the_unit():
    desk = Desk({"capacity": 5000, "unit": "kW"})
    desk.forecast(GATE, 1000).forecast(GATE + HOUR, 1270)
    assert desk.at("position", "trade") == [270, 300]


@given(st.floats(0, 100), st.floats(-20, 120), st.sampled_from([0.1, 0.5, 1, 5]))
def test_the_closing_trade_is_the_best_whole_number_of_lots(expected, sold, lot):
    [trade] = closing_trade(np.array([expected]), np.array([sold]), np.array([100.0]), lot)
    totals = sold + lot * np.arange(-1300, 1300)
    allowed = totals[(totals >= -1e-6 * lot) & (totals <= 100 + 1e-6 * lot)]
    assert abs(sold + trade - expected) == pytest.approx(abs(allowed - expected).min(), abs=1e-5)


def test_steps_close_at_the_intraday_gate_and_keep_their_last_forecast():
    desk = Desk(intraday_gate="30min").forecast(GATE, 50).forecast(NOON - HOUR - 31 * MINUTE, 40)
    assert desk.at("closes_at", "trade") == [NOON - 90 * MINUTE, -10]
    desk.forecast(NOON - 90 * MINUTE, 30)
    assert desk.at("closes_at", "trade", "position") == [None, None, -20]
    desk.forecast(NOON, 10).trade(NOON + 60, -5)
    assert desk.at("expected", "position", "change") == [30, -15, 0]
    assert desk.position.quantiles["q50"][10] == -15
    assert desk.at("expected", end=NOON + HOUR) == [10]


def test_without_continuous_trading_only_auctions_keep_a_step_open():
    auctions = [{"gate": "15:00"}, {"gate": "10:00", "day": "same", "from": "12:00"}]
    desk = Desk(continuous=False, intraday_auctions=auctions).forecast(GATE, 50)
    first, second = GATE + 3 * HOUR, NOON - 2 * HOUR
    assert desk.position.closes_at == [first] * 11 + [second] * 12
    desk.forecast(first, 40)
    assert desk.position.trade == [None] * 11 + [-10] * 12
    market = desk.config.markets["hill"]
    assert market.next_call(GATE) == first - 15 * MINUTE
    assert market.next_call(START) == second - 15 * MINUTE


def test_the_limit_alerts_once_again_as_the_position_grows_and_clears():
    desk = Desk(position_limit={"hill": 10}).forecast(GATE - HOUR, 0).forecast(GATE, 50)
    desk.take(GATE, trades=[])
    for hour, mean in enumerate([41, 39, 40.5, 38, 20, 45], 13):  # today's is over by then
        desk.forecast(GATE + hour * HOUR, mean)
    alerts = [
        a for a in desk.of(topics.ALERTS) if (a.name, a.subject) == ("position-limit", "short")
    ]
    assert [(a.state, a.size) for a in alerts] == [
        ("raised", -0.11),
        ("raised", -0.3),
        ("cleared", None),
    ]
    assert "11 MW short" in alerts[0].detail


def test_a_day_without_a_bid_is_all_open_but_no_trade_rests_on_a_guess():
    desk = Desk().forecast(GATE, 50, guessed=[True] * 72)
    assert (desk.position.stage, desk.at("bid", "position", "trade")) == (
        "no-bid",
        [None, 50, None],
    )
    needed = desk.override(GATE + 60, 20, desk.position.valid_time)
    assert (desk.position.stage, desk.at("sold", "trade"), desk.bids()) == (
        "bid",
        [20, 0],
        [(1, 20)],
    )
    desk.withdraw(GATE + 120, needed)
    assert "cannot be made without" in desk.of(topics.REJECTED)[0].reason
    assert desk.bids() == [(1, 20)]


def test_an_override_after_the_gate_opens_a_position_until_it_is_withdrawn():
    desk = Desk().forecast(GATE, 50)
    first, second = desk.override(GATE + 60, 30), desk.override(GATE + 120, 20)
    assert desk.at("sold", "forecast", "expected", "trade") == [50, 50, 20, -30]
    desk.withdraw(GATE + 180, second).withdraw(GATE + 181, second)
    assert desk.at("expected") == [30]
    desk.withdraw(GATE + 240, first)
    assert desk.bids() == [(0, 50), (1, 30), (2, 20), (3, 30), (4, 50)]
    model, *_, last = desk.of(topics.DAY_AHEAD)
    assert (last.quantiles, last.overrides) == (model.quantiles, [])
    assert [w.id for w in last.withdrawn] == [second, first]
    assert not desk.of(topics.REJECTED)
    desk.withdraw(GATE + 300, "0" * 12)
    assert "no override in force" in desk.of(topics.REJECTED)[0].reason


def test_an_override_for_today_moves_the_position_and_leaves_the_bid():
    desk = Desk().forecast(GATE, 50).forecast(START + HOUR, 50)
    made = desk.override(START + HOUR, 5, [NOON, NOON + HOUR])
    desk.forecast(START + 2 * HOUR, 60)
    assert (desk.at("forecast", "expected", "position"), desk.bids()) == ([60, 5, -45], [(0, 50)])
    assert desk.position.quantiles["q01"][10] == -50  # power is never below 0
    desk.withdraw(NOON + 60, made)
    assert desk.at("expected") + desk.at("expected", end=NOON + HOUR) == [5, 60]


def test_a_missed_gate_shows_in_the_position():
    desk = Desk().forecast(GATE - HOUR, 50).take(GATE + 21 * MINUTE)
    assert (desk.position.stage, desk.at("sold", "fallback")[0]) == ("bid", 50)


def test_state_stays_bounded():
    desk, sizes = Desk(), []
    for day in range(72):
        desk.forecast(GATE + day * DAY, 50, step=HOUR)
        sizes.append(len(desk.context.scan("")))
    assert sizes[-1] == sizes[-5]


def test_overrides_that_the_first_release_stored_still_hold():
    desk = Desk().forecast(GATE - DAY, 50)
    old = {"day": str(DELIVERY), "who": "a", "why": "ice", "time": GATE - 60, "power": [7]}
    desk.context.put_json(f"early/{DELIVERY}", [old | {"valid_time": [NOON]}])
    for prefix in ("migrated", "sold/", "base/", "position/", "override/"):
        desk.context.delete_range(prefix)
    desk.forecast(GATE, 60)
    today = [p for p in desk.of(topics.POSITION) if p.day < DELIVERY][-1]
    assert (desk.bids(), today.sold[-1], today.position[-1]) == ([(0, 60), (1, 7)], 50, 10)


def test_a_trade_on_other_steps_replaces_its_earlier_revision_and_never_adds_to_it():
    desk = Desk(step="15min").forecast(GATE, 50)
    hourly = {"kind": "auction", "interval_start": NOON - HOUR}
    quarters = range(NOON - 45 * MINUTE, NOON + 1, 15 * MINUTE)
    desk.trade(GATE, 30, **hourly)
    for revision, sold in ((0, 30), (1, 20)):
        for end in quarters:
            desk.trade(GATE, 20, end, kind="auction", revision=revision)
        assert desk.trade(GATE, 30, **hourly).position.sold[39:45] == [50, *[sold] * 4, 50]
    assert len(desk.of(topics.REJECTED)) == 4


def test_a_cancellation_that_does_not_take_effect_is_refused():
    desk = Desk().forecast(GATE, 50).trade(GATE, 3, id="a", revision=2)
    assert desk.trade(GATE, None, id="a", revision=1).at("sold") == [53]
    assert "is at revision 2; cancel it with a higher one" in desk.of(topics.REJECTED)[0].reason


def test_overrides_hold_when_the_market_turns_from_hours_to_quarters():
    desk = Desk(step="1h").forecast(GATE, 50)
    fields = {"day": DELIVERY, "who": "a", "why": "ice", "time": GATE, "step_seconds": HOUR}
    desk.take(GATE, override=Override(valid_time=[NOON], power=[20], **fields))
    desk.config = Desk(step="15min").config
    desk.override(GATE + 60, 10, [NOON + HOUR])
    assert desk.position.expected[39:48] == [50, 20, 20, 20, 20, 50, 50, 50, 10]
    assert desk.bids() == [(0, 50), (1, 20), (2, 20)]
