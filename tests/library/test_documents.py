"""Schedules and templates, from the desk's own messages."""

import csv
import io
import tomllib
from datetime import date, datetime, timedelta
from decimal import Decimal

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from stdnum.eu import eic

from sunvane.config import Config
from sunvane.config.loading import validated
from sunvane.core.eic import check_eic
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, day_span
from sunvane.messages import Override, RawTrade, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import DeskMessage
from sunvane.products.day_ahead import DayAheadProduct
from sunvane.products.desk import take_forecast, take_message
from sunvane.products.documents.schedule import ScheduleProduct, document_id
from sunvane.storage.documents import document_of
from sunvane_services.maintenance import config_edits
from support.documents import AREA, BUYER, METER, OPERATOR, SCHEDULE, SENDER, Parsed
from support.fleet import SOLAR, WIND, make_config, normal_forecast

BERLIN = "Europe/Berlin"
SHORT, USUAL, LONG = date(2025, 3, 30), date(2025, 6, 2), date(2025, 10, 26)
ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"


@pytest.fixture(scope="module")
def valid(market):
    schema = etree.XMLSchema(file=str(market / "entsoe/iec62325-451-2-schedule_v5_2.xsd"))

    def parse(data):
        schema.assertValid((document := Parsed(data)).root)
        return document

    return parse


class Desk:
    """One site's desk, around the gate of a day."""

    def __init__(self, day=USUAL, site=None, **market):
        self.day, self.site = day, {**WIND, "capacity": 100, **(site or {})}
        self.context, self.market = LocalContext(self.site["id"]), {"timezone": BERLIN}
        self.configure(**market)
        self.gate = self.config.market["de"].gate_of(day)
        self.start = day_span(day, self.market["timezone"])[0]

    def configure(self, **market):
        self.market |= market
        self.config = make_config(self.site, market={"de": self.market})
        return self

    def forecast(self, power=50, after_gate=0):
        made = normal_forecast(self.site["id"], power, power / 10, self.gate + after_gate)
        quantiles = {name: made.quantiles[name] for name in ("q10", "q50", "q90")}
        update = {"unit": self.site.get("unit", "MW"), "quantiles": quantiles}
        take_forecast(self.config, made.model_copy(update=update), self.context)
        return self

    def tell(self, after_gate=HOUR, **fields):
        take_message(self.config, DeskMessage(time=self.gate + after_gate, **fields), self.context)
        return self

    def override(self, power, after_gate=HOUR, why="ice"):
        steps = {"valid_time": [self.start + HOUR], "power": [power]}
        change = Override(day=self.day, who="a", why=why, time=self.gate + after_gate, **steps)
        return self.tell(after_gate, override=change)

    def trade(self, power, after_gate=HOUR, **more):
        trade = RawTrade(site=self.site["id"], interval_end=self.start + HOUR, power=power, **more)
        return self.tell(after_gate, trades=[trade])

    def documents(self, product):
        messages = self.context.drain(product.topic)
        return [document_of(self.config, product, message) for message in messages]

    def schedules(self):
        return [document.data for document in self.documents(ScheduleProduct())]

    def bid_file(self):
        return self.documents(DayAheadProduct())[-1]

    def rows(self, separator=","):
        text = self.bid_file().data.decode()
        return list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))


def load(*sites, **market):
    tables = {"site": sites or [WIND], "market": {"de": {"timezone": BERLIN, **market}}}
    return validated(Config, tables, "sunvane.toml: ")


@given(st.text(ALPHABET, min_size=15, max_size=15))
def test_eic_codes_are_checked_as_python_stdnum_checks_them(stem):
    def accepted(code):
        try:
            return check_eic(code) == code
        except InputError:
            return False

    codes = [stem + last for last in ALPHABET]
    assert list(map(accepted, codes)) == list(map(eic.is_valid, codes))


