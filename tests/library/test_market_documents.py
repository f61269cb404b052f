"""ENTSO-E's documents and Elexon's outage messages, with the right values of the public samples."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import sunvane
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.ingest.history import ingest_history
from sunvane.ingest.vendor_files import vendor_forecasts
from sunvane.messages import Limit
from sunvane.models.availability import AvailabilitySchedule, by_minute
from support.fleet import SOLAR, T0, WIND, make_config
from support.market_input import checked, document, reasons, remit, series, tags, zipped
from support.reading import read

MARKET = make_config(market={"es": {"timezone": "Europe/Madrid"}})
UNITS = {f"T_HOWAO-{n}": 400 for n in (1, 2, 3)}
FARM = {**WIND, "capacity": 1200, "step": "30min"}
NO_DATA = document(
    "Acknowledgement", "", tags(Reason=tags(code=999, text="No matching data found"))
)


def price(amount, **more):
    return tags(price__amount=amount, **more)


def test_day_ahead_prices(market):
    path = market / "entsoe/day-ahead-prices.xml"
    prices = read(path)["price"]
    assert (len(prices), prices["2025-09-28T23:00:00Z"]) == (240, 51.6)
    assert prices["2025-09-30T22:15:00Z"] == 105.1
    frame = sunvane.read(path)
    lengths = (frame["interval_end"] - frame["interval_start"]).dt.seconds
    assert lengths.tolist() == [HOUR] * 48 + [900] * 192
    taken = checked(MARKET, "prices", path.read_bytes()).prices
    assert [each.price for each in taken] == prices.tolist() == frame["price"].tolist()


def test_imbalance_prices(market):
    path = market / "entsoe/imbalance-prices.xml"
    prices = read(path)[["price_long", "price_short"]]
    assert (len(prices.dropna()), *prices.loc["2024-01-01T00:15:00Z"]) == (384, 45.93, 45.93)
    assert sunvane.read(path)["price_short"].tolist() == prices["price_short"].tolist()
    taken = checked(MARKET, "prices", zipped(path.read_bytes())).prices
    assert (len(taken), taken[0].price_long) == (384, 45.93)


def test_wind_and_solar_forecast(market):
    path = market / "entsoe/wind-solar-forecast.xml"
    assert sunvane.read(path)["psrType"].value_counts().to_dict() == {"B16": 288, "B19": 288}
    wind = read(path, where="psrType=B19")["power"]
    assert (len(wind), wind["2024-02-07T23:15:00Z"]) == (288, 2224)

    sites = [{**WIND, "aliases": ["10YFI-1--------U/B19"]}, {**SOLAR, "aliases": ["B16"]}]
    config = make_config(*sites, verification={"vendors": ["fingrid"]})
    forecasts = {f.site: f for f in vendor_forecasts(config, path.read_bytes(), 1 << 20)}
    hill = forecasts["hill"]
    assert (hill.issue_time, len(forecasts)) == (parse_time("2024-02-09T18:33:40Z"), 2)
    assert hill.valid_time[0] == parse_time("2024-02-09T19:00Z")
    assert hill.mean[-1] == pytest.approx(wind.iloc[-4:].mean())


def test_a_sites_series_are_added_up_in_its_unit_and_on_its_step():
    config = make_config({**WIND, "unit": "kW", "step": "30min"}, verification={"vendors": ["v"]})
    parts = [
        series({1: tags(quantity=q)}, step=step, psrType=kind, quantity_Measure_Unit__name="MAW")
        for kind, step, q in (("B18", "PT60M", 2), ("B19", "PT15M", 3), ("B16", "PT15M", 9))
    ]
    files = zipped(*(document("GL", "A69", *parts, created=T0 - n) for n in (1, 2)))
    assert [f.mean for f in vendor_forecasts(config, files, 1 << 20)] == [[5000, 5000]] * 2
    with pytest.raises(InputError, match="when all of its steps had ended"):
        vendor_forecasts(config, document("GL", "A69", *parts, created=T0 + DAY).encode(), 1 << 20)
    with pytest.raises(InputError, match="give one an alias"):
        vendor_forecasts(config, document("GL", "A69", parts[2]).encode(), 1 << 20)


@pytest.mark.parametrize(("curve", "prices"), [("A03", [5, 5, -1, -1]), ("A01", [5, -1])])
def test_only_in_blocks_does_a_point_hold_until_the_next(curve, prices):
    text = document("Publication", "A44", series({3: price(-1), 1: price(5)}, curve=curve))
    assert [each.price for each in checked(MARKET, "prices", text).prices] == prices


def test_of_several_auctions_the_first_is_taken():
    sequence = "classificationSequence_AttributeInstanceComponent__position"
    text = document(
        "Publication",
        "A44",
        series({1: price(2)}, **{sequence: 2}),
        series({1: price(1)}, step="PT60M", **{sequence: 1}),
        series({1: price(3)}, step="PT60M", contract_MarketAgreement__type="A07"),
    )
    validator = checked(MARKET, "prices", text)
    assert [(each.price, each.price_intraday) for each in validator.prices] == [(1, 3)]
    assert "passed over 4 prices" in validator.notes[-1]


def test_each_direction_has_its_price_and_final_prices_replace_others():
    def imbalance(status, **amounts):
        points = (
            tags(imbalance_Price__amount=amount, imbalance_Price__category=category)
            for category, amount in amounts.items()
        )
        parts = (series({1: point}, step="PT60M") for point in points)
        return document("Balancing", "A85", *parts, docStatus=tags(value=status))

    files = zipped(imbalance("A01", A04=10, A05=90), imbalance("A02", A04=11, A05=80))
    prices = checked(MARKET, "prices", files).prices
    assert [(p.price_long, p.price_short, p.revision) for p in prices] == [(10, 90, 0), (11, 80, 1)]


ONE = {1: price(1)}
BAD_DOCUMENTS = {
    "an acknowledgement, which holds no data; ENTSO-E answered: No matching data": NO_DATA,
    "DOCTYPE": '<!DOCTYPE a [<!ENTITY b "c">]>' + document("Publication", "A44", "&b;"),
    "nested deeper than the limit": document("Publication", "A44", "<a>" * 40 + "</a>" * 40),
    "damaged or cut short": document("Publication", "A44", series(ONE))[:-9],
    "limit of 150,000 intervals": document(
        "Publication", "A44", series(ONE, hours=10**5, step="PT1M")
    ),
    "curve type 'A02'": document("Publication", "A44", series(ONE, curve="A02")),
    "position 1 appears twice": document("Publication", "A44", series(ONE | {" 1": price(2)})),
    "'x' is not a number": document("Publication", "A44", series({1: price("x")})),
    "not per MWh": document("Publication", "A44", series(ONE, price_Measure_Unit__name="MAW")),
    "differ in area": document(
        "Publication", "A44", *(series(ONE, in_Domain__mRID=a) for a in "ab")
    ),
    "prices are A44 or A85": document("GL", "A75", series(ONE)),
}


@pytest.mark.parametrize("reason", BAD_DOCUMENTS)
def test_a_bad_document_is_refused_whole(reason):
    validator = checked(MARKET, "prices", BAD_DOCUMENTS[reason])
    assert reason in reasons(validator)
    assert not validator.accepted


@pytest.mark.parametrize("stream", ["readings", "availability", "trades"])
def test_a_document_of_another_kind_is_named(stream):
    assert "acknowledgement" in reasons(checked(MARKET, stream, NO_DATA))
    prices = document("Publication", "A44", series(ONE))
    assert "this " in reasons(checked(MARKET, stream, prices))


def changes(config, *contents):
    """The entries that the messages lead to, each with the time when it became known."""
    validator = checked(config, "availability", contents[0])
    for content in contents[1:]:
        validator.absorb(checked(config, "availability", content))
    notices = ingest_history(validator, ["hill"])["hill"].notices
    assert not validator.refused, reasons(validator)
    return [(time, notice.limit) for (time, _), listed in notices.items() for notice in listed]


def caps(config, entries, ends, known_at=np.inf):
    """The mean of the share in service and of the set point in each step."""
    schedule, ends = AvailabilitySchedule(), np.array(ends)
    for time, limit in entries:
        if time <= known_at:
            schedule.add(limit)
    site = config.sites["hill"]
    share, cap = by_minute(site, schedule.between(ends[0] - site.step, ends[-1]), ends)
    return share.mean(axis=1).tolist(), np.minimum(cap, site.capacity).mean(axis=1).tolist()


@pytest.mark.parametrize("naming", [{"generating_units": UNITS}, {"aliases": list(UNITS)}])
def test_the_limits_of_hornseas_units_add_up(market, naming):
    config = make_config(FARM | naming)
    entries = changes(config, (market / "gb-2024/remit.json").read_bytes())
    for end, known_at, limit in (
        ("2024-03-01T12:30Z", "2024-02-29T09:20Z", 830),
        ("2024-05-09T12:30Z", "2024-05-08T09:20Z", 700),
        ("2024-05-09T12:30Z", "2024-05-09T09:20Z", 550),
    ):
        assert caps(config, entries, [parse_time(end)], parse_time(known_at)) == ([1], [limit])


def test_read_shows_each_revision_of_the_messages(market):
    frame = sunvane.read(market / "gb-2024/remit.json")
    assert len(frame.groupby(["id", "revision"])) == 64
    known = frame[frame["available_at"] <= "2024-05-09T09:20Z"]
    newest = known[known["revision"] == known.groupby("id")["revision"].transform("max")]
    noon = pd.Timestamp("2024-05-09T12:15Z")
    running = newest[(newest["start"] < noon) & (newest["end"] > noon)]
    assert (running["capacity"] - running["available_capacity"]).sum() == 1200 - 550


def test_a_units_planned_outage(market):
    path = market / "entsoe/outage.xml"
    start, end = parse_time("2024-01-03T05:00Z"), parse_time("2024-01-03T15:50Z")
    [row] = sunvane.read(path).itertuples()
    assert (row.start.timestamp(), row.end.timestamp(), row.available_capacity) == (start, end, 0)
    for name in ("22WSAINT-150221B", "22WSAINT-000221B", "SAINT-GHISLAIN STEG"):
        config = make_config({**WIND, "capacity": 390, "aliases": [name]})
        [(_, limit)] = changes(config, path.read_bytes())
        assert (limit.start, limit.end, limit.set_point) == (start, end, 0)


def unavailability(points, **head):
    unit = "production_RegisteredResource__pSRType__powerSystemResources__mRID"
    body = series(
        {n: tags(quantity=q) for n, q in points.items()},
        hours=3,
        step="PT1M",
        period="Available_Period",
        **{unit: "A"},
    )
    return document("Unavailability", "A80", body, **head)


@pytest.mark.parametrize("status", ["A09", "A13"])
def test_a_document_is_revised_and_then_cancelled(status):
    site = {**WIND, "unit": "kW", "capacity": 10_000, "outages": "scale"}
    config = make_config(site | {"generating_units": {"A": 6000, "B": 4000}})
    first, second = unavailability({1: 0}), unavailability({1: 6, 61: 1}, revisionNumber=2)
    # The first revision is downloaded again later, which does not bring it back.
    again = unavailability({1: 0}, created=T0 + 1)
    ended = unavailability({1: 6}, revisionNumber=2, docStatus=tags(value=status))
    ends = [T0 + HOUR, T0 + 2 * HOUR, T0 + 4 * HOUR]
    assert caps(config, changes(config, first), ends)[0] == pytest.approx([0.4, 0.4, 1])
    assert caps(config, changes(config, zipped(first, second), again), ends)[0] == [1, 0.5, 1]
    assert caps(config, changes(config, first, second, ended, second), ends)[0] == [1, 1, 1]


SMALL = make_config({**WIND, "generating_units": {"A": 6, "B": 4}})
MESSAGES = st.lists(
    st.tuples(*(st.integers(0, most) for most in (3, 60, 60, 4, 5, 99))), min_size=1, max_size=12
)


@given(MESSAGES)
def test_the_schedule_is_that_of_the_newest_revisions_in_any_order(drawn):
    messages, newest = [], {}
    for number, (event, first, hours, power, status, published) in enumerate(drawn):
        start, unit = T0 + first * HOUR, "AB"[event % 2]
        more = {"revisionNumber": number, "eventStatus": "Active" if status else "Dismissed"}
        messages.append(remit(f"m{event}", unit, start, start + hours * HOUR, power, **more))
        messages[-1]["publishTime"] = pd.Timestamp(T0 + published, unit="s").isoformat()
        held = (published, number), unit, range(first, first + hours * bool(status)), power
        newest[event] = max(newest.get(event, held), held, key=lambda each: each[0])
    expected = [
        sum(
            min([whole, *(p for _, u, span, p in newest.values() if u == unit and hour in span)])
            for unit, whole in (("A", 6), ("B", 4))
        )
        for hour in range(121)
    ]
    validator = checked(SMALL, "availability", json.dumps(messages))
    # As they would arrive live: in the order drawn, whenever they were published.
    validator.limits = [each.model_copy(update={"available_at": T0}) for each in validator.limits]
    [notices] = ingest_history(validator, ["hill"])["hill"].notices.values()
    ends = [T0 + (hour + 1) * HOUR for hour in range(121)]
    assert caps(SMALL, [(0, notice.limit) for notice in notices], ends)[1] == expected


def test_the_profile_holds_within_the_event_and_a_long_outage_is_whole():
    part = {"startTime": "2025-04-01T00:00Z", "endTime": "2025-05-01T01:00Z", "capacity": 1}
    message = remit("m", "A", T0, T0 + 900 * DAY, 3, outageProfile=[part])
    entries = changes(SMALL, json.dumps({"data": [message]}))
    assert caps(SMALL, entries, [T0, T0 + HOUR, T0 + 2 * HOUR, T0 + 900 * DAY])[1] == [10, 5, 7, 7]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"assetId": "C"}, "no site has the unit 'C'"),
        ({"availableCapacity": 600}, "more than its configured capacity"),
        ({"availableCapacity": -1}, "is -1 MW"),
        ({"availableCapacity": None}, "availableCapacity is missing"),
        ({"eventStatus": "Paused"}, "not Active, Inactive or Dismissed"),
        ({"eventEndTime": "2020-01-01T00:00Z"}, "before eventStartTime"),
        ({"eventEndTime": "2099-01-01T00:00Z"}, "limit of 5 years"),
        ({"publishTime": "2025-05-02T00:00Z"}, "is ahead"),
        ({"outageProfile": [3]}, "not a list of objects"),
        ({"mrid": "m", "availableCapacity": 2}, "known with other values"),
    ],
)
def test_a_bad_message_costs_only_itself(change, reason):
    good = remit("m", "A", T0, T0 + HOUR, 1)
    text = json.dumps([good, good | {"mrid": "n"} | change])
    validator = checked(SMALL, "availability", text, now=T0)
    [[notice]] = ingest_history(validator, ["hill"])["hill"].notices.values()
    assert notice.limit.set_point == 5
    assert reason in reasons(validator)


def test_generating_units_must_make_up_the_site_and_belong_to_one():
    with pytest.raises(ValidationError, match="add up to 6 MW"):
        make_config({**WIND, "generating_units": {"A": 6}})
    with pytest.raises(ValidationError, match="two sites have the generating unit 'A'"):
        make_config(*({**WIND, "id": name, "generating_units": {"A": 10}} for name in "ab"))


def test_an_entry_that_was_cut_short_and_then_revised_holds_as_revised():
    schedule = AvailabilitySchedule()
    for revision, (hours, cap) in enumerate([(60, 1), (5, 2), (5, 3)]):
        schedule.add(Limit(start=T0, end=T0 + hours * HOUR, set_point=cap, revision=revision))
    assert [limit.set_point for limit in schedule.between(T0, T0 + 3 * DAY)] == [3]


def test_a_documents_currency_must_be_the_markets(market):
    config = make_config(WIND, market={"gb": {"timezone": "UTC", "currency": "GBP"}})
    validator = checked(config, "prices", (market / "entsoe/day-ahead-prices.xml").read_bytes())
    assert not validator.prices
    assert "in EUR, but the market's currency is GBP" in reasons(validator)
