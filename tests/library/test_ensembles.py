"""Ensemble runs in every format. All values are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

from sunvane.core import sun
from sunvane.core.times import HOUR, iso
from sunvane.weather import catalogue
from sunvane.weather.resample import Track, to_site_step
from support.fleet import SITES, T0
from support.grib import message
from support.reading import read

SPEEDS, DIRECTIONS = np.array([8.0, 12, 13]), np.array([225.0, 315, 270])
U, V = (-SPEEDS * part(np.radians(DIRECTIONS)) for part in (np.sin, np.cos))
QUANTILES = catalogue.quantile_names("speed_100m")


@pytest.fixture
def weather(tmp_path):
    def of(*contents, **options):
        for index, content in enumerate(contents):
            data = content.encode() if isinstance(content, str) else content
            (tmp_path / f"part{index}").write_bytes(data)
        files = [tmp_path / f"part{index}" for index in range(len(contents))]
        return read(*files, lat=50.25, lon=10.5, issue_time=iso(T0), **options)

    return of


def grib_member(number):
    keys = {"productDefinitionTemplateNumber": 1, "perturbationNumber": number}
    return message("100u", U[number], 1, **keys) + message("100v", V[number], 1, **keys)


def netcdf():
    dims, ones = ("time", "lat", "lon", "number"), np.ones((1, 2, 2, 1))
    coords = {"time": [np.datetime64(T0 + HOUR, "s")], "lat": [50, 51], "lon": [10, 11]}
    data = xr.Dataset({"u100": (dims, ones * U), "v100": (dims, ones * V)}, coords)
    return bytes(data.to_netcdf())


def member_columns():
    return {
        f"wind_{part}_100m{suffix}": [value]
        for part, values in (("speed", SPEEDS), ("direction", DIRECTIONS))
        for suffix, value in zip(["", "_member01", "_member02"], values, strict=True)
    }


def open_meteo():
    hourly = {"time": [T0 + HOUR], **member_columns()}
    return json.dumps(
        {"latitude": 50.25, "longitude": 10.5, "utc_offset_seconds": 0, "hourly": hourly}
    )


def table(**columns):
    return pd.DataFrame({"valid_time": iso(T0 + HOUR), **columns}).to_csv(index=False)


FORMS = {
    "GRIB": lambda: [b"".join(map(grib_member, range(3)))],
    "a GRIB file for each member": lambda: map(grib_member, range(3)),
    "NetCDF": lambda: [netcdf()],
    "Open-Meteo": lambda: [open_meteo()],
    "a column for each member": lambda: [table(**member_columns())],
    "a column of members": lambda: [table(member=["control", "p01", "p02"], u_100m=U, v_100m=V)],
}


@pytest.mark.parametrize("form", FORMS)
def test_members_give_the_mean_speed_its_spread_and_its_quantiles(weather, form):
    run = weather(*FORMS[form]()).iloc[0]
    assert np.hypot(run["u_100m"], run["v_100m"]) == approx(SPEEDS.mean(), abs=1e-4)
    assert run["v_100m"] / run["u_100m"] == approx(V.mean() / U.mean(), abs=1e-4)
    assert run["speed_100m_spread"] == approx(SPEEDS.std(), abs=1e-4)
    assert run[QUANTILES].tolist() == approx(np.quantile(SPEEDS, catalogue.MEMBER_LEVELS), abs=1e-4)


@pytest.mark.parametrize("directions", [[225, 315], [90, 270]])
def test_members_that_disagree_on_the_direction_keep_their_speed(weather, directions):
    run = weather(table(member=[1, 2], speed_100m=12, direction_100m=directions)).iloc[0]
    assert np.hypot(run["u_100m"], run["v_100m"]) == approx(12)


def test_only_ghi_and_the_wind_nearest_100_m_get_quantiles(weather):
    columns = {"speed_10m": [3, 5], "speed_80m": [5, 9], "temp_air": [1, 3]}
    run = weather(table(member=[1, 2], dhi=[100, 200], direct_irradiance=[0, 300], **columns))
    assert set(catalogue.member_quantiles(run)) == {"ghi", "speed_80m"}
    spreads = run.filter(like="_spread").iloc[0].to_dict()
    assert spreads == {"ghi_spread": 200, "speed_10m_spread": 1, "speed_80m_spread": 2}


def test_a_step_that_one_member_reaches_has_no_spread(weather):
    times = [iso(T0 + hours * HOUR) for hours in (1, 1, 2)]
    run = weather(table(valid_time=times, member=[1, 2, 2], speed_100m=[4, 6, 9]))
    assert run["speed_100m"].tolist() == [5, 9]
    assert run["speed_100m_spread"].tolist() == approx([1, np.nan], nan_ok=True)


def derived(name, value, code):
    return message(name, value, 1, productDefinitionTemplateNumber=2, derivedForecast=code)


@pytest.mark.parametrize("order", [1, -1])
def test_a_ready_made_mean_and_spread_are_told_from_each_other_and_from_a_maximum(weather, order):
    messages = [derived("10si", 9, 0), derived("10si", 1.5, 4), derived("10si", 14, 9)]
    run = weather(b"".join(messages[::order])).iloc[0]
    assert run[["speed_10m", "speed_10m_spread"]].tolist() == [9, 1.5]


def test_the_spreads_of_components_give_the_mean_and_spread_of_the_speed(weather):
    u, v = np.random.default_rng(0).normal([8, 3], [2, 3], (100_000, 2)).T
    parts = [("10u", 8, 0), ("10v", 3, 0), ("10u", 2, 2), ("10v", 3, 2)]
    run = weather(b"".join(derived(*part) for part in parts)).iloc[0]
    assert np.hypot(run["u_10m"], run["v_10m"]) == approx(np.hypot(u, v).mean(), rel=0.01)
    assert run["speed_10m_spread"] == approx(np.hypot(u, v).std(), rel=0.05)
    assert "u_10m_spread" not in run


def test_statistics_are_neither_drivers_nor_heights_nor_predictors_of_the_users():
    values = dict.fromkeys([*QUANTILES, "speed_100m_spread", "ghi_spread"], np.ones(1))
    assert all(map(catalogue.statistic_of, values))
    assert not catalogue.statistic_of("price_spread")
    assert not any(map(catalogue.height_of, values))
    assert not catalogue.wind_speeds(values)
    for kind in ("wind", "solar"):
        assert not catalogue.drivers(kind, values)
        assert not catalogue.informative(kind, values).any()


@given(st.lists(st.floats(0.05, 1), min_size=40, max_size=40))
def test_statistics_of_ghi_follow_the_sun_and_never_cross(indices):
    clear = sun.clear_sky(SITES["solar"], T0 + HOUR * np.arange(1, 25))
    valid, lengths = T0 + 3 * HOUR * np.arange(1, 9), np.full(8, 3 * HOUR)
    coarse = np.sort(np.reshape(indices, (5, 8)), axis=0) * clear.reshape(8, 3).mean(axis=1)
    columns = dict(zip(catalogue.quantile_names("ghi"), coarse, strict=True))
    columns |= {"ghi": coarse[2], "ghi_spread": coarse[2]}
    tracks = {name: Track(valid, lengths, values) for name, values in columns.items()}
    _, fine = to_site_step(SITES["solar"], T0, tracks)
    assert fine["ghi_spread"] == approx(fine["ghi"])
    assert (np.diff(catalogue.member_quantiles(fine)["ghi"], axis=0) >= 0).all()


def test_a_ready_made_mean_and_spread_in_netcdf(weather):
    def variable(value, method):
        attrs = {"standard_name": "wind_speed", "long_name": "100 m", "cell_methods": method}
        return ("time", "lat", "lon"), np.full((1, 2, 2), value), attrs

    coords = {"time": [np.datetime64(T0 + HOUR, "s")], "lat": [50, 51], "lon": [10, 11]}
    variables = {
        "a": variable(2.0, "realization: standard_deviation"),
        "b": variable(9.0, "realization: mean"),
    }
    run = weather(bytes(xr.Dataset(variables, coords).to_netcdf())).iloc[0]
    assert run[["speed_100m", "speed_100m_spread"]].tolist() == [9, 2]