@pytest.mark.parametrize("real", ["10YBE----------2", "10X1001A1001A450", "22WSAINT-000221B"])
def test_real_eic_codes_are_accepted_however_they_are_pasted(real):
    assert check_eic(f"\xa0{real.lower()} ") == real


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"sender": SENDER[:-1]}, r"market.de.schedule.sender: .* 15 characters"),
        ({"domain": AREA.replace("-", "–")}, r"domain: .*u2013"),
        ({"receiver": OPERATOR.replace("TSO", "TOS")}, r"receiver: .*check character"),
        ({"site": {"hill": {"resource": "x"}}}, r"schedule.site.hill.resource: "),
        ({"site": {"hil": {"party": BUYER}}}, r"did you mean 'hill'"),
        ({"sites": ["dale"]}, r"unknown site in market.de.schedule"),
        ({"sender_role": "BRP"}, r"sender_role: 'BRP' is not a code"),
        ({"resolution": "5min"}, r"15min, 30min or 1h"),
    ],
)
def test_a_wrong_schedule_setting_is_named_when_it_is_loaded(settings, error):
    with pytest.raises(InputError, match=error):
        load(schedule=SCHEDULE | settings)


@pytest.mark.parametrize("step", ["15min", "30min", "1h"])
@pytest.mark.parametrize(
    ("day", "quarters", "start", "end"),
    [
        (SHORT, 92, "2025-03-29T23:00Z", "2025-03-30T22:00Z"),
        (USUAL, 96, "2025-06-01T22:00Z", "2025-06-02T22:00Z"),
        (LONG, 100, "2025-10-25T22:00Z", "2025-10-26T23:00Z"),
    ],
)
def test_a_schedule_is_valid_and_has_each_quarter_of_its_day(
    valid, step, day, quarters, start, end
):
    [document] = map(valid, Desk(day, step=step, schedule=SCHEDULE).forecast().schedules())
    assert document.quantities == ["50"] * quarters
    assert document.all("TimeSeries/Period/Point/position") == [*map(str, range(1, quarters + 1))]
    for interval in ("schedule_Time_Period.timeInterval", "TimeSeries/Period/timeInterval"):
        assert (document[f"{interval}/start"], document[f"{interval}/end"]) == (start, end)
    assert document["TimeSeries/Period/resolution"] == "PT15M"
    parties = ("sender_MarketParticipant", "receiver_MarketParticipant", "domain")
    assert [document[f"{party}.mRID"] for party in parties] == [SENDER, OPERATOR, AREA]
    assert document["TimeSeries/in_MarketParticipant.mRID"] == SENDER


@pytest.mark.parametrize(
    ("unit", "power", "digits", "quantity"),
    [
        ("kW", 4100, None, "4.1"),
        ("W", 12.5, None, "0.0000125"),
        ("GW", 70, None, "70000"),
        ("MW", 3.14159265358979, None, "3.14159265358979"),
        ("kW", 1234.5, 3, "1.235"),
        ("MW", 0, 3, "0"),
    ],
)
def test_quantities_are_exact_megawatts_without_exponents(valid, unit, power, digits, quantity):
    desk = Desk(site={"unit": unit, "capacity": 5000}, schedule=SCHEDULE | {"digits": digits})
    document = valid(desk.forecast().override(power).schedules()[-1])
    assert document.quantities[:4] == [quantity] * 4
    assert document["TimeSeries/measurement_Unit.name"] == "MAW"


def test_a_coarser_resolution_keeps_the_energy(valid):
    desk = Desk(LONG, step="15min", schedule=SCHEDULE | {"resolution": "1h"})
    document = valid(desk.forecast().override(10).schedules()[-1])
    assert document.quantities == ["40"] + ["50"] * 24
    assert document["TimeSeries/Period/resolution"] == "PT60M"


def test_each_change_of_bid_or_settings_is_the_next_revision_of_one_document(valid):
    desk = Desk(schedule=SCHEDULE).forecast().forecast(60, HOUR).override(7, 2 * HOUR).trade(5)
    desk.configure(schedule=SCHEDULE | {"party": BUYER}).tell(3 * HOUR).tell(4 * HOUR)
    documents = list(map(valid, desk.override(8, 5 * HOUR).schedules()))
    assert [
        (d["revisionNumber"], d.quantities[0], d["createdDateTime"][11:]) for d in documents
    ] == [
        ("1", "50", "10:00:00Z"),
        ("2", "7", "12:00:00Z"),
        ("3", "7", "13:00:00Z"),
        ("4", "8", "15:00:00Z"),
    ]
    assert {d["mRID"] for d in documents} == {"20250602-hill-" + documents[0]["mRID"][-10:]}
    assert [d["TimeSeries/version"] for d in documents] == ["1", "2", "3", "4"]


