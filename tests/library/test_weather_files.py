import json
from contextlib import suppress

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Transformer
from pytest import approx  # noqa: PT013

from sunvane.core import sun
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso
from sunvane.ingest.files import InputFile, take, take_or_refuse
from sunvane.ingest.validation import Validator
from sunvane.weather.resample import Track, to_site_step
from support.fleet import SITES, SOLAR, T0, make_config
from support.grib import message
from support.reading import read


@pytest.fixture
def weather(tmp_path):
    def of(*parts, lat=50.25, lon=10.5, **options):
        (path := tmp_path / "weather").write_bytes(b"".join(parts))
        return read(path, lat=lat, lon=lon, **options)

    return of


def mean_ghi(value, start, end):
    return message("sdswrf", value, end, start=start, stepType="avg")


@pytest.mark.parametrize("edition", [1, 2])
def test_accumulated_radiation_becomes_hourly_means(weather, edition):
    start = 0 if edition == 2 else None
    totals = [
        message("ssrd", j, h, edition=edition, start=start)
        for h, j in enumerate([0, 360_000, 1_080_000])
    ]
    assert weather(*totals)["ghi"].tolist() == approx([100, 200])


def test_a_negative_difference_of_running_means_is_zero_and_flagged(weather):
    last = weather(mean_ghi(20, 18, 21), mean_ghi(9, 18, 24)).iloc[-1]
    assert (last["ghi"], last["flags"]) == (0, "ghi-negative")


@pytest.mark.parametrize("order", [1, -1])
def test_the_shortest_window_gives_the_last_hour(weather, order):
    assert weather(*[mean_ghi(10, 0, 5), mean_ghi(2, 4, 5)][::order])["ghi"].tolist() == approx(
        [12, 2]
    )


def test_a_western_longitude_is_found_on_a_grid_from_0_to_360(weather):
    grid = message("10si", lambda lat, lon: lon / 10, area=(41, 0, 40, 359))
    assert weather(grid, lat=40.4, lon=-3.7)["speed_10m"].tolist() == approx([35.63], abs=1e-4)


def test_bilinear_nearest_and_area_means(weather):
    grid = message("10si", lambda lat, lon: (lon - 10) ** 2)
    found = [
        weather(grid, lat=50, lon=10.25, **how)["speed_10m"].iloc[0]
        for how in ({}, {"interpolation": "nearest"}, {"interpolation": "area", "radius_km": 100})
    ]
    assert found == approx([0.25, 0, 2 / 3], abs=1e-4)


def test_a_site_takes_the_area_that_holds_it(weather):
    areas = [message("10si", 5, area=(10, 0, 0, 10)), message("10si", 7)]
    assert (
        weather(*areas)["speed_10m"].tolist() == weather(*areas[::-1])["speed_10m"].tolist() == [7]
    )


def test_ensemble_members_give_a_mean_and_a_spread(weather):
    members = [
        message(name, speed * share, productDefinitionTemplateNumber=1, perturbationNumber=number)
        for number, speed in enumerate([5, 15])
        for name, share in (("100u", 0.6), ("100v", 0.8))
    ]
    found = weather(*members).iloc[0]
    assert found[["u_100m", "v_100m", "speed_100m_spread"]].tolist() == approx([6, 8, 5])


