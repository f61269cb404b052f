"""NetCDF, by the CF and COARDS conventions, through xarray."""

import re
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sunvane.arrays import Floats, Ints
from sunvane.errors import InputError
from sunvane.readers.content import too_large
from sunvane.readers.settings import setting
from sunvane.times import parse_time
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe
from sunvane.weather.fields import Extract, Field, Request, converted, windows
from sunvane.weather.grids import Stencil, stencil

_ISSUE_NAMES = (
    "forecast_reference_time",
    "reftime",
    "reference_time",
    "init_time",
    "issue_time",
    "analysis_time",
    "run",
)
_MEMBER = re.compile(r"number|realization|ens|member")
_HEIGHT = re.compile(r"height|^z$|^lev.*agl", re.I)


def _axis(data: Any, variable: Any, standard: str, names: tuple[str, ...]) -> Any:
    for name, found in data.variables.items():
        said = found.attrs.get("standard_name")
        fits = set(found.dims) <= set(variable.dims) | {"Time"}
        if fits and (said == standard or (str(name).lower() in names and not said)):
            return data[name].isel(Time=0, missing_dims="ignore")
    return None


def _nodes(data: Any, variable: Any) -> tuple[list[str], Floats, Floats]:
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


def _seconds(values: Any) -> Ints:
    return np.asarray(
        np.round(values.astype(f"{values.dtype.kind}8[ms]").astype(np.int64) / 1000), np.int64
    )


def _times(data: Any, variable: Any, request: Request) -> tuple[Any, Any]:
    """The issue and valid times, as arrays over some of the variable's dimensions."""
    import xarray as xr

    own = {
        name: data[name] for name, v in data.variables.items() if set(v.dims) <= set(variable.dims)
    }
    moments = {name: v for name, v in own.items() if v.dtype.kind == "M"}
    lead = next((v for v in own.values() if v.dtype.kind == "m"), None)
    issue = next(
        (
            v
            for name, v in moments.items()
            if name in _ISSUE_NAMES or v.attrs.get("standard_name") == _ISSUE_NAMES[0]
        ),
        None,
    )
    others = [v for v in moments.values() if issue is None or v.name != issue.name]
    valid = max(others, key=lambda v: (v.ndim, v.name == "valid_time"), default=None)
    if issue is None and valid is not None and lead is not None:
        apart = not set(lead.dims) <= set(valid.dims)
        issue, valid = (valid, None) if apart else (valid - lead, valid)
    if valid is None:
        if issue is None:
            raise InputError(f"{variable.name} has no time coordinate")
        valid = issue if lead is None else issue + lead
    if issue is None or request.issue_time:
        stated = request.issue_time or _stated_issue(data, valid)
        issue = xr.DataArray(np.datetime64(stated, "s"))
    return issue, valid


def _stated_issue(data: Any, valid: Any) -> int:
    if isinstance(seconds := valid.attrs.get("reference_time"), float | np.number):  # wgrib2
        return int(seconds)
    for name, text in data.attrs.items():
        if name.lower() in (*_ISSUE_NAMES, "simulation_start_date") and isinstance(text, str):
            return parse_time(text.replace("_", "T"), "UTC")
    raise InputError(f"the file does not say when its run was issued; {setting('issue_time')}")


def _levels(variable: Any, request: Request) -> Iterator[tuple[str, Any]]:
    """The variable at each of its heights that the catalogue has a name for."""
    attrs = variable.attrs
    if any(
        re.search(r"isobaric|pressure|plev|hybrid|^level$", str(d), re.I) for d in variable.dims
    ):
        return
    axis = next(
        (c for name, c in variable.coords.items() if _HEIGHT.search(str(name)) and c.ndim < 2), None
    )
    written = re.search(
        r"(\d+) ?m(?:etre|eter)?\b", f"{attrs.get('level', '')} {attrs.get('long_name', '')}"
    )
    layers = [(float(written[1]) if written else None, variable)]
    if axis is not None:
        layers = [
            (float(h), variable.isel(dict.fromkeys(axis.dims, i)))
            for i, h in enumerate(np.atleast_1d(axis))
        ]
    for height, layer in layers:
        names = (
            str(variable.name),
            attrs.get("standard_name", ""),
            attrs.get("GRIB_shortName", ""),
        )
        name = request.how.variables.get(names[0]) or next(
            filter(None, (canonical(n, height) for n in names)), None
        )
        aloft = height is not None and height > 3 and name in ("temp_air", "relative_humidity")
        if name and not aloft and not (name == "temp_air" and attrs.get("level") == "surface"):
            yield name, layer


