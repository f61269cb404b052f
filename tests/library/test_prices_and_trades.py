"""Prices and trades, from a file or a message to the messages for the desks."""

import gzip
import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sunvane
from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, iso, market_day, parse_time
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.files import InputFile
from sunvane.ingest.kinds import stream_of
from sunvane.ingest.prices import price_findings, read_prices
from sunvane.messages import topics
from sunvane.messages.internal import DeskMessage
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES
from support.fleet import T0, WIND, make_config
from support.market_input import checked, reasons

QUARTER = HOUR // 4
MARKET = {"timezone": "Europe/Berlin", "step": "15min"}
CONFIG = make_config(
    {**WIND, "aliases": ["WP-1"]},
    {**WIND, "id": "dale", "unit": "kW", "capacity": 10_000},
    {**WIND, "id": "idle"},
    portfolio=[{"id": "both", "sites": ["hill", "dale"]}],
    market={"de": {**MARKET, "sites": ["hill", "dale", "both"]}},
)
AUTUMN, SPRING = pd.Timestamp("2025-10-26").date(), pd.Timestamp("2025-03-30").date()


def local(times, form="%Y-%m-%d %H:%M"):
    return pd.to_datetime(times, unit="s", utc=True).tz_convert("Europe/Berlin").strftime(form)


def lines(header, rows):
    return "\n".join([header, *rows, ""])


def spans(items):
    return [(item.interval_start, item.interval_end) for item in items]


@pytest.fixture
def history(tmp_path):
    def read(text, **market):
        (tmp_path / "p.csv").write_text(text)
        return read_prices("de", Market(**MARKET | market), str(tmp_path / "p*"))

    return read


def test_a_file_may_change_from_hours_to_quarters_and_lack_rows(history):
    ends = [T0 + HOUR * n for n in (1, 2, 3, 4, 6, 7)]
    ends += [ends[-1] + QUARTER * n for n in (1, 2, 3, 4, 6, 7, 12)]
    prices = history(lines("interval_end,price", (f"{iso(end)},-5.5" for end in ends)))
    assert spans(prices) == [(e - (HOUR if e <= T0 + 7 * HOUR else QUARTER), e) for e in ends]
    assert {(p.price, p.available_at - p.interval_end) for p in prices} == {(-5.5, DAY)}


def test_starts_alone_reach_to_the_next_start(history):
    starts = [T0 + HOUR * n for n in range(4)] + [T0 + 4 * HOUR + QUARTER * n for n in range(4)]
    prices = history(lines("interval_start,price", (f"{iso(start)},1" for start in starts)))
    assert spans(prices) == list(zip(starts, [*starts[1:], T0 + 5 * HOUR], strict=True))


def test_a_few_corrections_are_each_for_one_step(history):
    prices = history(f"interval_end,price\n{iso(T0)},1\n{iso(T0 + HOUR)},2\n")
    assert spans(prices) == [(T0 - QUARTER, T0), (T0 + 3 * QUARTER, T0 + HOUR)]


@pytest.mark.parametrize("day", [AUTUMN, SPRING])
@pytest.mark.parametrize("step", [QUARTER, HOUR])
@pytest.mark.parametrize("layout", ["ends", "starts", "both", "by one clock", "range", "newest"])
def test_local_prices_are_placed_through_a_clock_change(history, day, step, layout):
    ends = market_day(day, "Europe/Berlin", step)
    first, last = local(ends - step), local(ends)
    naive = (pd.to_datetime(first) + pd.Timedelta(seconds=step)).strftime("%Y-%m-%d %H:%M")
    header, times = {
        "ends": ("interval_end,price", last),
        "newest": ("interval_end,price", last),
        "starts": ("Delivery Start,Price (EUR/MWh)", first),
        "both": ("interval_start,interval_end,price", first + "," + last),
        "by one clock": ("start,end,price", first + "," + naive),
        "range": ("MTU (CET/CEST),Day-ahead Price [EUR/MWh]", first + " - " + naive),
    }[layout]
    rows = [f"{time},{n}" for n, time in enumerate(times)]
    prices = history(lines(header, rows[::-1] if layout == "newest" else rows))
    assert spans(prices) == list(zip(ends - step, ends, strict=True))
    assert [price.price for price in prices] == list(range(len(ends)))


def test_numbered_settlement_periods(history):
    rows = (f"2025-10-26,{n},{n}" for n in range(1, 51))
    text = lines("Settlement Date,Settlement Period,Imbalance Price", rows)
    prices = history(text, timezone="Europe/London", step="30min")
    ends = market_day(AUTUMN, "Europe/London", 1800)
    assert spans(prices) == list(zip(ends - 1800, ends, strict=True))
    assert prices[-1].price_imbalance == 50