def test_netcdf_on_a_projection_with_heights_and_accumulations(weather, tmp_path):
    crs = CRS.from_proj4("+proj=lcc +lat_1=50 +lat_2=50 +lat_0=50 +lon_0=0 +R=6371000")
    x, y = np.arange(6e5, 9e5, 2e4), np.arange(-1e5, 3e5, 2e4)
    ones, hours = np.ones((3, len(y), len(x))), np.arange(3)

    def variable(values, name, unit, dims=("step", "y", "x")):
        return dims, values, {"standard_name": name, "units": unit, "grid_mapping": "crs"}

    high = ("height", "step", "y", "x")
    xr.Dataset(
        {
            "a": variable(np.array([ones, 10 * ones]), "x_wind", "m s-1", high),
            "b": variable(np.array([0 * ones, 0 * ones]), "y_wind", "m s-1", high),
            "t2m": variable(ones * (273.15 + x / 1e5), "air_temperature", "K"),
            "ssrd": variable(
                ones * np.array([0, 360_000, 1_080_000])[:, None, None], "", "J m**-2"
            ),
            "crs": ((), 0, crs.to_cf()),
        },
        {
            "x": x,
            "y": y,
            "height": [10, 100],
            "step": hours.astype("m8[h]"),
            "time": np.datetime64(T0, "s"),
        },
    ).to_netcdf(tmp_path / "run.nc")
    found = weather((tmp_path / "run.nc").read_bytes())
    east, _ = Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform(10.5, 50.25)
    turn = np.radians(10.5 * np.sin(np.radians(50)))
    assert found["ghi"].iloc[1:].tolist() == approx([100, 200])
    expected = [east / 1e5, 10 * np.cos(turn), -10 * np.sin(turn)]
    assert found.loc[iso(T0 + HOUR), ["temp_air", "u_100m", "v_100m"]].tolist() == approx(
        expected, abs=1e-3
    )


TABLE = "Init time;Lead;Temperature (K);ws100 [km/h];wd100;TCC (%);icing\n"
TABLE += "2025-05-01 00:00Z;1;283,15;36;270;50;0,5\n"


def test_a_table_may_use_other_names_and_units(weather):
    found = weather(TABLE.encode()).loc[iso(T0 + HOUR)]
    assert found[["temp_air", "u_100m", "v_100m", "cloud_cover", "icing"]].tolist() == approx(
        [10, 10, 0, 0.5, 0.5]
    )
    with pytest.raises(InputError, match=r"temp_air is 283\.15.*set units"):
        weather(TABLE.replace(" (K)", "").encode())


def checked(text):
    take(
        validator := Validator(make_config(SOLAR)),
        "nwp",
        [InputFile("file.csv", text.encode())],
        None,
    )
    return validator


def test_cloud_in_percent_refuses_the_whole_file_and_not_just_its_cloudy_rows():
    rows = [
        f"field,{iso(T0)},{iso(T0 + h * HOUR)},{cloud}" for h, cloud in enumerate([1, 0, 80], 1)
    ]
    with pytest.raises(InputError, match=r"file\.csv: line 4: cloud_cover is 80"):
        checked("\n".join(["site,issue_time,valid_time,cloud_cover", *rows]))


def test_irradiance_comes_from_cloud_cover_where_a_source_has_none():
    rows = [f"field,{iso(T0)},{iso(T0 + h * HOUR)},{cloud}" for h, cloud in [(17, 0), (18, 1)]]
    [run] = checked("\n".join(["site,issue_time,valid_time,cloud_cover", *rows])).runs
    clear = sun.clear_sky(SITES["solar"], np.array(run.valid_time))
    assert run.variables["ghi"] == approx(clear * [1, 0.25], abs=0.001)


@given(
    st.sampled_from([3, 6]),
    st.sampled_from([900, 3600]),
    st.lists(st.floats(0.1, 1), min_size=8, max_size=8),
)
def test_irradiance_on_a_finer_step_keeps_its_energy_and_follows_the_sun(hours, step, index):
    site = SITES["solar"].model_copy(update={"step": step})
    clear = sun.clear_sky(site, np.arange(T0 + step, T0 + 8 * hours * HOUR + 1, step))
    coarse, valid = clear.reshape(8, -1).mean(axis=1) * index, T0 + hours * HOUR * np.arange(1, 9)
    _, fine = to_site_step(site, T0, {"ghi": Track(valid, np.full(8, hours * HOUR), coarse)})
    assert fine["ghi"].reshape(8, -1).mean(axis=1) == approx(coarse, abs=1e-4)
    assert fine["ghi"][clear == 0].max() < 1e-3