def _at_places(layer: Any, dims: list[str], found: Stencil, angle: bool, limit: int) -> Floats:
    """Reads only the box that holds the places' nodes."""
    shape = [layer.sizes[d] for d in dims] or [1]
    index = np.unravel_index(found.nodes, shape)
    box = layer.isel({d: slice(i.min(), i.max() + 1) for d, i in zip(dims, index, strict=False)})
    if box.size * 8 > limit:
        raise too_large(limit)
    values = box.transpose(..., *dims).values.astype(float)
    values = values if dims else values[..., None]
    return found.take(values[(..., *(i - i.min() for i in index))], angle)


def _starts(data: Any, layer: Any, valid: Any, end: Ints) -> Ints | None:
    """Where each interval starts, if the file says."""
    bounds = valid.attrs.get("bounds", valid.encoding.get("bounds"))
    methods = str(layer.attrs.get("cell_methods", ""))
    if re.search(r"time: point", methods):
        return end
    if bounds in data.variables and data[bounds].size == 2 * len(end):
        return _seconds(data[bounds].values).reshape(-1, 2)[:, 0]
    return None


def _fields(
    data: Any, name: str, layer: Any, request: Request, stencils: dict[Any, Any], notes: list[str]
) -> Iterator[Field]:
    import xarray as xr

    dims, lat, lon = _nodes(data, layer)
    if tuple(dims) not in stencils:
        stencils[tuple(dims)] = stencil(lat, lon, request)
    found, (issue, valid) = stencils[tuple(dims)], _times(data, layer, request)
    rest = [d for d in layer.dims if d not in dims]
    members = [d for d in rest if _MEMBER.search(str(d))]
    if odd := [
        d for d in rest if d not in (*members, *valid.dims, *issue.dims) and layer.sizes[d] > 1
    ]:
        raise InputError(f"{layer.name} has a dimension that is not understood: {odd[0]}")
    unit = request.how.units.get(name, request.how.units.get(layer.name, layer.attrs.get("units")))
    standard = str(layer.attrs.get("standard_name", ""))
    along_grid = standard in (
        "x_wind",
        "y_wind",
        "grid_eastward_wind",
        "grid_northward_wind",
    ) or layer.attrs.get("GRIB_uvRelativeToGrid")
    for index in product(*(range(layer.sizes[d]) for d in members)):
        part = layer.isel(dict(zip(members, index, strict=True)))
        over = [d for d in rest if d not in members]
        frame = xr.DataArray(np.zeros([part.sizes[d] for d in over], bool), dims=over)
        issues, ends = (
            _seconds(xr.DataArray(t.variable).broadcast_like(frame).transpose(*over).values).ravel()
            for t in (issue, valid)
        )
        values = _at_places(
            part, dims, found, name.startswith("direction_"), request.limit
        ).reshape(len(ends), -1)
        stated = _starts(data, layer, valid, ends)
        for run in np.unique(issues).tolist():
            rows = np.flatnonzero(issues == run)
            rows = rows[np.argsort(ends[rows])]
            end, variable = ends[rows], describe(name)
            if (
                stated is not None
                and not request.how.running_mean
                and variable
                and variable.over_interval
            ):
                start = stated[rows]
            else:
                start = windows(name, unit, run, end, values[rows], request.how, notes)
            keep = (start < end) | (not conversion(name, unit).amount)
            numbered = next(
                (
                    int(c)
                    for n, c in part.coords.items()
                    if _MEMBER.fullmatch(str(n)) and not c.ndim
                ),
                sum(index),
            )
            yield Field(
                name,
                run,
                tuple(place.name for place in request.places),
                start[keep],
                end[keep],
                converted(name, unit, values[rows], end - start)[keep],
                member=numbered,
                turn=found.turn if along_grid else None,
            )


def read_netcdf(content: bytes, request: Request) -> Extract:
    import netCDF4
    import xarray as xr

    found, stencils, passed = Extract(notes=["NetCDF"]), dict[Any, Any](), []
    try:
        opened = netCDF4.Dataset("memory", memory=content)
        store = xr.backends.NetCDF4DataStore(opened)  # type: ignore[no-untyped-call]
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(store, decode_timedelta=True) as data,
        ):
            for name, variable in data.data_vars.items():
                layers = list(_levels(variable, request))
                passed += [str(name)] if not layers and variable.ndim > 1 else []
                for known, layer in layers:
                    found.fields += _fields(data, known, layer, request, stencils, found.notes)
    except InputError:
        raise
    except (
        OSError,
        RuntimeError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        AttributeError,
    ) as error:
        raise InputError(
            f"the NetCDF data is damaged, cut short or not understood: {error}"
        ) from None
    if not request.how.running_mean and any(field.name == "ghi" for field in found.fields):
        found.notes.append(
            f"if radiation is a mean since the last restart, as in GFS, {setting('running_mean')} to 6h"
        )
    if passed:
        found.notes.append(f"passed over {', '.join(passed[:40])}; `variables` can keep one")
    return found
