"""GRIB 1 and 2, through ecCodes. Each field is decoded once, for all places."""

import re
import tempfile
from typing import Any

import numpy as np

from sunvane.core.arrays import Ints, ints
from sunvane.core.errors import InputError
from sunvane.core.times import parse_time
from sunvane.readers.content import not_read, too_large
from sunvane.readers.ensembles import MEAN
from sunvane.readers.fields import Extract, Field, Place, Request, converted, passed_over
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe, spread_name
from sunvane.weather.grids import Stencil

# WMO code table 4.2, discipline 0, for fields that ecCodes has no short name for.
_BY_NUMBER = {
    (4, 7): ("ghi", "W m-2"),
    (4, 13): ("direct_irradiance", "W m-2"),
    (4, 14): ("dhi", "W m-2"),
    (6, 1): ("cloud_cover", "%"),
}
_BY_DWD_NUMBER = {(4, 198): ("direct_irradiance", "W m-2"), (4, 199): ("dhi", "W m-2")}
_NEAR_GROUND = {"t": "temp_air", "r": "relative_humidity"}
_CLEAR_SKY = ("ssrdc", "cdir")  # they share their numbers with the real fields
# Kinds of level by edition: the ground, sea level, and the whole atmosphere in WMO's and NCEP's codes.
_WHOLE_COLUMN = {1: (1, 102, 200), 2: (1, 101, 10, 200)}
_TOP = 8  # the kind of level for the top of the atmosphere
_DERIVED = {0: "mean", 1: "mean", 2: "spread", 4: "spread"}  # WMO code table 4.7
# ECMWF's types of data: the ensemble's mean and spread, probabilities, extremes indices and errors.
_ECMWF_TYPES = {"em": "mean", "es": "spread"} | dict.fromkeys(["ep", "efi", "sot", "ea", "ef"])
_GRIDS_NOT_READ = {  # their messages do not hold the coordinates of their points
    "unstructured_grid": "on an icosahedral (unstructured) grid, as ICON's native files are",
    "sh": "in spherical harmonics",
}
_MISSING = 9.99e20
_stencils: dict[tuple[str, tuple[Place, ...], str], Stencil] = {}


def _variable(get: Any, request: Request) -> tuple[str | None, str]:
    short, unit = str(get("shortName")), get("units")
    height = get("level") if get("typeOfLevel") == "heightAboveGround" else None
    if short in request.settings.variables:
        return request.settings.variables[short], unit
    edition, name = get("edition"), canonical(short, height)
    level = get("indicatorOfTypeOfLevel" if edition == 1 else "typeOfFirstFixedSurface", int)
    # Cloud in one layer, and sunlight above the air, have the same names as the fields wanted.
    at_top = level == _TOP and name == "top_net_solar"
    if height is None and level not in _WHOLE_COLUMN.get(edition, ()) and not at_top:
        return None, unit
    if short == "pres":
        return "pressure" if level == 1 else None, unit
    if short in _NEAR_GROUND:
        return _NEAR_GROUND[short] if height is not None and height <= 2 else None, unit
    if name or get("discipline") != 0 or short in _CLEAR_SKY:
        return name, unit
    known = _BY_NUMBER | (_BY_DWD_NUMBER if get("centre") == "edzw" else {})
    return known.get((get("parameterCategory"), get("parameterNumber")), (None, unit))


def _product(get: Any) -> str | None:
    """`forecast`, or an ensemble's `mean` or `spread`. None for probabilities, percentiles and such."""
    if (derived := get("derivedForecast", int)) is not None:
        return _DERIVED.get(derived)
    if get("probabilityType") is not None or get("percentileValue") is not None:
        return None
    return _ECMWF_TYPES.get(get("marsType"), "forecast")


def _stencil(eccodes: Any, message: Any, get: Any, request: Request) -> Stencil:
    key = get("md5GridSection"), request.places, request.settings.model_dump_json()
    if (cached := _stencils.get(key)) is None:
        lat, lon = (eccodes.codes_get_array(message, name) for name in ("latitudes", "longitudes"))
        rows, columns = get("Nj") or 0, get("Ni") or 0
        order: Ints = np.arange(len(lat))
        if rows * columns == len(lat):
            order = order.reshape(
                (rows, columns), order="F" if get("jPointsAreConsecutive") else "C"
            )
            order = order[:, ::-1] if get("iScansNegatively") else order
        stencil = request.stencil(lat[order], lon[order])
        if get("alternativeRowScanning") and order.ndim == 2:
            order[1::2] = order[1::2, ::-1].copy()
        if len(_stencils) > 8:
            _stencils.clear()
        cached = _stencils[key] = Stencil(
            order.ravel()[stencil.nodes], stencil.weights, stencil.rotation
        )
    return cached


