"""Where and when the values of a NetCDF variable are."""

from typing import Any, NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.errors import InputError
from sunvane.core.times import parse_time
from sunvane.readers.settings import setting

_ISSUE_NAMES = {"forecast_reference_time", "reftime", "reference_time", "analysis_time"}
_ISSUE_NAMES |= {"init_time", "issue_time", "run"}
_HOURS = ("h", "hr", "hrs", "hour")


class TimeAxes(NamedTuple):
    """Issue and valid times, as arrays over some of a variable's dimensions."""

    issue: Any
    valid: Any
    by_lead: bool  # the file lays it out as a forecast, with a lead for each step


def _axis(data: Any, variable: Any, standard: str, names: tuple[str, ...]) -> Any:
    for name, candidate in data.variables.items():
        stated = candidate.attrs.get("standard_name")
        fits = set(candidate.dims) <= set(variable.dims) | {"Time"}
        if fits and (stated == standard or (str(name).lower() in names and not stated)):
            return data[name].isel(Time=0, missing_dims="ignore")
    return None


def nodes_of(data: Any, variable: Any) -> tuple[list[str], Floats, Floats]:
    """The variable's spatial dimensions, and the latitude and longitude of each node."""
    import xarray as xr

    lat = _axis(data, variable, "latitude", ("latitude", "lat", "xlat", "nav_lat"))
    lon = _axis(data, variable, "longitude", ("longitude", "lon", "xlong", "nav_lon"))
    if lat is not None and lon is not None:
        dims = list(dict.fromkeys([*lat.dims, *lon.dims]))
        lat, lon = (
            np.atleast_1d(a.transpose(*dims).values).astype(float) for a in xr.broadcast(lat, lon)
        )
        return dims, lat, lon
    y = _axis(data, variable, "projection_y_coordinate", ("y",))
    x = _axis(data, variable, "projection_x_coordinate", ("x",))
    if y is None or x is None:
        y, x = (_axis(data, variable, f"grid_{n}", ()) for n in ("latitude", "longitude"))
    mapping = variable.attrs.get("grid_mapping")
    if y is None or x is None or mapping not in data.variables:
        raise InputError(f"{variable.name} has neither latitude and longitude nor a grid_mapping")
    from pyproj import CRS, Transformer

    crs, scale = CRS.from_cf(data[mapping].attrs), 1000 if x.attrs.get("units") == "km" else 1
    to_degrees = Transformer.from_crs(
        crs, crs.source_crs or crs.geodetic_crs or 4326, always_xy=True
    )
    lon, lat = to_degrees.transform(
        *np.meshgrid(scale * x.values.astype(float), scale * y.values.astype(float))
    )
    return [*y.dims, *x.dims], lat, lon


def seconds(values: Any) -> Ints:
    milliseconds = values.astype(f"{values.dtype.kind}8[ms]").astype(np.int64)
    return np.asarray(np.round(milliseconds / 1000), np.int64)


def with_times(data: Any) -> Any:
    """The dataset, with the times that xarray leaves as text or numbers decoded too."""
    for name, variable in list(data.variables.items()):
        if variable.ndim != 1:
            continue
        if variable.dtype.kind in "iuf" and variable.attrs.get("units") in _HOURS:
            decoded = np.round(variable.values * 3600.0).astype("m8[s]")
        elif variable.dtype.kind in "SUO" and str(name).lower() in ("time", "times", "valid_time"):
            texts = variable.values.astype(str).tolist()
            decoded = np.array([parse_time(t.replace("_", "T"), "UTC") for t in texts], "M8[s]")
        else:
            continue
        data = data.assign_coords({name: (variable.dims, decoded)})
    return data


def times_of(data: Any, variable: Any, given_issue: int | None) -> TimeAxes:
    import xarray as xr

    coordinates = [
        data[name] for name, v in data.variables.items() if set(v.dims) <= set(variable.dims)
    ]
    lead = next((v for v in coordinates if v.dtype.kind == "m"), None)
    moments = [v for v in coordinates if v.dtype.kind == "M"]
    issue = next(filter(_is_issue, moments), None)
    others = [v for v in moments if v is not issue]
    valid = max(others, key=lambda v: (v.ndim, v.name == "valid_time"), default=None)
    if issue is None and valid is not None and lead is not None:
        separate = not set(lead.dims) <= set(valid.dims)
        issue, valid = (valid, None) if separate else (valid - lead, valid)
    if valid is None:
        if issue is None:
            raise InputError(f"{variable.name} has no time coordinate")
        valid = issue if lead is None else issue + lead
    if issue is None or given_issue:
        issue = xr.DataArray(np.datetime64(given_issue or _stated_issue(data, valid), "s"))
    return TimeAxes(issue, valid, lead is not None)


def _is_issue(moment: Any) -> bool:
    return moment.name in _ISSUE_NAMES or moment.attrs.get("standard_name") in _ISSUE_NAMES


def _stated_issue(data: Any, valid: Any) -> int:
    if isinstance(stated := valid.attrs.get("reference_time"), float | np.number):  # wgrib2
        return int(stated)
    for name, text in data.attrs.items():
        if name.lower() in (*_ISSUE_NAMES, "simulation_start_date") and isinstance(text, str):
            return parse_time(text.replace("_", "T"), "UTC")
    raise InputError(f"the file does not say when its run was issued; {setting('issue_time')}")
