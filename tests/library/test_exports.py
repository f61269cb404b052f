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

from sunvane.errors import InputError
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
