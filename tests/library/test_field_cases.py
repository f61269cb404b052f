"""Each kind of fault that files from the field have shown, on small made-up inputs."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from typer.testing import CliRunner

import sunvane
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, exact_seconds, iso, parse_time
from sunvane.ingest.files import InputFile, take_or_refuse
from sunvane.ingest.validation import Validator
from sunvane.readers.content import decode, unpack_all
from sunvane.readers.zones import zone_in
from sunvane.weather.catalogue import drivers
from sunvane_services.cli import app
from support import reading
from support.fleet import SITES, T0, WIND, make_config
from support.grib import message

ISSUE, BERLIN = {"issue_time": iso(T0)}, {"timezone": "Europe/Berlin"}
HOURS = [iso(T0 + hours * HOUR) for hours in range(1, 7)]


@pytest.fixture
def read(tmp_path):
    def of(content, **options):
        (path := tmp_path / "file").write_bytes(as_bytes(content))
        return reading.read(path, **options)

    return of


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def ingested(content, stream="nwp", sites=(WIND,), **source):
    validator = Validator(make_config(*sites, nwp={"gfs": source}))
    take_or_refuse(validator, stream, InputFile("file", as_bytes(content), T0), None, 1 << 20)
    return validator


@pytest.mark.parametrize("zone", [" CET+0100", "CET+01:00", " +0100 CET", "+01:00 (MEZ)"])
def test_a_stamp_with_a_zones_name_and_its_offset(read, zone):
    assert iso(parse_time(f"2025-03-02 14:00:00{zone}")) == "2025-03-02T13:00:00Z"
    for table in (f"t,kW\n02.03.2025 14:00{zone},1\n", f"Date,Time,kW\n02.03.2025,14:00{zone},1\n"):
        assert read(table).index.tolist() == ["2025-03-02T13:00:00Z"]


def test_a_zone_is_found_in_a_name_but_not_in_a_word():
    assert all(map(zone_in, ["HourUTC", "hourutc", "UTCTime", "Minutes5UTC", "Mtu (Cet/Cest)"]))
    assert zone_in("TimeUTC+01:00") == "UTC+01:00"
    assert not any(map(zone_in, ["Outcome time", "DUTCH TIME", "mgmt_time"]))


def test_milliseconds_are_not_minutes():
    assert [exact_seconds(text) for text in ("500ms", "5m", "5 mins")] == [0.5, 300, 300]


@given(st.integers(0x80, 0xFF), st.sampled_from(["", "Süd", "€"]))
def test_a_stray_byte_spoils_nothing_else(byte, before):
    text = decode(before.encode() + bytes([byte]) + ",Süd".encode())
    assert (text[: len(before)], text[-4:]) == (before, ",Süd")


@pytest.mark.parametrize(
    "marks",
    [
        {"Quality": ["Good", "Bad", "Good"]},
        {"Status": ["Bad weather", "BadNotConnected", "Fault"]},
        {"OPC quality": [192, 24, 192]},
        {"Wind quality": ["Bad", "Good", "Good"], "Power quality": ["Good", "Bad", "Good"]},
    ],
)
def test_values_that_a_historian_marks_as_bad_are_left_out(read, marks):
    power = read(csv(time=HOURS[:3], power_MW=[5, 0, 0], **marks))
    assert power["power"].to_dict() == {HOURS[0]: 5, HOURS[2]: 0}
    assert "left out 1 rows whose" in power.attrs["said"]


def test_a_row_marked_as_bad_is_refused_in_sunvanes_own_layout():
    table = csv(site="hill", interval_end=HOURS[:2], power=[5, 0], quality=["Good", "Bad"])
    validator = ingested(table, "readings")
    assert (validator.accepted, [r.reason for r in validator.refused]) == (
        1,
        ["its quality is 'Bad'"],
    )


def test_a_row_of_groups_above_the_names_does_not_hide_the_label(read):
    assert read("Details,Values\n" + csv(period_start=HOURS[:2], MW=1)).index[0] == HOURS[1]


def test_a_unit_that_was_split_is_not_taken_for_watts(read):
    with pytest.raises(InputError, match="--unit"):
        read(csv(**{"Time": HOURS, "K W": 1}))


def test_nan_in_json_costs_only_its_value(read):
    rows = [
        {"time": time, "MW": v, "note": "NaN"}
        for time, v in zip(HOURS, [1, np.nan, 3], strict=False)
    ]
    assert read(json.dumps(rows))["power"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7 ...", "a PDF"),
        (b"<!DOCTYPE html><p>2025-01-01,5", "an HTML page"),
        (b'<?xml version="1.0"?><feed/>', "XML"),
        (b"UNA:+.? 'UNB+UNOC:3+", "EDIFACT"),
        ("100;NEM12;202501170900\n".encode("utf-16"), "NEM12"),
        (zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", a=""), "OpenDocument"),
        (b"\xd0\xcf\x11\xe0", "an old or protected Excel file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("options", [{}, ISSUE])
def test_a_format_that_is_not_read_is_named(read, content, name, options):
    with pytest.raises(InputError, match=f"{name}.*does not read"):
        read(content, **options)


def test_icons_icosahedral_grid_is_named(read):
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_new_from_message(message("2t", 280))
    eccodes.codes_set(handle, "gridDefinitionTemplateNumber", 101)
    with pytest.raises(InputError, match=r"icosahedral.*does not read"):
        read(eccodes.codes_get_message(handle), lat=50, lon=10)


def entsoe(*series):
    body = "".join(
        f"<TimeSeries><quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name>"
        f"<curveType>A01</curveType><MktPSRType><psrType>{kind}</psrType></MktPSRType><Period>"
        f"<timeInterval><start>{iso(T0)}</start><end>{HOURS[0]}</end></timeInterval>"
        "<resolution>PT15M</resolution>"
        + "".join(
            f"<Point><position>{n}</position><quantity>{q}</quantity></Point>" for n, q in points
        )
        + "</Period></TimeSeries>"
        for kind, points in series
    )
    return f'<GL_MarketDocument xmlns="urn:iec62325">{body}</GL_MarketDocument>'


def test_an_entsoe_document_with_several_series_and_a_missing_point(read):
    document = entsoe(("B16", [(1, 5), (2, 6), (4, 8)]), ("B19", [(n, 70) for n in range(1, 5)]))
    power = read(document, where="psrType=B16")["power"]
    assert {time[11:16]: value for time, value in power.items()} == {
        "00:15": 5,
        "00:30": 6,
        "01:00": 8,
    }
    with pytest.raises(InputError, match="different values"):
        read(document)
    with pytest.raises(InputError, match="position 5 is outside"):
        read(entsoe(("B16", [(5, 1)])))


def test_a_zip_of_exports_is_read_as_one(read):
    data = zipped(a=csv(time=HOURS[:3], MW=1), b=csv(time=HOURS[3:], MW=2), README="About")
    assert read(data)["power"].tolist() == [1, 1, 1, 2, 2, 2]
    assert ingested(data, "readings").accepted == 6


def test_the_limit_is_for_all_files_of_a_zip_together():
    with pytest.raises(InputError, match="limit of 1 MiB"):
        unpack_all(
            zipped(a=gzip.compress(bytes(700_000)), b=gzip.compress(bytes(700_000))), 1 << 20
        )


SPEEDS = [5.0, 6, 7, 8, 9, 10]
LOCAL = pd.to_datetime(HOURS).tz_convert("Europe/Berlin")
TABLES = {
    "long": (csv(valid_time=HOURS * 2, variable=["ws100"] * 6 + ["t2m"] * 6, value=SPEEDS * 2), {}),
    "long, with units and heights": (
        csv(
            time=HOURS,
            parameter="wind_speed",
            height=100,
            unit="km/h",
            value=np.multiply(SPEEDS, 3.6),
        ),
        {},
    ),
    "long, by settings": (
        csv(time=HOURS, Größe="WG", Wert=SPEEDS),
        {"variable_column": "Größe", "value_column": "Wert", "variables": "WG=speed_100m"},
    ),
    "named columns": (
        csv(
            Lauf="01.05.2025 02:00",
            Ziel=LOCAL.strftime("%d.%m.%Y %H:%M"),
            Park="hill",
            ws100=SPEEDS,
        ),
        {"time_column": "Ziel", "issue_column": "Lauf", "site_column": "Park", **BERLIN},
    ),
    "date and time apart": (
        csv(Date=LOCAL.strftime("%d.%m.%Y"), Time=LOCAL.strftime("%H:%M"), ws100=SPEEDS),
        BERLIN,
    ),
    "zone in a name": (csv(HourUTC=[time[:16] for time in HOURS], ws100=SPEEDS), BERLIN),
    "picked rows": (
        csv(time=HOURS * 2, model=["a"] * 6 + ["b"] * 6, ws100=SPEEDS + SPEEDS[::-1]),
        {"where": "model=a"},
    ),
    "nested JSON": (
        json.dumps(
            {
                "units": {"ws100": "km/h"},
                "forecasts": [
                    {"period_end": t, "ws100": 3.6 * s} for t, s in zip(HOURS, SPEEDS, strict=True)
                ],
            }
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_weather_tables_with_their_own_names_give_the_same_wind(read, name):
    content, options = TABLES[name]
    speeds = read(content, **options, **({} if "issue_column" in options else ISSUE))["speed_100m"]
    assert speeds.to_dict() == approx(dict(zip(HOURS, SPEEDS, strict=True)))


def test_stamps_at_the_start_move_radiation_but_not_instants(read):
    run = read(csv(period_start=HOURS[:2], ghi=[100, 200], temp_air=[1, 2]), **ISSUE)
    assert run.loc[HOURS[1], ["ghi", "temp_air"]].tolist() == [100, 2]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "names", [("valid_time", "speed_100m"), ("time", "ws100"), ("Ziel", "ws100")]
)
def test_a_weather_table_may_repeat_a_local_hour_in_autumn(order, names):
    times = pd.date_range("2025-10-25T22:00Z", periods=6, freq="h")
    local = times.tz_convert("Europe/Berlin").strftime("%F %R")
    columns = dict(zip(names, [local[::order], SPEEDS[::order]], strict=True))
    validator = ingested(csv(site="hill", issue_time="2025-10-25T12:00Z", **columns), **BERLIN)
    [run] = validator.runs
    assert (run.valid_time[0], run.variables["speed_100m"]) == (times[0].timestamp(), SPEEDS)
    assert not validator.refused


@pytest.mark.parametrize("name", ["speed_100m", "ws100"])
@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("speed", "#DIV/0!"),
        ("speed", -999),
        ("speed", 400),
        ("valid_time", "soon"),
        ("site", "hil"),
        ("issue_time", "2025-05-01"),
    ],
)
def test_one_bad_cell_costs_one_step_of_one_site(name, column, cell):
    table = pd.DataFrame(
        {
            "site": ["hill"] * 6 + ["dale"] * 6,
            **ISSUE,
            "valid_time": HOURS * 2,
            "speed": SPEEDS * 2,
        },
        dtype=object,
    )
    table.loc[2, column] = cell
    content = table.rename(columns={"speed": name}).to_csv(index=False)
    validator = ingested(content, sites=(WIND, {**WIND, "id": "dale"}))
    speeds = {run.site: run.variables["speed_100m"] for run in validator.runs}
    assert speeds == {"hill": [5, 6, None, 8, 9, 10], "dale": SPEEDS}
    assert len(validator.refused) == 1


@pytest.mark.parametrize("cell", ["high", 400])
def test_one_bad_cell_of_a_run_in_json_costs_its_step(cell):
    speeds = [5, 6, cell, 8, 9, 10]
    plain = {"site": "hill", **ISSUE, "valid_time": HOURS, "variables": {"speed_100m": speeds}}
    hourly = {"time": HOURS, "wind_speed_100m": speeds}
    place = {name: WIND.get(name, 0) for name in ("latitude", "longitude")}
    for document in (plain, {**place, "utc_offset_seconds": 0, "hourly": hourly}):
        validator = ingested(json.dumps(document))
        assert validator.runs[0].variables["speed_100m"] == [5, 6, None, 8, 9, 10]
        assert len(validator.refused) == 1


def test_a_time_that_a_weather_table_gives_twice_is_left_out(read):
    run = read(csv(time=[*HOURS, HOURS[2]], ws100=[*SPEEDS, 20]), partly=True, **ISSUE)
    assert run["speed_100m"].tolist() == [5, 6, 8, 9, 10]
    with pytest.raises(InputError, match="--site-column"):
        read(csv(time=HOURS * 2, ws100=SPEEDS + SPEEDS[::-1]), **ISSUE)


def test_two_fields_that_claim_one_variable_and_time_are_left_out(read):
    data = message("10si", 5, 1) + message("10si", 9, 1) + message("10si", 6, 2) * 2
    run = read(data, lat=50, lon=10, partly=True)
    assert run["speed_10m"].to_dict() == {HOURS[1]: 6}
    assert "two fields give different values of speed_10m" in run.attrs["said"]


LEADS = np.arange(1, 31)
GHI = np.maximum(800 * np.sin((LEADS - 4) * np.pi / 16), 0) * (LEADS < 20)


@pytest.mark.parametrize("name", ["aswdir_s", "direct_radiation"])
@pytest.mark.parametrize("values", [GHI, np.cumsum(GHI) / LEADS], ids=["steps", "means"])
def test_a_night_shows_whether_radiation_is_a_mean_since_the_issue_time(read, name, values):
    run = read(csv(lead=LEADS, **{name: values}), **ISSUE)
    assert run["direct_irradiance"].tolist() == approx(GHI, abs=1e-4)


def test_sums_of_radiation_that_are_hours_apart_get_a_note(read):
    run = read(csv(**{"lead": [3, 6, 9], "ssrd (J/m2)": [1.08e6, 2.16e6, 1.08e6]}), **ISSUE)
    assert run["ghi"].tolist() == [100, 200, 100]
    assert "if over one hour, set running_mean" in run.attrs["said"]


def test_ensemble_statistics_do_not_count_towards_the_limit_on_variables():
    extra = {f"x{number}": 1 for number in range(39)}
    validator = ingested(csv(time=HOURS * 2, member=[1] * 6 + [2] * 6, ws100=SPEEDS * 2, **extra))
    assert len(validator.runs[0].variables) == 46


def test_columns_called_name_and_value_do_not_make_a_wide_table_long(read):
    run = read(csv(time=HOURS, name="hill", value=3, ws100=SPEEDS), **ISSUE)
    assert (run["speed_100m"].tolist(), run["value"].max()) == (SPEEDS, 3)


def test_wind_on_a_pressure_level_is_an_extra_predictor():
    table = csv(site="hill", **ISSUE, valid_time=HOURS, u_10m=SPEEDS, v_10m=0, u_850=20)
    [run] = ingested(table).runs
    assert run.variables["u_850"] == [20] * 6
    assert drivers("wind", run.variables) == {"speed_10m"}
    frame = pd.read_csv(io.StringIO(table))
    model = sunvane.fit("physical", SITES["wind"], weather=frame)
    assert model.predict(weather=frame)["mean"].iloc[:6].is_monotonic_increasing


@pytest.mark.parametrize("mapped", [False, True])
def test_check_says_that_a_likely_driver_is_not_used_until_it_is(tmp_path, mapped):
    columns = {"cloud_cover": 0.5, "global_rad (W/m2)": 100, "solar_zenith": 40}
    (tmp_path / "runs.csv").write_text(csv(site="a", **ISSUE, valid_time=HOURS, **columns))
    remedy = 'variables = { "global_rad" = "ghi" }'
    (path := tmp_path / "sunvane.toml").write_text(
        'site = [{ id = "a", kind = "solar", capacity = 1, latitude = 0, longitude = 120 }]\n'
        f'[nwp.gfs]\nhistory = "runs.csv"\n{remedy if mapped else ""}'
    )
    output = " ".join(CliRunner().invoke(app, ["check", str(path)]).output.split())
    assert "gfs: 1 runs" in output
    assert (output.count("is not used as ghi"), remedy in output) == (not mapped, not mapped)


def test_a_likely_driver_that_a_reader_passes_over_is_named(read):
    hourly = {"time": HOURS, "cloud_cover": SPEEDS, "global_tilted_irradiance": SPEEDS}
    document = {"latitude": 0, "longitude": 0, "utc_offset_seconds": 0, "hourly": hourly}
    document["hourly_units"] = {"cloud_cover": "%"}
    notes = read(json.dumps(document), **ISSUE).attrs["said"]
    assert "'global_tilted_irradiance' is not used as ghi" in notes


MET_NORWAY = {
    "geometry": {"coordinates": [WIND["longitude"], WIND["latitude"]]},
    "properties": {
        "meta": {"updated_at": iso(T0), "units": {"wind_speed": "m/s"}},
        "timeseries": [
            {"time": t, "data": {"instant": {"details": {"wind_speed": 5}}}} for t in HOURS
        ],
    },
}
DAMAGEABLE = [
    ("readings", entsoe(("B16", [(1, 5), (2, 6)])), {}),
    ("nwp", json.dumps(MET_NORWAY), {}),
]
DAMAGEABLE += [
    ("nwp", content, {k: v for k, v in options.items() if "=" not in v})
    for content, options in TABLES.values()
]


@pytest.mark.slow
@settings(max_examples=600)
@given(
    st.sampled_from(DAMAGEABLE),
    st.integers(0, 999),
    st.integers(0, 12),
    st.text('0129-:.,;"< \nTe[{', max_size=5),
)
def test_damaged_input_is_read_or_refused_and_never_crashes(case, place, cut, junk):
    stream, text, source = case
    place %= len(text)
    validator = ingested(text[:place] + junk + text[place + cut :], stream, **source)
    assert validator.accepted or validator.refused
