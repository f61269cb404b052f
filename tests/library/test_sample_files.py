"""The real files in ../shared/formats, against the values in their README."""

import pytest
from pytest import approx  # noqa: PT013

from sunvane.core.errors import InputError
from support.reading import read


@pytest.mark.parametrize(
    ("name", "lat", "lon", "variable", "value"),
    [
        ("gfs-radiation.grib2", 52.1, 5.2, "ghi", 17.06),
        ("gfs-radiation.grib2", -35.3, 149.1, "ghi", 247.69),
        ("gfs-radiation.grib2", 5.6, -0.2, "ghi", 238.79),
        ("ifs-open-data.grib2", 52.1, 5.2, "cloud_cover", 0.295),
        ("ifs-open-data.grib2", 39.74, -105.18, "cloud_cover", 0.027),
        ("ifs-open-data.grib2", -16.8, 179.9, "cloud_cover", 0.277),
    ],
)
def test_global_grib(formats, name, lat, lon, variable, value):
    [found] = read(formats / "weather" / name, lat=lat, lon=lon)[variable]
    assert found == approx(value, abs=0.005 if variable == "ghi" else 0.0005)


def test_three_hours_of_radiation_keep_their_energy_on_an_hourly_step(formats):
    ghi = read(formats / "weather/gfs-radiation.grib2", lat=5.6, lon=-0.2, step="1h")["ghi"]
    assert ghi.index[-1] == "2025-01-30T09:00:00Z"
    assert ghi.is_monotonic_increasing
    assert ghi.mean() == approx(238.79, abs=0.005)


def test_one_run_in_two_files_on_a_lambert_grid_with_winds_along_it(formats):
    files = sorted(formats.glob("weather/rap-*"))
    found = read(*files, lat=45.6, lon=-120.6)[["u_10m", "v_10m", "temp_air", "cloud_cover"]]
    assert found.iloc[0].tolist() == approx([3.26, -1.44, 13.79, 0.735], abs=0.006)
    assert found.iloc[1].tolist() == approx([3.40, -1.32, 14.50, 0.700], abs=0.006)
    with pytest.raises(InputError, match="outside the grid"):
        read(*files, lat=52, lon=5)


def test_netcdf_with_running_means(formats):
    found = read(formats / "weather/gfs.nc", lat=32.25, lon=-111, running_mean="6h")
    assert (len(found), set(found["issue_time"])) == (173, {"2019-07-15T00:00:00Z"})
    row = found.loc["2019-07-15T18:00:00Z", ["temp_air", "speed_10m", "ghi"]]
    assert row.tolist() == approx([36.65, 2.91, 879], abs=0.01)


def test_mosmix(formats):
    found = read(formats / "weather/mosmix.kmz")
    assert len(found) == 240
    assert not {"ghi", "pressure"} & set(found)
    row = found.loc["2020-03-13T10:00:00Z", ["temp_air", "u_10m", "v_10m", "cloud_cover"]]
    assert row.tolist() == approx([-12.70, 4.375, -7.578, 0.93], abs=0.001)


def test_open_meteo(formats):
    found = read(formats / "weather/open-meteo.json", issue_time="2026-03-01T18:00Z")
    assert (len(found), found.index[0], "dni" in found) == (72, "2026-03-01T23:00:00Z", False)
    row = found.loc["2026-03-02T11:00:00Z", ["ghi", "temp_air", "u_10m", "v_10m", "pressure"]]
    assert row.tolist() == approx([487.2, 9.4, -2.10, 1.31, 98_990], abs=0.005)


@pytest.mark.parametrize("name", ["gfs-radiation.grib2", "gfs.nc", "mosmix.kmz", "open-meteo.json"])
def test_a_truncated_file_is_refused_by_name(formats, tmp_path, name):
    data = (formats / "weather" / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(InputError, match=f"{name}: .*cut short"):
        read(tmp_path / name, lat=32.25, lon=-111, issue_time="2026-03-01")


def test_entsoe(formats):
    wind = read(formats / "power/entsoe.csv", column="Wind Onshore")["power"]
    assert (len(wind), wind.sum()) == (2298, 4_265_904)
    assert wind["2021-03-28T01:00:00Z":].iloc[:2].tolist() == [2760, 2747]
    assert read(formats / "power/entsoe.csv", column="Solar")["power"].sum() == 594_238


def test_smard(formats):
    wind = read(formats / "power/smard.csv", column="Wind Onshore", timezone="Europe/Berlin")[
        "power"
    ]
    assert (wind.index.nunique(), wind.index[0]) == (8760, "2022-01-01T00:00:00Z")
    assert (wind["2022-03-27T01:00:00Z"], wind.sum()) == (3837.75, 100_985_268.5)
    assert wind["2022-10-30T01:00:00Z":].iloc[:2].tolist() == [9547.5, 9392.25]


def test_la_haute_borne(formats):
    how = {"column": "P_avg", "unit": "kW", "to_unit": "kW", "label": "start"}
    path = formats / "power/la-haute-borne.csv"
    farm = read(path, sum_by="Wind_turbine_name", **how)["power"]
    assert (len(farm), farm.sum() / 6) == (499, approx(268_502.5, abs=0.05))
    assert farm["2014-01-01T00:10:00Z"] == approx(2256.61, abs=0.005)
    hourly = read(path, sum_by="Wind_turbine_name", step="1h", **how)["power"]
    assert hourly["2014-01-01T01:00:00Z"] == approx(2068.47, abs=0.005)


def test_serf_east(formats):
    power = read(formats / "power/serf-east.csv", unit="W", to_unit="W")["power"]
    assert (len(power), power.idxmax(), power.max()) == (10_000, "2016-09-22T18:30:00Z", 5426.4)
    assert power.sum() / 4000 == approx(2938.36, abs=0.005)


def test_enphase(formats):
    power = read(
        formats / "power/enphase.csv", timezone="Europe/Amsterdam", label="start", to_unit="W"
    )["power"]
    assert (len(power), power.sum(), power.idxmax(), power.max()) == (
        744,
        26_550,
        "2024-01-29T11:00:00Z",
        453,
    )


def test_sma(formats):
    path, how = formats / "power/sma-inverter.csv", {"timezone": "Europe/Amsterdam", "to_unit": "W"}
    power = read(path, column="GridMs.TotW (Avg)", **how)["power"]
    counted = read(path, column="Metering.TotWhOut", **how)["power"]
    assert (len(power), power["2025-06-30T10:00:00Z"], counted["2025-06-30T10:00:00Z"]) == (
        403,
        5348,
        5352,
    )
    assert counted.sum() / 12 == approx(108_345)
    with pytest.raises(InputError, match="2 columns match"):
        read(path, column="DcMs.Watt (Avg)", **how)


def test_solarman(formats):
    path, how = (
        formats / "power/solarman-daily.xlsx",
        {"column": "Production-Today(kWh)", "to_unit": "W"},
    )
    power = read(path, **how)["power"]
    assert (len(power), power["2024-05-01T23:00:00Z"]) == (31, 1175)
    assert power.sum() * 24 / 1000 == approx(734.0)
    with pytest.raises(InputError, match="too coarse"):
        read(path, step="1h", **how)