OPEN_METEO = json.dumps(
    {
        "latitude": 36.1,
        "longitude": -79.95,
        "utc_offset_seconds": 0,
        "hourly_units": {"cloud_cover": "%"},
        "hourly": {"time": ["2025-05-01T01:00", "2025-05-01T02:00"], "cloud_cover": [10, 20]},
    }
)
MOSMIX = """<kml><IssueTime>2025-05-01T00:00:00Z</IssueTime><TimeStep>2025-05-01T01:00:00Z</TimeStep>
<Placemark><Forecast n="N"><value> 50 </value></Forecast>
<coordinates>-79.95,36.1</coordinates></Placemark></kml>"""
PLAIN = pd.DataFrame(
    {
        "site": "field",
        "issue_time": iso(T0),
        "valid_time": [iso(T0 + HOUR), iso(T0 + 2 * HOUR)],
        "ghi": 5,
    }
).to_csv(index=False)


@settings(max_examples=600)
@given(
    st.sampled_from([TABLE, OPEN_METEO, MOSMIX, PLAIN]),
    st.integers(0, 999),
    st.integers(0, 12),
    st.text('0129-:.,;"< \nTe[{', max_size=5),
)
def test_damaged_weather_is_read_or_refused_and_never_crashes(text, place, cut, junk):
    place, validator = place % len(text), Validator(make_config(SOLAR))
    data = (text[:place] + junk + text[place + cut :]).encode()
    take_or_refuse(validator, "nwp", InputFile("file", data, T0), None, 1 << 20)
    assert validator.runs or validator.refused


@given(st.integers(0, 999), st.binary(min_size=1, max_size=3))
def test_a_damaged_grib_message_never_takes_the_process_down(place, junk):
    data = bytearray(message("tcc", 0.5, area=(37, 280, 36, 281)))
    data[place % len(data) : place % len(data) + len(junk)] = junk
    with suppress(InputError):
        take(
            validator := Validator(make_config(SOLAR)),
            "nwp",
            [InputFile("f", bytes(data))],
            None,
            1 << 24,
        )
        assert validator.runs or validator.refused


def test_a_damaged_count_of_values_is_refused_before_it_is_allocated(weather):
    data = bytearray(message("tcc", 0.5))
    data[data.index(b"\0\0\0\x15\x05") + 5] = 0xBB  # the first byte of section 5's count
    with pytest.raises(InputError, match="more values than"):
        weather(bytes(data))


def test_cloud_in_one_layer_and_sunlight_above_the_air_are_passed_over(weather):
    cloud = {"step": 1, "parameterCategory": 6, "parameterNumber": 1}
    found = weather(
        message("2t", 40, **cloud, typeOfFirstFixedSurface=10),
        message("2t", 90, **cloud, typeOfFirstFixedSurface=211),
        mean_ghi(100, 0, 1),
        message("sdswrf", 1200, 1, start=0, stepType="avg", typeOfFirstFixedSurface=8),
    )
    assert found[["cloud_cover", "ghi"]].iloc[0].tolist() == approx([0.4, 100])


def test_a_reduced_gaussian_grid_is_bilinear(weather):
    handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    for key, value in {"dataDate": 20250501, "shortName": "2t", "bitsPerValue": 24}.items():
        eccodes.codes_set(handle, key, value)
    lat, lon = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
    eccodes.codes_set_values(handle, 273.15 + lat / 2 + lon / 10)
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    assert weather(data)["temp_air"].item() == approx(50.25 / 2 + 1.05, abs=0.001)


START = np.datetime64(T0, "s").astype("M8[ns]")
LEADS = np.arange(4) * np.timedelta64(1, "h").astype("m8[ns]")
BY_LEAD = {"time": START, "step": LEADS, "valid_time": ("step", START + LEADS)}


def on_grid(values, dims="step", **attrs):
    values = np.array(values, float)[..., None, None] * np.ones((2, 2))
    return (*dims.split(), "lat", "lon"), values, attrs


@pytest.fixture
def netcdf(weather, tmp_path):
    def of(variables, coords=BY_LEAD, attrs=None, **options):
        data = xr.Dataset(variables, {"lat": [50, 51], "lon": [10, 11], **coords}, attrs)
        data.to_netcdf(path := tmp_path / "made.nc")
        return weather(path.read_bytes(), **options)

    return of


