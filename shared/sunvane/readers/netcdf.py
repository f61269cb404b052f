"""NetCDF, by the CF and COARDS conventions, through xarray."""

import re
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.errors import InputError
from sunvane.readers.content import too_large
from sunvane.readers.ensembles import MEAN
from sunvane.readers.fields import Extract, Field, Request, converted, passed_over
from sunvane.readers.netcdf_axes import TimeAxes, nodes_of, seconds, times_of, with_times
from sunvane.readers.settings import setting
from sunvane.readers.windows import RawSeries, window_starts
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe, spread_name
from sunvane.weather.grids import Stencil

_MEMBER = re.compile(r"number|realization|ens|member")
_HEIGHT = re.compile(r"height|^z$|^lev.*agl", re.I)
_ALOFT = re.compile(r"isobaric|pressure|plev|hybrid|^lev(el)?$|bottom_top", re.I)
_ALONG_GRID = ("x_wind", "y_wind", "grid_eastward_wind", "grid_northward_wind")


class _Layer(NamedTuple):
    name: str  # the catalogue's
    values: Any
    rank: int  # 0 if the user named it, 1 if its own name is known, 2 if only its standard name is


def _heights(variable: Any) -> list[tuple[float | None, Any]]:
    axes = (c for name, c in variable.coords.items() if _HEIGHT.search(str(name)) and c.ndim < 2)
    axis = next(axes, None)
    # xarray attaches a scalar height to every variable, so the height in a name like t2m wins.
    if axis is not None and (axis.ndim or not re.search(r"\d", str(variable.name))):
        heights = enumerate(np.atleast_1d(axis))
        return [(float(h), variable.isel(dict.fromkeys(axis.dims, i))) for i, h in heights]
    texts = " ".join(str(variable.attrs.get(key, "")) for key in ("level", "long_name"))
    if written := re.search(r"(\d+) ?m(?:etre|eter)?\b", texts):
        return [(float(written[1]), variable)]
    return [(None if axis is None or canonical(str(variable.name)) else float(axis), variable)]


def _product(variable: Any) -> str | None:
    """`mean` or `spread`, if the attributes say that the variable is that of an ensemble."""
    method = re.search(r"realization: (mean|standard_dev)", str(variable.attrs.get("cell_methods")))
    products = {"em": "mean", "mean": "mean", "es": "spread", "standard_dev": "spread"}
    return products.get(method[1] if method else variable.attrs.get("GRIB_dataType"))


def _layers(variable: Any, request: Request) -> Iterator[_Layer]:
    """The variable at each of its heights that the catalogue has a name for."""
    attrs, chosen_name = variable.attrs, request.settings.variables.get(str(variable.name))
    extreme = re.search(r"time: (max|min)", str(attrs.get("cell_methods")))
    if any(_ALOFT.search(str(d)) and n > 1 for d, n in variable.sizes.items()):
        return
    if not chosen_name and (extreme or any(_ALOFT.search(str(d)) for d in variable.dims)):
        return
    for height, layer in _heights(variable):
        by_name = canonical(str(variable.name), height)
        by_attribute = (
            canonical(str(attrs.get(k)), height) for k in ("standard_name", "GRIB_shortName")
        )
        name = chosen_name or by_name or next(filter(None, by_attribute), None)
        at_screen = attrs.get("level") != "surface" and (height is None or 0 < height <= 3)
        if name and (chosen_name or at_screen or name not in ("temp_air", "relative_humidity")):
            name = spread_name(name) if not chosen_name and _product(variable) == "spread" else name
            yield _Layer(name, layer, 0 if chosen_name else 1 if by_name else 2)


def _at_places(layer: Any, dims: list[str], stencil: Stencil, angle: bool, limit: int) -> Floats:
    """Reads only the box that holds the places' nodes."""
    shape = [layer.sizes[d] for d in dims] or [1]
    index = np.unravel_index(stencil.nodes, shape)
    box = layer.isel({d: slice(i.min(), i.max() + 1) for d, i in zip(dims, index, strict=False)})
    if box.size * 8 > limit:
        raise too_large(limit)
    values = box.transpose(..., *dims).values.astype(float)
    values = values if dims else values[..., None]
    return stencil.take(values[(..., *(i - i.min() for i in index))], angle)


def _stated_starts(
    data: Any, layer: _Layer, times: TimeAxes, issue: Ints, end: Ints, unit: str | None
) -> Ints | None:
    """Where each interval starts, if the file says."""
    attrs, valid = layer.values.attrs, times.valid
    amount, kind = conversion(layer.name, unit).amount, attrs.get("GRIB_stepType")
    if "time: point" in str(attrs.get("cell_methods")):
        return None if amount else end
    bounds = valid.attrs.get("bounds", valid.encoding.get("bounds"))
    if bounds in data.variables and data[bounds].size == 2 * len(end):
        return seconds(data[bounds].values).reshape(-1, 2)[:, 0]
    if not amount and _is_wrf(data):
        return end
    if amount and times.by_lead and len(set(end - issue)) == 1:
        return issue  # one step of a forecast cannot show that it is accumulated
    if kind == "avg" and times.by_lead and layer.name != "precipitation":
        raise InputError(
            f"{layer.values.name} is a mean, but the file does not say since when; "
            f"{setting('running_mean')} to run (as in ICON), 6h (as in GFS) or the step"
        )
    return None


