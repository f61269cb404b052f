"""Readings as vendors and grid operators export them."""

import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.readers.content import unpack
from sunvane.readers.export import read_export
from sunvane.readers.intervals import power_of
from sunvane.readers.settings import ExportFormat
from support.reading import read

ENDS = pd.date_range("2025-01-13T22:15Z", periods=12, freq="15min")
LOCAL, QUARTER = ENDS.tz_convert("Europe/Berlin"), pd.Timedelta(minutes=15)
KW = np.array([1200.5, 900, 1500.25, 0, 0, 30, 2500, 2400, 100.5, 700, 650, 1000])
BERLIN = {"timezone": "Europe/Berlin"}


def csv(header, *columns, sep=","):
    return (
        "\n".join([header, *(sep.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"
    )


def local(form, shift=0):
    return (LOCAL - shift * QUARTER).strftime(form)


def workbook():
    with pd.ExcelWriter(data := io.BytesIO()) as book:
        pd.DataFrame({"About": ["An export"]}).to_excel(book, sheet_name="Info")
        pd.DataFrame({"Time": LOCAL.tz_localize(None), "P [kW]": KW}).to_excel(
            book, startrow=2, index=False
        )
    return data.getvalue()


def zipped(text):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("export.csv", text)
    return data.getvalue()


ISO = local("%Y-%m-%d %H:%M")
GERMAN = [f"{v:,.2f}".translate(str.maketrans(",.", ".,")) for v in KW]
EXPORTS = {
    "decimal commas": (
        csv("Zeit;Größe (kW)", local("%d.%m.%Y %H:%M"), GERMAN, sep=";").encode("cp1252"),
        BERLIN,
    ),
    "12-hour": (csv("Time,Power kW", local("%m/%d/%y %I:%M %p"), [f'"{v:,}"' for v in KW]), BERLIN),
    "month names": (
        csv("Time\tW", local("%d-%b-%Y %H:%M:%S"), KW * 1000, sep="\t").encode("utf-16"),
        BERLIN,
    ),
    "titles and units": (
        "Report,2025-01-15\nTime zone: Europe/Berlin\n\n"
        + csv("Time,P\n,[MW]", ISO, KW / 1000)
        + "Total,9\n",
        {},
    ),
    "commented header": (
        "# Time zone: UTC\n#\n"
        + csv("# Date and time,Power (kW)", ENDS.strftime("%Y-%m-%d %H:%M"), KW),
        {},
    ),
    "date apart": (csv("Date,Time,kW", local("%d/%m/%Y"), local("%H:%M"), KW), BERLIN),
    "24:00": (
        csv("Date,Time,kW", local("%d/%m/%Y", 1), local("%H:%M").str.replace("00:00", "24:00"), KW),
        BERLIN,
    ),
    "clock range": (
        csv("Date,Period,kW", local("%Y%m%d", 1), local("%H:%M", 1) + "-" + local("%H:%M"), KW),
        BERLIN,
    ),
    "range": (
        csv(
            "MTU (CET/CEST),GW",
            local("%d/%m/%Y %H:%M", 1) + " - " + local("%d/%m/%Y %H:%M"),
            KW / 1e6,
        ),
        {},
    ),
    "start named": (csv("period_start,kWh", local("%Y-%m-%dT%H:%M%z", 1), KW / 4), {}),
    "start given": (
        csv("t,x", local("%Y-%m-%d %H:%M", 1), KW),
        {"label": "start", "unit": "kW", **BERLIN},
    ),
    "parts": (csv("Year,Month,Day,Hour,Minute,P_kW", local("%Y,%m,%d,%H,%M"), KW), BERLIN),
    "unix": (csv("timestamp,power_kw", [str(int(t.timestamp()) * 1000) for t in ENDS], KW), {}),
    "units in cells": (csv("Time,Power", ISO, [f"{v} kW" for v in KW]), BERLIN),
    "newest first": (csv("Time,kW", ISO[::-1], KW[::-1]), BERLIN),
    "counter": (
        csv("Time,E (kWh)", [local("%Y-%m-%d %H:%M", 1)[0], *ISO], 9e6 + np.cumsum([0, *KW / 4])),
        BERLIN,
    ),
    "wide": (
        csv("Time,WTG1 (kW),WTG2 (kW),Wind", ISO, KW / 4, KW * 0.75, KW),
        {"column": "WTG*", **BERLIN},
    ),
    "long": (
        csv(
            "Time,Tag,Value,Unit",
            [*ISO, *ISO],
            ["P"] * 12 + ["Q"] * 12,
            [*KW, *KW + 1],
            ["kW"] * 24,
        ),
        {"where": "Tag=P", **BERLIN},
    ),
    "excel": (workbook(), BERLIN),
    "parquet": (pd.DataFrame({"kW": KW}, index=LOCAL.rename("at")).to_parquet(), {}),
    "json": (
        json.dumps(
            {
                "power": {
                    "unit": "kW",
                    "values": [{"date": t, "value": v} for t, v in zip(ISO, KW, strict=True)],
                }
            }
        ),
        BERLIN,
    ),
    "json columns": (
        json.dumps({"unix_seconds": [t.timestamp() for t in ENDS], "kW": KW.tolist()}),
        {},
    ),
    "json by time": (
        pd.DataFrame({"kW": KW, "wind": 5}, index=ENDS).to_json(date_format="iso"),
        {},
    ),
    "json with an index": (
        pd.DataFrame({"kW": KW}, index=ENDS).to_json(orient="split", date_format="iso"),
        {},
    ),
    "no header": (csv("", [int(t.timestamp()) for t in ENDS], KW), {"unit": "kW"}),
    "spreadsheet days": (
        csv("Name,Time,kW", ["a"] * 12, [t.timestamp() / 86400 + 25569 for t in ENDS], KW),
        {"timezone": "UTC"},
    ),
    "spaces in dates": (csv("Time,kW", local("%d %m %Y %H:%M"), KW), BERLIN),
    "year last": (csv("Time,kW", local("%a %b %d %H:%M:%S %Y"), KW), BERLIN),
    "time first": (csv("Time,kW", local("%H:%M %d. %m. %Y"), KW), BERLIN),
    "east asian": (csv("时间,功率\uff08kW\uff09", local("%Y年%m月%d日 %H:%M"), KW), BERLIN),
    "other code page": (csv("Čas,Síť (kW)", ISO, KW).encode("cp1250"), BERLIN),
    "zone by name": (csv("Time,kW", ISO + " Europe/Berlin", KW), {}),
    "zone of the clock column": (
        csv("Date,Time (UTC),kW", ENDS.strftime("%F,%H:%M"), KW),
        BERLIN,
    ),
    "zone in clock cells": (csv("Date,Time,kW", local("%F,%H:%M+01:00"), KW), {}),
    "other zone's name": (
        csv("Time,kW", ENDS.tz_convert("America/Denver").strftime("%F %H:%M %Z"), KW),
        BERLIN,
    ),
    "half of the day apart": (csv("Date,Time,Half,kW", local("%F,%I:%M,%p"), KW), BERLIN),
    "00:00 closes the day": (
        csv("Date,Time,kW", local("%d/%m/%Y", 1), local("%H:%M"), KW),
        BERLIN,
    ),
    "last minute named": (
        csv("From,To,kWh", local("%F %R", 1), local("%F %R", 1 / 15), KW / 4),
        BERLIN,
    ),
    "unnamed ends": (csv("Den,Od,Do,kW", local("%F,%H:%M", 1), local("%H:%M"), KW), BERLIN),
    "dates once": (
        csv("Date,Time,kW", local("%F").where(~local("%F").duplicated(), ""), local("%H:%M"), KW),
        BERLIN,
    ),
    "spaces": (csv("time power (kW)", ISO, KW, sep=" "), BERLIN),
    "lines in quotes": (csv('"Time,""kW"""', '"' + ISO, [f'""{v}"""' for v in KW]), BERLIN),
    "header of two lines": (csv('Time,"Power\n(kW)","Wind\n(m/s)"', ISO, KW, KW), BERLIN),
    "cells as formulas": (csv("Time,kW", '="' + ISO + '"', [f'="{v}"' for v in KW]), BERLIN),
    "rows by pattern": (
        csv("Time,Tag,kW", [*ISO, *ISO], ["Out 1", "Out 2"] * 6 + ["In"] * 12, [*KW, *KW + 1]),
        {"where": "Tag=Out*", **BERLIN},
    ),
    "zip": (zipped(csv("Time,kW", ISO, KW)), BERLIN),
}


@pytest.fixture
def power(tmp_path):
    def of(content, **options):
        (path := tmp_path / "export").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read(path, to_unit="kW", **options)["power"]

    return of


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_power(power, name):
    found = power(EXPORTS[name][0], **EXPORTS[name][1])
    assert found.index.tolist() == ENDS.strftime("%Y-%m-%dT%H:%M:%SZ").tolist()
    assert found.tolist() == pytest.approx(KW)


@pytest.mark.parametrize("label", ["start", "end"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
def test_local_times_run_through_both_clock_changes(power, day, order, label):
    ends = pd.date_range(f"{day}T20:00Z", periods=40, freq="15min")
    stamps = (
        (ends - QUARTER * int(label == "start"))
        .tz_convert("Europe/Berlin")
        .strftime("%d.%m.%Y %H:%M")
    )
    found = power(csv("Time,kW", stamps[::order], range(40)[::order]), label=label, **BERLIN)
    assert found.to_dict() == dict(zip(ends.strftime("%Y-%m-%dT%H:%M:%SZ"), range(40), strict=True))


def test_a_row_for_each_day_with_a_column_for_each_hour(power):
    header = "Date," + ",".join(f"{hour}:00" for hour in range(1, 25))
    days = [",".join(map(str, range(first, first + 24))) for first in (0, 24)]
    found = power(csv(header, ["2025-01-01", "2025-01-02"], days), unit="kW", timezone="UTC")
    assert (found.tolist(), found.index[-1]) == (list(range(48)), "2025-01-03T00:00:00Z")


@pytest.mark.parametrize(
    ("name", "day", "count", "first", "last"),
    [
        ("Settlement Period", "2025-10-26", 50, "2025-10-25T22:30", "2025-10-26T23:00"),
        ("Settlement Period", "2025-03-30", 46, "2025-03-29T23:30", "2025-03-30T22:00"),
        ("Hour", "2025-10-26", 25, "2025-10-25T23:00", "2025-10-26T23:00"),
    ],
)
def test_numbered_periods_count_through_a_clock_change(power, name, day, count, first, last):
    numbers = range(1, count + 1)
    found = power(csv(f"Date,{name},kW", [day] * count, numbers, numbers), **BERLIN)
    assert found.tolist() == list(numbers)
    assert (found.index[0], found.index[-1]) == (f"{first}:00Z", f"{last}:00Z")


def test_numbered_columns_are_hours_only_if_the_rows_have_no_times(power):
    names, values = (",".join(map(str, range(1, 25))),) * 2
    found = power(f"Date,{names}\n2025-01-01,{values}\n", unit="kW", timezone="UTC")
    assert found.tolist() == list(range(1, 25))
    assert (
        power(csv(f"Time,{names}", ISO, [values] * 12), column="7", unit="kW", **BERLIN).max() == 7
    )


def test_the_hour_that_ends_as_the_clocks_go_back_may_be_given_twice(power):
    stamps = [f"2025-10-26 0{hour}:00" for hour in (2, 3, 3, 4)]
    found = power(csv("Hour ending,kW", stamps, range(4)), **BERLIN)
    assert found.to_dict() == {f"2025-10-26T0{hour}:00:00Z": hour for hour in range(4)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Date,kW\n2025011310,1\n2025011311,2\n", {"01-13T10:00": 1, "01-13T11:00": 2}),
        ("Day: 2025-01-13\nTime,kW\n10:00,1\n11:00,2\n", {"01-13T10:00": 1, "01-13T11:00": 2}),
        ("Date,kWh\n2025-01-01,744\n2025-02-01,672\n", {"02-01T00:00": 1, "03-01T00:00": 1}),
        ('Date,kWh\n2025-01-13,"2,400"\n2025-01-14,240\n', {"01-14T00:00": 100, "01-15T00:00": 10}),
        ("Time,kW\n2025-01-13 00:00,1\n2025-01-13 00:00,1\n", {"01-13T00:00": 1}),
        ("Time,kW\n2025-01-13 10:00,-999.0\n2025-01-13 11:00,2\n", {"01-13T11:00": 2}),
        (
            "Time,kWh\n2025-01-13 22:00,3\n2025-01-13 23:00,1\n2025-01-13 23:59,2\n",
            {"01-13T22:00": 3, "01-13T23:00": 1, "01-14T00:00": 2},
        ),
    ],
)
def test_small_exports_that_invite_a_wrong_guess(power, text, expected):
    found = power(text, timezone="UTC", missing="-999")
    assert {time[5:16]: value for time, value in found.items()} == expected


def test_energy_between_two_holes_keeps_the_usual_length(power):
    kept = [0, 1, 2, 5, 9, 10, 11]
    assert power(csv("Time,kWh", ISO[kept], KW[kept] / 4), **BERLIN).tolist() == KW[kept].tolist()


def test_rising_energy_in_stated_intervals_is_no_counter(power):
    text = csv("Start,End,kWh", ISO[:4], ISO[1:5], [5000, 5001, 5002, 5003])
    assert power(text, **BERLIN).tolist() == [20000, 20004, 20008, 20012]


def test_a_counter_survives_a_reset_a_gap_and_a_false_zero(power):
    totals = [5000, 5010, 5030, 0, 5050, 5060, 2, 12, "", 40, 45, 55]
    found = power(csv("Time,Total (kWh)", ISO, totals), **BERLIN)
    assert found.tolist() == [40, 80, 40, 40, 20, 40]


def test_a_day_on_which_the_clocks_change_has_23_hours(power):
    found = power("Date,kWh\n2025-03-29,48\n2025-03-30,46\n2025-03-31,24\n", **BERLIN)
    assert found.tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("Time,kW\n01/02/2025 10:00,1\n01/02/2025 11:00,2\n", BERLIN, "--date-order"),
        (csv("Time,kW", ISO, KW), {}, "line 2.*--timezone"),
        (csv("Time,P", ISO, KW), BERLIN, "--unit"),
        (csv("Time,A (kW),B (kW)", ISO, KW, KW), BERLIN, "--column.*#2 'A"),
        (csv("Time;kW", ISO[:2], ["1.234", "2.500"], sep=";"), BERLIN, "line 2.*--decimal"),
        (csv("Time,kWh", ISO[:4], [100, 110, 121, 130]), BERLIN, "--counter"),
        (csv("Time,kW", [*ISO, ISO[0]], [*KW, 7]), BERLIN, "line 2 and line 14.*--sum-by"),
        (csv("Time,kW", ISO, [*KW[:11], "Bad"]), BERLIN, "line 13: 'Bad'.*--missing"),
        (csv("Time,kW,Wind", ISO, KW, KW)[:-12], BERLIN | {"column": "kW"}, "cut short"),
        ("Time,kW\n2025-03-30 02:00,1\n2025-03-30 03:00,2\n", BERLIN, "ignores summer time"),
        ("Time,kW\n2025-07-01 02:00 CST,1\n2025-07-01 03:00 CST,2\n", {}, "--timezone"),
        (csv("Time,Price EUR/MWh", ISO, KW), BERLIN | {"kind": "readings"}, "--unit"),
        (csv("Time,Roof 10 kW output", ISO, KW), BERLIN, "--unit"),
        (csv("Time,kW", ["2025-01-13 1O:00", *ISO[1:]], KW), BERLIN, "line 2.*is not a time"),
        (
            csv("Time,kW", ISO[:6], KW[:6]) + csv("Time,MW", ISO[6:], KW[6:]),
            BERLIN,
            "line 8: another",
        ),
        ("Date,Period,kW\n2025-01-13,1,5\n2025-01-13,2,6\n", BERLIN, "--interval"),
        (csv("Time,kW", ISO, ["1,5"] * 12), BERLIN, "line 2: has 3 cells"),
        ("a shopping list\n", {}, "no table"),
    ],
)
def test_doubt_gets_a_message_that_names_the_setting(power, text, options, cause):
    with pytest.raises(InputError, match=cause):
        power(text, **options)


def test_packing_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="packed more than"):
        unpack(zipped(zipped(zipped(zipped("x")))))


@settings(max_examples=600)
@given(
    st.sampled_from(list(EXPORTS)),
    st.lists(
        st.tuples(
            st.integers(0, 9999), st.integers(0, 30), st.text('0129-:.,;"/ \nTe[{', max_size=5)
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_export_is_read_or_refused_and_never_crashes(name, edits):
    data = EXPORTS[name][0]
    data = data.encode() if isinstance(data, str) else data
    for place, cut, junk in edits:
        place %= len(data) + 1
        data = data[:place] + junk.encode() + data[place + cut :]
    how = ExportFormat(timezone="Europe/Berlin", unit=None if len(data) % 2 else "kWh")
    with suppress(InputError):
        found = power_of([read_export(unpack(data), how, 1 << 26)], how, [])
        assert np.isfinite(found.watts).all()
        assert (np.diff(found.on_step(3600, 0.75).end) > 0).all()


def test_a_line_that_lost_a_cell_is_not_read_with_its_values_moved(power):
    text = csv("Time,kW,Wind", ISO, KW, KW * 0 + 7).replace(",900.0,", ",")
    with pytest.raises(InputError, match="line 3: has 2 cells"):
        power(text, column="kW", **BERLIN)