def test_the_screen_temperature_is_picked_from_among_its_namesakes(netcdf):
    air = {"units": "degrees_K", "standard_name": "air_temperature"}
    variables = {
        "skin": on_grid([300] * 4, **air),
        "t2m": on_grid([280.15] * 4, **air),
        "highest": on_grid([290] * 4, cell_methods="time: maximum", **air),
        "aloft": on_grid([[250, 240]] * 4, "step lev", **air),
    }
    found = netcdf(variables, {**BY_LEAD, "heightAboveGround": 10})
    assert found["temp_air"].tolist() == approx([7] * 4)


def test_one_step_of_a_forecast_is_accumulated_since_its_issue(netcdf):
    coords = {"time": START, "step": LEADS[3], "valid_time": START + LEADS[3]}
    assert netcdf({"ssrd": on_grid(1_080_000, "", units="J m**-2")}, coords)["ghi"].item() == 100


def test_a_mean_over_an_unstated_time_needs_a_setting(netcdf):
    variables = {"sdswrf": on_grid([0, 100, 150, 200], units="W m**-2", GRIB_stepType="avg")}
    with pytest.raises(InputError, match="--running-mean"):
        netcdf(variables)
    assert netcdf(variables, running_mean="run")["ghi"].tolist()[1:] == approx([100, 200, 300])


def test_a_morning_of_energy_may_or_may_not_be_accumulated(netcdf):
    variables = {"ssrd": on_grid(np.arange(1, 5) * 360_000, "time", units="J m-2")}
    coords = {"time": START + LEADS + 2 * LEADS[3]}
    with pytest.raises(InputError, match="--running-mean"):
        netcdf(variables, coords, issue_time=iso(T0))
    found = netcdf(variables, coords, issue_time=iso(T0), running_mean="1h")
    assert found["ghi"].tolist() == approx([100, 200, 300, 400])


def test_times_as_text_and_versions_that_fill_each_others_blanks(netcdf):
    variables = {
        "Times": ("Time", np.array(["2025-05-01_01:00:00", "2025-05-01_02:00:00"], "S19")),
        "ws10": on_grid([[4, np.nan], [np.nan, 5]], "Time expver", units="metres per second"),
    }
    found = netcdf(variables, {}, {"SIMULATION_START_DATE": "2025-05-01_00:00:00"})
    assert found["speed_10m"].to_dict() == {iso(T0 + HOUR): 4, iso(T0 + 2 * HOUR): 5}


WEATHER_TABLES = {
    "places above": "location_id,latitude,longitude,utc_offset_seconds\n0,50.3,10.5,7200\n"
    "1,50,11,0\n\nlocation_id,time,wind_speed_10m (km/h)\n"
    "0,2025-05-01T03:00,18\n1,2025-05-01T03:00,7\n",
    "places in rows": "time,step,lat,lon,valid_time,si10\n"
    "2025-05-01T00:00Z,0 days 01:00:00,50,11,2025-05-01T01:00Z,9\n"
    "2025-05-01T00:00Z,0 days 01:00:00,50.3,10.5,2025-05-01T01:00Z,5\n",
    "units row": "valid_time,speed_10m\n,km/h\n2025-05-01T01:00Z,18\n",
    "zone in the header": "Valid time (UTC),Wind speed 10m [m s-1]\n2025-05-01 01:00,5\n",
    "lead as a duration": "lead,speed_10m\n0 days 01:00:00,5\n",
}


@pytest.mark.parametrize("name", WEATHER_TABLES)
def test_every_weather_table_gives_the_same_wind(weather, name):
    found = weather(WEATHER_TABLES[name].encode(), issue_time=iso(T0), timezone="Asia/Tokyo")
    assert found["speed_10m"].to_dict() == {iso(T0 + HOUR): 5}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("init_time,lead,speed_10m\n2025-05-01T00:00Z,,5\n", "line 2: '' is not a lead"),
        ("time,wind_speed_10m\n2025-05-01T01:00Z,5\n", "--issue-time"),
        ("init_time,lead,lat,lon,speed_10m\n2025-05-01T00:00Z,1,40,10,5\n", "within 50 km"),
    ],
)
def test_a_weather_table_in_doubt_is_refused(weather, text, cause):
    with pytest.raises(InputError, match=cause):
        weather(text.encode())