def test_an_imbalance_price_is_not_known_with_the_auction(history):
    text = f"interval_end,price,price_long,available_at\n{iso(T0)},50,40,{iso(T0 - DAY)}\n"
    ahead, late = history(text)
    assert (ahead.price, ahead.price_long, ahead.available_at) == (50, None, T0 - DAY)
    assert (late.price, late.price_long, late.available_at) == (None, 40, T0 + DAY)


def test_files_add_up_and_repeat_but_do_not_contradict(history, tmp_path):
    other = f"interval_end,price,price_short,revision\n{iso(T0)},50,70,0\n{iso(T0)},51,,1\n"
    (tmp_path / "p2.csv.gz").write_bytes(gzip.compress(other.encode()))
    prices = history(f"interval_end,price\n{iso(T0)},50\n{iso(T0)},50\n")
    assert [(p.price, p.price_short, p.revision) for p in prices] == [
        (50, None, 0),
        (50, 70, 0),
        (51, None, 1),
    ]
    with pytest.raises(InputError, match=r"p2.csv.gz: line 2: .* appears twice"):
        history(f"interval_end,price\n{iso(T0)},49\n")


def test_a_market_column_picks_rows_only_if_it_names_the_market(history):
    text = f"market,interval_end,price\nfr,{iso(T0)},1\nde,{iso(T0)},2\n"
    assert [price.price for price in history(text)] == [2]
    assert history(f"market,interval_end,price\nDE-LU,{iso(T0)},3\n")[0].market == "de"


def test_other_columns_do_not_spoil_a_file_of_costs(history, caplog):
    text = f"Start,May\ninterval_end,start,price,cost_long,cost_short\n{iso(T0)},23:00,low,1,2\n"
    [price] = history(text)
    assert (price.interval_end, price.cost_long, price.cost_short) == (T0, 1, 2)
    assert "only interval_end, cost_long, cost_short are read" in caplog.text


def test_the_limit_on_rows_counts_each_sites_copy(monkeypatch):
    monkeypatch.setattr("sunvane.ingest.validation.MAX_MESSAGE_ROWS", 5)
    text = f"interval_end,price\n{iso(T0)},1\n"
    assert checked(CONFIG, "prices", text).accepted == 1
    assert "limit of 5 rows" in reasons(checked(CONFIG, "prices", f"{text}{iso(T0 + HOUR)},1\n"))


def test_check_finds_missing_prices(history, tmp_path):
    history(lines("interval_end,price", (f"{iso(T0 + n * QUARTER)},{n}" for n in (1, 2, 3, 4, 8))))
    [finding] = price_findings("de", Market(**MARKET), str(tmp_path / "p.csv"))
    assert finding.doubtful
    assert "37.5% missing; 1 to 8 per MWh" in finding.text


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"price": "ten"}, "price: 'ten' is not a number"),
        ({"price": 1e13}, "beyond the limit"),
        ({"prize": 1}, "needs one or more of price"),
        ({"price": 1, "market": "fr"}, "unknown market 'fr'"),
        ({"price": 1, "interval_start": iso(T0)}, "does not follow"),
        ({"price": 1, "interval_start": iso(T0 - 2 * DAY)}, "longer than the limit"),
        ({"price": 1, "interval_end": iso(T0 + 32 * DAY)}, "31 days ahead"),
        ({"price_short": 1, "interval_end": iso(T0 + HOUR)}, "has not begun"),
        ({"price": 1, "interval_end": "2025-10-26 02:30"}, "add its UTC offset"),
    ],
)
def test_a_bad_price_costs_only_its_row(row, reason):
    rows = [{"interval_end": iso(T0)} | row, {"interval_end": iso(T0 - DAY), "price": 0}]
    validator = checked(CONFIG, "prices", json.dumps(rows), now=T0)
    assert (validator.accepted, len(validator.refused)) == (1, 1)
    assert reason in reasons(validator)
    assert json.loads(validator.refused[0].payload) == rows[0]


def test_prices_reach_each_desk_in_parts_and_one_desk_answers():
    rows = (f"{iso(T0 - n * QUARTER)},{n},{iso(T0 - 400 * DAY)}" for n in range(2500))
    validator = checked(CONFIG, "prices", lines("interval_end,price,available_at", rows), now=T0)
    for load, known_at in ((None, T0), ("history", T0 - 400 * DAY)):
        sent = outgoing(CONFIG, validator, T0, load, receipt="r")
        assert {message.topic for message in sent} == {topics.DESK}
        assert max(len(message.value) for message in sent) < MAX_MESSAGE_BYTES / 2
        for site in ("hill", "dale", "both"):
            parts = [DeskMessage.model_validate_json(m.value) for m in sent if m.key == site]
            assert [p.price for part in parts for p in part.prices] == list(range(2500))
            assert {p.available_at for part in parts for p in part.prices} == {known_at}
            assert {part.receipt for part in parts} == {"r" if site == "hill" else None}


