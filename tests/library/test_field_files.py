"""The files in ../shared/field, against the values in their README."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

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