def _is_wrf(data: Any) -> bool:
    """WRF follows no convention: its fields are instants, and its winds are along the grid."""
    return "MAP_PROJ" in data.attrs


def _members(layer: Any) -> Iterator[tuple[int, Any]]:
    dims = [d for d in layer.dims if _MEMBER.search(str(d))]
    for index in product(*(range(layer.sizes[d]) for d in dims)):
        part = layer.isel(dict(zip(dims, index, strict=True)))
        numbers = (c for n, c in part.coords.items() if _MEMBER.fullmatch(str(n)) and not c.ndim)
        yield int(next(numbers, sum(index))), part


def _collapsed(values: Floats, axes: tuple[int, ...]) -> Floats | None:
    """Merge axes whose slices fill each other's blanks, as ERA5's versions do; None if they overlap."""
    count = np.isfinite(values).sum(axis=axes)
    return None if (count > 1).any() else np.where(count, np.nansum(values, axis=axes), np.nan)


def _fields(
    data: Any, layer: _Layer, request: Request, stencils: dict[Any, Stencil], notes: list[str]
) -> Iterator[Field]:
    import xarray as xr

    name, array, settings = layer.name, layer.values, request.settings
    dims, lat, lon = nodes_of(data, array)
    if tuple(dims) not in stencils:
        stencils[tuple(dims)] = request.stencil(lat, lon)
    stencil, times = stencils[tuple(dims)], times_of(data, array, request.issue_time)
    unit = settings.units.get(name, settings.units.get(array.name, array.attrs.get("units")))
    along_grid = array.attrs.get("standard_name") in _ALONG_GRID
    along_grid |= bool(array.attrs.get("GRIB_uvRelativeToGrid")) or _is_wrf(data)
    over_interval = bool((variable := describe(name)) and variable.over_interval)
    accumulated = array.attrs.get("GRIB_stepType") == "accum" and not times.by_lead
    for member, part in _members(array):
        other_dims = [d for d in part.dims if d not in dims]
        time_dims = [d for d in other_dims if d in (*times.valid.dims, *times.issue.dims)]
        values = _at_places(part, dims, stencil, name.startswith("direction_"), request.limit)
        merged = _collapsed(
            values, tuple(i for i, d in enumerate(other_dims) if d not in time_dims)
        )
        if merged is None:
            odd = next(d for d in other_dims if d not in time_dims and part.sizes[d] > 1)
            raise InputError(f"{array.name} has a dimension that is not understood: {odd}")
        frame = xr.DataArray(np.zeros([part.sizes[d] for d in time_dims], bool), dims=time_dims)
        issues, ends = (
            seconds(
                xr.DataArray(t.variable).broadcast_like(frame).transpose(*time_dims).values
            ).ravel()
            for t in (times.issue, times.valid)
        )
        values, stated = merged.reshape(len(ends), -1), None
        if array.attrs.get("GRIB_stepType") == "instant" and not conversion(name, unit).amount:
            stated = ends
        elif over_interval and not settings.running_mean:
            stated = _stated_starts(data, layer, times, issues, ends, unit)
        for run in np.unique(issues).tolist():
            rows = np.flatnonzero(issues == run)
            rows = rows[np.argsort(ends[rows])]
            end = ends[rows]
            start = None if stated is None else stated[rows]
            if start is None:
                series = RawSeries(name, str(array.name), unit, run, end, values[rows], accumulated)
                start = window_starts(series, settings.running_mean, notes)
            keep = (start < end) | (not conversion(name, unit).amount)
            yield Field(
                name,
                run,
                request.names,
                start[keep],
                end[keep],
                converted(name, unit, values[rows], end - start)[keep],
                member=MEAN if _product(array) else member,
                rotation=stencil.rotation if along_grid else None,
            )


def _extract(data: Any, request: Request) -> Extract:
    extract, stencils = Extract(notes=["NetCDF"]), dict[Any, Stencil]()
    layers = [layer for array in data.data_vars.values() for layer in _layers(array, request)]
    chosen: dict[str, _Layer] = {}
    for layer in sorted(layers, key=lambda layer: layer.rank):
        chosen.setdefault(layer.name, layer)
    for layer in chosen.values():
        if layer.values.name != layer.name:
            extract.notes.append(f"{layer.values.name} is {layer.name}")
        extract.fields += _fields(data, layer, request, stencils, extract.notes)
    used = {layer.values.name for layer in chosen.values()}
    unused = (str(name) for name, array in data.data_vars.items() if array.ndim > 1)
    extract.notes += passed_over(set(unused) - used, extract.fields)
    return extract


def read_netcdf(content: bytes, request: Request) -> Extract:
    import netCDF4
    import xarray as xr

    try:
        opened = netCDF4.Dataset("memory", memory=content)
        store = xr.backends.NetCDF4DataStore(opened)  # type: ignore[no-untyped-call]
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(store, decode_timedelta=True) as data,
        ):
            return _extract(with_times(data), request)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"the NetCDF data is damaged, cut short or not understood: {error}"
        ) from None