SPAN = f"{iso(T0)},{iso(T0 + 2 * QUARTER)}"


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("site,power", "hill,-4"),
        ("site,power,side", "WP-1,4,Buy"),
        ("portfolio,Volume (MWh),Buy/Sell", "both,2,B"),
        ("site,quantity,unit", "hill,-2000,kWh"),
        ("site,Quantity [MW],Volume [MWh],direction", "dale,4,2,bought"),
        ("site,power", "dale,-4000"),
        ("site,power,BuySell,State", "hill,4,Buy,ACTI"),
        ("site,power,Buy / Sell", "hill,4,Buy"),
    ],
)
def test_a_trade_as_desks_write_it(columns, cells):
    header = f"Delivery Start,Delivery End,Trade ID,Price (€/MWh),{columns}"
    validator = checked(CONFIG, "trades", f"{header}\n{SPAN},T7,-12.5,{cells}\n", now=T0)
    [trade] = validator.trades
    assert trade.power == (-4000 if trade.site == "dale" else -4)
    assert (trade.id, trade.kind, trade.price) == ("T7", "intraday", -12.5)
    assert spans([trade]) == [(T0, T0 + 2 * QUARTER)]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"site": "moor"}, "unknown site 'moor'"),
        ({"site": "idle"}, "'idle' is in no market"),
        ({"site": None}, "site is missing"),
        ({"interval_end": iso(T0 + 600)}, "not on the market's steps of 15min"),
        ({"interval_start": iso(T0 - 3 * HOUR)}, "past the end of the market day 2025-04-30"),
        ({"power": 4000}, "the capacity is 10 MW"),
        ({"power": None}, "to cancel a trade, give a higher revision"),
        ({"power": -1, "side": "sell"}, "negative, which means bought"),
        ({"side": "long"}, "not buy or sell"),
        ({"kind": "forward"}, "not auction or intraday"),
        ({"id": "x" * 81}, "the limit is 80"),
        ({"interval_end": iso(T0 - 63 * DAY)}, "62 days ago"),
        ({"interval_end": iso(T0 + 32 * DAY)}, "31 days ahead"),
        ({}, "has no id either"),
        ({"status": "Rejected"}, "status is 'Rejected', not active or cancelled"),
        ({"Type": "Buy"}, "'Type' says that it is a purchase; call that column side"),
        ({"Price (ct/kWh)": 9}, "may be its price; give that per MWh"),
        ({"direction": "buy", "b/s": "b"}, "mean the same"),
    ],
)
def test_a_bad_trade_costs_only_its_row(row, reason):
    good = {"site": "hill", "interval_end": iso(T0), "power": 1}
    validator = checked(CONFIG, "trades", json.dumps([good, good | row]), now=T0)
    assert (validator.accepted, len(validator.refused)) == (1, 1)
    assert reason in reasons(validator)


def test_each_trade_in_json_has_its_own_names():
    rows = [{"id": "a"}, {"TradeId": "b", "Side": "buy", "Trade Price": 9}, {"direction": "buy"}]
    sent = json.dumps([{"interval_end": iso(T0), "power": 5} | row for row in rows])
    taken = [(t.id, t.power, t.price) for t in checked(CONFIG, "trades", sent, "hill").trades]
    assert taken == [("a", 5, None), ("b", -5, 9), ("", -5, None)]


@pytest.mark.parametrize("stream", ["prices", "trades"])
@pytest.mark.parametrize(
    ("columns", "cells", "reason"),
    [
        ("Price [€/MWh],currency,unit", "9,eur,MW", None),
        ("Price [GBP/MWh]", "9", "in GBP, but the market's currency is EUR"),
        ("Price (£/MWh)", "9", "in GBP"),
        ("price,currency", "9,PLN", "in PLN"),
        ("price\n,,MW,ct/kWh", "9", "in 'ct/kWh', but must be per MWh"),
    ],
)
def test_a_price_in_another_currency_or_unit_is_refused(stream, columns, cells, reason):
    config = make_config(WIND, market={"de": {**MARKET, "currency": "EUR"}})
    text = f"interval_start,interval_end,power,{columns}\n{SPAN},1,{cells}\n"
    validator = checked(config, stream, text, "de" if stream == "prices" else "hill")
    assert [row.price for row in getattr(validator, stream)] == ([] if reason else [9])
    assert (reason or "") in reasons(validator)