def test_a_bid_that_was_overridden_before_the_gate_is_never_nominated(valid):
    [document] = map(valid, Desk(schedule=SCHEDULE).override(7, -HOUR).forecast().schedules())
    assert (document["revisionNumber"], document.quantities[0]) == ("2", "7")


def test_only_the_chosen_sites_have_schedules():
    assert not Desk(schedule=SCHEDULE | {"sites": []}).forecast().schedules()


def test_a_schedule_can_follow_what_is_sold_but_not_before_the_gate(valid):
    desk = Desk(schedule=SCHEDULE | {"follows": "sold"})
    assert not desk.forecast(after_gate=-HOUR).trade(0.1, -HOUR, id="a").schedules()
    desk.forecast().forecast(60, HOUR).override(7).trade(0.2, id="b").trade(0.2, id="b")
    desk.trade(30, kind="auction").trade(None, 20 * HOUR, id="b", revision=1)
    documents = list(map(valid, desk.schedules()))
    assert [(d["revisionNumber"], *d.quantities[3:5]) for d in documents] == [
        ("1", "50.1", "50"),
        ("2", "50.3", "50"),
        ("3", "30.3", "50"),
        ("4", "30.1", "50"),
    ]
    assert {d["process.processType"] for d in documents} == {"A17"}


def test_a_schedule_of_what_is_sold_agrees_with_the_position():
    desk = Desk(step="15min", schedule=SCHEDULE | {"follows": "sold"}).forecast().trade(-2.5)
    [position] = desk.context.drain(topics.POSITION)[-1:]
    assert desk.context.get_json(f"schedule/{desk.day}")["power"] == position.sold


def test_trades_are_nominated_after_a_gate_without_a_bid_and_until_the_day_after(valid):
    desk = Desk(schedule=SCHEDULE | {"follows": "sold"}).trade(4, -HOUR).tell(MINUTE)
    assert not desk.schedules()
    desk.tell(HOUR).trade(1, 2 * DAY, id="late").trade(1, 3 * DAY, id="too late")
    assert [valid(data).quantities[3:5] for data in desk.schedules()] == [["4", "0"], ["5", "0"]]


def test_numbers_go_on_rising_when_a_schedule_starts_to_follow_what_is_sold():
    desk = Desk(schedule=SCHEDULE).forecast().override(7).override(8)
    desk.configure(schedule=SCHEDULE | {"follows": "sold"}).trade(1)
    assert [Parsed(data)["revisionNumber"] for data in desk.schedules()] == ["1", "2", "3", "4"]


@pytest.mark.parametrize(
    ("codes", "business", "into", "out_of"),
    [
        ({"resource": METER}, ["A01", "A04"], [SENDER], [SENDER]),
        ({"counterparty": BUYER}, ["A02", "A02"], [BUYER, SENDER], [SENDER, BUYER]),
    ],
)
def test_what_is_bought_beyond_the_sales_gets_a_series_that_stays(
    valid, codes, business, into, out_of
):
    desk = Desk(schedule=SCHEDULE | {"follows": "sold", "site": {"hill": codes}})
    first, short, after = map(valid, desk.forecast().trade(-53).trade(4, id="b").schedules())
    assert [d.quantities[::96] for d in (first, short, after)] == [["50"], ["0", "3"], ["1", "0"]]
    assert short.all("TimeSeries/businessType") == business
    assert short.all("TimeSeries/in_MarketParticipant.mRID") == into
    assert short.all("TimeSeries/out_MarketParticipant.mRID") == out_of
    assert first.all("TimeSeries/marketEvaluationPoint.mRID") == [METER] * ("resource" in codes)


def test_revision_999_is_the_last_and_an_alert_says_so(valid):
    desk = Desk(schedule=SCHEDULE | {"follows": "sold"}).forecast()
    row = f"schedule/{desk.day}"
    desk.context.put_json(row, desk.context.get_json(row) | {"revision": 998})
    desk.trade(1, id="a").trade(1, id="b")
    assert [valid(data)["revisionNumber"] for data in desk.schedules()] == ["1", "999"]
    assert "not nominated" in desk.context.raised("schedule-limit", str(desk.day)).detail
    assert not desk.tell(2 * DAY).context.raised("schedule-limit", str(desk.day))


