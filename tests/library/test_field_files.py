"""The files in ../shared/field, against the values in their README."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from sunvane.core.errors import InputError
from support.reading import read


@pytest.fixture
def field(formats):
    if not (folder := formats.parent / "field").is_dir():
        pytest.skip("the files are not in ../shared/field")
    return folder


def test_an_ensembles_mean_and_spread(field):
    run = read(field / "ens-mean-and-spread.grib", lat=52.5, lon=5.5)
    assert run["speed_100m"].to_dict() == {"2025-06-14T03:00:00Z": 9, "2025-06-14T06:00:00Z": 10}
    assert run["speed_100m_spread"].tolist() == approx([1.2, 1.5])


def test_met_norway(field):
    run = read(field / "metno.json", lat=60, lon=10)
    first = run.loc["2025-06-14T08:00:00Z", ["issue_time", "temp_air", "cloud_cover", "u_10m"]]
    assert first.tolist() == ["2025-06-14T07:30:00Z", 14, 0.5, 6]
    assert run["precipitation"].first_valid_index() == "2025-06-14T09:00:00Z"


def test_a_real_reply_of_met_norway_has_no_hole_where_its_step_grows(field):
    run = read(field / "feeds/metno-london.json", step="1h")
    first = run.loc["2020-07-20T11:00:00Z"]
    assert first[["temp_air", "cloud_cover"]].tolist() == [18.8, 0.125]
    assert np.hypot(first["u_10m"], first["v_10m"]) == approx(2.3)
    assert run[["u_10m", "cloud_cover", "precipitation"]].iloc[1:].notna().all(axis=None)


ERA5 = {"lat": 52.1, "lon": 5.1, "issue_time": "2025-06-14T00:00Z"}
NOON = "2025-06-14T12:00:00Z"


def test_a_zone_joined_to_a_columns_name(field):
    options = {"label": "start", "no_counter": True, "timezone": "Europe/Copenhagen"}
    power = read(field / "energinet-hourutc.csv", column="Onshore", **options)["power"]
    assert power["2025-07-14T11:00:00Z"] == 910.25


def test_every_third_hour_of_era5(field):
    assert read(field / "era5-3-hourly.nc", running_mean="1h", **ERA5)["ghi"][NOON] == approx(800)
    with pytest.raises(InputError, match="--running-mean"):
        read(field / "era5-3-hourly.nc", **ERA5)


def test_icons_means_since_the_run_began(field):
    run = read(field / "icon-means.csv", running_mean="run")
    assert run["direct_irradiance"][NOON] == approx(600, abs=0.02)
    with pytest.raises(InputError, match="--running-mean run"):
        read(field / "icon-means.csv")


def test_solcast(field):
    run = read(field / "solcast.csv", issue_time="2025-06-14T00:00Z")
    first = run.loc["2025-06-14T10:30:00Z", ["ghi", "temp_air", "pressure", "u_100m"]]
    assert first.tolist() == [600, 20, 100_420, 7.5]
    with pytest.raises(InputError, match=r"weather run.*--issue-time"):
        read(field / "solcast.csv")


def test_two_readings_for_one_second(field):
    power = read(field / "same-second.json", unit="W", to_unit="W", partly=True)
    assert power["power"].tolist() == [30, 22, 4, 0]
    assert "item 3 and item 4 give different values" in power.attrs["said"]


def test_an_entsoe_document_of_blocks(field):
    power = read(field / "entsoe-a03.xml")["power"]
    assert (power.index[0], power.tolist()) == ("2025-06-14T02:00:00Z", [0, 0, 0, 35, 210])


def test_one_run_in_the_files_of_a_zip(field):
    run = read(field / "era5-cds.zip", **ERA5)
    assert run.loc[NOON, ["ghi", "temp_air", "u_100m"]].tolist() == approx([800, 16.85, 5])


def test_nem12_is_named_as_not_read(field):
    with pytest.raises(InputError, match=r"NEM12.*does not read"):
        read(field / "nem12.csv", timezone="UTC+10:00", unit="kWh")