def _time(day: int, clock: int) -> int:
    return parse_time(f"{day:08d}T{clock:04d}Z")


def _field(eccodes: Any, message: Any, request: Request, unused: set[str]) -> Field | None:
    def get(key: str, kind: type | None = None) -> Any:
        defined = eccodes.codes_is_defined(message, key)
        return eccodes.codes_get(message, key, kind) if defined else None

    name, unit = _variable(get, request)
    kind = get("stepType")
    product = _product(get)
    if product == "spread" and name and not re.fullmatch(r"ghi|(u|v|speed)_\d+m", name):
        name = None
    if name is None or kind not in ("instant", "avg", "accum") or product is None:
        unused.add(str(get("shortName")))
        return None
    if grid := _GRIDS_NOT_READ.get(get("gridType")):
        raise not_read(f"GRIB {grid}", "use the regular latitude-longitude files, or regrid it")
    if get("numberOfPoints") * 24 > request.limit:  # a value, a latitude and a longitude for each
        raise too_large(request.limit)
    if get("edition") == 2 and get("numberOfValues") > get("numberOfPoints"):
        raise InputError(
            "the GRIB data is damaged: a field has more values than its grid has points"
        )
    issue = _time(get("dataDate"), get("dataTime"))
    end = start = _time(get("validityDate"), get("validityTime"))
    unit = request.settings.units.get(name, request.settings.units.get(get("shortName"), unit))
    if kind != "instant":
        eccodes.codes_set(message, "stepUnits", 13)  # seconds
        start = end - (get("endStep", int) - get("startStep", int))
    if kind == "accum" and describe(name) and not conversion(name, unit).amount:
        unit = "mm" if name == "precipitation" else "J m-2"  # WMO names the rate even for its sum
    if kind == "instant" and conversion(name, unit).amount:
        start = issue  # ECMWF's GRIB 1 does not mark its accumulations
    if start == end and (kind != "instant" or conversion(name, unit).amount):
        return None  # a mean over no time

    stencil = _stencil(eccodes, message, get, request)
    eccodes.codes_set(message, "missingValue", _MISSING)
    at_nodes = eccodes.codes_get_values(message)[stencil.nodes]
    values = stencil.take(
        np.where(at_nodes > 0.9 * _MISSING, np.nan, at_nodes), name.startswith("direction_")
    )
    return Field(
        spread_name(name) if product == "spread" else name,
        issue,
        request.names,
        ints([start]),
        ints([end]),
        converted(name, unit, values[None], ints([end - start])),
        member=get("perturbationNumber") or 0 if product == "forecast" else MEAN,
        rotation=stencil.rotation if get("uvRelativeToGrid") else None,
    )


def _check_framing(data: bytes) -> None:
    """ecCodes passes over a cut-off start in silence, and loops for ever on a section of no length."""
    if data.rfind(b"7777") < len(data.rstrip(b"\0\r\n\x03 ")) - 4:
        raise InputError("the GRIB data is cut short")
    at = 0
    while (at := data.find(b"GRIB", at)) >= 0 and data[at + 7 : at + 8] == b"\x02":
        end, section = at + int.from_bytes(data[at + 8 : at + 16]), at + 16
        while section < end - 4 and (length := int.from_bytes(data[section : section + 4])) >= 5:
            section += length
        if section != end - 4 or data[section:end] != b"7777":
            raise InputError(f"the GRIB message at byte {at} is damaged or cut short")
        at = end


def read_grib(data: bytes, request: Request) -> Extract:
    import eccodes

    _check_framing(data)
    extract, unused, count = Extract(), set[str](), 0
    eccodes.codes_grib_multi_support_on()  # NCEP packs u and v into one message
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        try:
            while (message := eccodes.codes_grib_new_from_file(file)) is not None:
                try:
                    extract.fields += filter(None, [_field(eccodes, message, request, unused)])
                finally:
                    eccodes.codes_release(message)
                count += 1
        except InputError:
            raise
        except (eccodes.CodesInternalError, ValueError, TypeError, LookupError) as error:
            raise InputError(f"GRIB message {count + 1} is damaged or cut short: {error}") from None
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
    extract.notes.append(f"GRIB with {count} fields")
    extract.notes += passed_over(unused, extract.fields)
    return extract