@given(st.lists(st.text("aA-/ ü", min_size=1, max_size=40), min_size=2, max_size=2, unique=True))
def test_each_site_and_day_has_its_own_short_id(sites):
    ids = {document_id(site, day) for site in sites for day in (USUAL, LONG)}
    assert (len(ids), max(map(len, ids)) <= 35) == (4, True)


@pytest.mark.parametrize("name", ['../<a href="x">&', "ü" * 40])
def test_any_site_id_gives_a_valid_document_and_a_plain_file_name(valid, name, tmp_path):
    [document] = Desk(site={"id": name}, schedule=SCHEDULE).forecast().documents(ScheduleProduct())
    valid(document.data)
    (tmp_path / document.name).write_bytes(document.data)
    assert [path.name for path in tmp_path.iterdir()] == [document.name]


def test_without_a_template_the_file_keeps_its_first_releases_name_and_columns():
    file = Desk().forecast().bid_file()
    assert file.name == "hill_2025-06-02_r0.csv"
    assert file.data.decode().split("\n")[0] == (
        "site,model,issue_time,valid_time,mean,q10,q50,q90,delivered_mean,fallback,model_version,we"
        "ather_source,weather_run,unit,"
        "day,revision,local_start,bid,overridden_by,overridden_at,overridden_why"
    )


def test_a_german_template_on_the_day_with_25_hours():
    template = {
        "columns": [
            {"value": "day", "heading": "Datum", "time_format": "%d.%m.%Y"},
            {"value": "start", "heading": "Von"},
            {"value": "end", "heading": "Bis"},
            {"value": "bid", "heading": "Menge; kWh"},
            {"text": "BK-7", "heading": "Bilanzkreis"},
        ],
        "time_format": "%H:%M",
        "repeated_hour": ["A", "B"],
        "unit": "kWh",
        "decimal": ",",
        "digits": 1,
        "encoding": "utf-8-sig",
        "file_name": "Fahrplan_{day:%Y%m%d}_{revision:03}.csv",
    }
    file = Desk(LONG, step="15min", template=template).forecast().override(1.0002).bid_file()
    lines = file.data.decode().split("\r\n")
    assert (file.name, len(lines)) == ("Fahrplan_20251026_001.csv", 102)
    assert [lines[n] for n in (0, 4, 8, 12, 16, 100)] == [
        '\ufeffDatum;Von;Bis;"Menge; kWh";Bilanzkreis',
        "26.10.2025;00:45;01:00;250,1;BK-7",
        "26.10.2025;01:45;02:00A;12500,0;BK-7",
        "26.10.2025;02:45A;02:00B;12500,0;BK-7",
        "26.10.2025;02:45B;03:00;12500,0;BK-7",
        "26.10.2025;23:45;00:00;12500,0;BK-7",
    ]


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
@pytest.mark.parametrize("day", [SHORT, LONG])
def test_the_default_times_read_back_as_the_steps(day, zone):
    desk = Desk(day, template={"timezone": zone}).forecast().override(3.14159265358979)
    header, *rows = desk.rows()
    starts, ends = ([datetime.fromisoformat(row[n]).timestamp() for row in rows] for n in (0, 1))
    assert starts == list(range(*day_span(day, BERLIN), HOUR)) == [end - HOUR for end in ends]
    assert (header, rows[0][2], rows[1][2]) == (["start", "end", "bid"], "3.14159265358979", "50")


def test_every_value_and_users_text_in_csv_and_excel():
    columns = ["period", "site", "name", "revision", "unit", "mean", "q90", "fallback"]
    columns += ["overridden_by", {"value": "overridden_why", "heading": "=A1"}, {"text": "@x"}]

    def desk(**template):
        made = Desk(site={"name": "+Hill"}, template={"columns": columns, "digits": 2, **template})
        return made.forecast().override(7, why="=1\r\n=2")

    header, first, second, *_ = desk().rows()
    assert header[-2:] == ["'=A1", ""]
    assert first == ["1", "hill", "'+Hill", "1", "MW", "7.00", "13.41", "", "a", "'=1\r\n=2", "'@x"]
    assert second[5:10] == ["50.00", "56.41", "", "", ""]
    assert desk(header=False, separator="\t").rows("\t")[0] == first

    file = desk(format="xlsx").bid_file()
    sheet = openpyxl.load_workbook(io.BytesIO(file.data)).active
    assert file.name == "hill_2025-06-02_r1.xlsx"
    assert [cell.value for cell in sheet[2]][:7] == [1, "hill", "+Hill", 1, "MW", 7, 13.41]
    assert "f" not in {cell.data_type for row in sheet for cell in row}