def test_prices_of_two_areas_are_refused_and_a_column_that_is_not_read_is_named():
    text = f"interval_start,interval_end,price,Price (ct/kWh),area\n{SPAN},5,0.5,DE\n"
    assert "passed over ['price_(ct/kwh)']" in checked(CONFIG, "prices", text).notes[0]
    validator = checked(CONFIG, "prices", f"{text}{SPAN},7,0.7,FR\n")
    assert (validator.prices, "differ in area" in reasons(validator)) == ([], True)


def test_what_is_ambiguous_in_trades_is_refused():
    text = f"site,interval_end,volume\nhill,{iso(T0)},1\n"
    assert "may be power or energy" in reasons(checked(CONFIG, "trades", text))
    hourly = lines("interval_end,power", (f"{iso(T0 + n * HOUR)},1" for n in range(24)))
    validator = checked(CONFIG, "trades", hourly, "hill")
    assert not validator.trades
    assert "give both interval_start and interval_end" in reasons(validator)


def test_a_cancelled_trade_replaces_the_one_that_was_booked():
    text = f"site,id,interval_end,power,status\nhill,a,{iso(T0)},3,Cancelled\n"
    [trade] = checked(CONFIG, "trades", text).trades
    assert (trade.power, trade.revision) == (None, 1)


def test_an_auction_result_in_local_time_on_the_long_day():
    ends = market_day(AUTUMN, "Europe/Berlin", QUARTER)
    rows = (f"auction;{t};{n},5" for n, t in enumerate(local(ends - QUARTER, "%d.%m.%Y %H:%M")))
    trades = checked(CONFIG, "trades", lines("kind;interval_start;kWh", rows), "dale").trades
    assert sorted((t.interval_end, t.power) for t in trades) == [
        (end, 4 * n + 2) for n, end in enumerate(ends)
    ]
    block = "start,end,MWh\n2025-10-26 00:00,2025-10-26 03:00,8\n"
    [trade] = checked(CONFIG, "trades", block, "hill").trades
    assert (trade.interval_end, trade.power) == (parse_time("2025-10-26T02:00Z"), 2)


def test_on_the_data_clock_trades_go_in_order_of_available_at():
    rows = [
        {"id": n, "interval_end": iso(T0 + DAY), "power": 1, "available_at": iso(T0 + n)}
        for n in (9, 3)
    ]
    sent = outgoing(CONFIG, checked(CONFIG, "trades", json.dumps(rows), "hill"), 1)
    assert [DeskMessage.model_validate_json(m.value).time for m in sent] == [T0 + 3, T0 + 9]


@pytest.mark.parametrize(
    ("columns", "cells", "kind"),
    [
        ("price,price_imbalance", "1,2", "prices"),
        ("price,price_imbalance,reviewer", "1,2,x", "prices"),
        ("Price (EUR/MWh),Volume (MWh)", "1,2", "prices"),
        ("price,P_avg", "1,2", "readings"),
        ("power,price", "1,2", "readings"),
        ("Yield (kWh),price", "1,2", "readings"),
        ("power,kind", "1,wind", "readings"),
        ("power,kind", "1,auction", "trades"),
        ("power,side", "1,buy", "trades"),
    ],
)
def test_the_kind_of_a_file_shows_in_its_columns(columns, cells, kind):
    text = f"interval_end,{columns}\n{iso(T0)},{cells}\n"
    assert stream_of(InputFile("f", text.encode())) == kind


def test_read_shows_prices_and_trades(tmp_path):
    (path := tmp_path / "f.csv").write_text(f"start,end,MWh,side\n{SPAN},2,buy\n")
    assert sunvane.read(path)[["kind", "power"]].values.tolist() == [["intraday", -4]]
    path.write_text(
        "Date;Hour;Spot Price\n" + "".join(f"01.05.2025;{n};{n},5\n" for n in range(1, 25))
    )
    first = sunvane.read(path, timezone="UTC").iloc[0]
    assert (first["interval_end"].timestamp(), first["price"]) == (T0 + HOUR, 1.5)
    path.write_text("interval_end,price\n2025-05-01 01:00,3\n")
    with pytest.raises(InputError, match="--timezone"):
        sunvane.read(path)


@given(
    st.sampled_from(["prices", "trades"]), st.integers(0, 150), st.text('09-:.,;"\nT{', max_size=4)
)
def test_damaged_input_is_read_or_refused(stream, place, junk):
    text = "start,end,power,price,id\n" + "2025-10-26 02:00,2025-10-26 02:15,1,2,a\n" * 2
    validator = checked(CONFIG, stream, text[:place] + junk + text[place + 2 :], None)
    outgoing(CONFIG, validator, T0)
    assert validator.accepted or validator.refused