@pytest.mark.parametrize("step", ["15min", "30min", "1h"])
def test_energy_per_step_adds_up_to_the_days(step):
    _, *rows = Desk(SHORT, step=step, template={"unit": "MWh"}).forecast(41.3).rows()
    assert sum(Decimal(row[2]) for row in rows) == Decimal("41.3") * 23


@pytest.mark.parametrize(
    ("template", "error"),
    [
        ({"time_format": "%d.%m.%Y %H:%M"}, "when the clocks go back.*repeated_hour"),
        ({"time_format": "%H:%M", "timezone": "UTC"}, "when the clocks go back"),
        ({"time_format": "%F %T"}, "'%F' is none of"),
        ({"time_format": "%Y-%m-%d %H:%M", "timezone": "Europe/London"}, "clocks go back"),
        ({"time_format": "%H:%M", "repeated_hour": ["A", "A"]}, "clocks go back"),
        ({"time_format": "%I:%M%z"}, "several steps"),
        ({"columns": ["day", "bid"]}, "needs start, end or period"),
        ({"columns": ["start", "bids"]}, r"columns.1: .*did you mean 'bid'"),
        ({"columns": ["start", {"heading": "x"}]}, "either value or text"),
        ({"columns": [{"value": "end", "heading": "a\nb"}]}, "line break"),
        ({"decimal": ",", "separator": ","}, "another separator"),
        ({"format": "xlsx", "decimal": ","}, "decimal is for"),
        ({"file_name": "{site}_{day}.xlsx"}, "but format is"),
        ({"file_name": "../{site}{day}.csv"}, "use only letters"),
        ({"file_name": ".{site}{day}.csv"}, "cannot begin"),
        ({"file_name": "{site}{day:%Y/%m/%d}"}, "its fields are"),
        ({"file_name": "{site.upper}{day}"}, "its fields are"),
        ({"file_name": "{site}_{day"}, "file_name: "),
        ({"file_name": "{site}_{day:%d}.csv"}, "one day's file would replace"),
        ({"file_name": "{day}.csv"}, "bid of 'field' would replace the bid of 'hill'"),
    ],
)
def test_a_template_that_would_fail_some_day_is_refused_when_it_is_loaded(template, error):
    with pytest.raises(InputError, match=error):
        load(WIND, SOLAR, folder="out", template=template)


@pytest.mark.parametrize(
    "template",
    [
        {"time_format": "%H:%M %Z"},
        {"time_format": "%H:%M", "columns": ["period", "start", "bid"]},
        {"time_format": "%d.%m. %H:%M", "timezone": "UTC+01:00"},
        {"time_format": "%I:%M %p", "repeated_hour": ["", "*"]},
    ],
)
def test_an_accepted_template_tells_all_steps_apart(template):
    for day in (SHORT, LONG, LONG + timedelta(days=364)):
        _, *rows = Desk(day, step="15min", template=template).forecast().rows()
        assert len({*map(tuple, rows)}) == len(rows) != 96


def test_a_sites_codes_follow_when_it_is_renamed_or_removed():
    text = f"""site = [{{ id = "hill" }}, {{ id = "dale" }}]
    [market.de]
    position_limit = {{ hill = 2 }}
    [market.de.schedule]
    sites = ["hill", "dale"]
    [market.de.schedule.site.hill]
    resource = "{METER}"
    """
    renamed = tomllib.loads(config_edits.renamed(text, "hill", "top"))["market"]["de"]
    assert renamed == {
        "position_limit": {"top": 2},
        "schedule": {"sites": ["top", "dale"], "site": {"top": {"resource": METER}}},
    }
    assert "hill" not in config_edits.removed(text, "hill")
