"""GRIB 1 and 2, through ecCodes. Each field is decoded once, for all places."""

import tempfile
from typing import Any

import numpy as np

from sunvane.arrays import Ints, ints
from sunvane.errors import InputError
from sunvane.readers.content import too_large
from sunvane.times import parse_time
from sunvane.weather.aliases import canonical, conversion
from sunvane.weather.catalogue import describe
from sunvane.weather.fields import Extract, Field, Request, converted
from sunvane.weather.grids import Stencil, stencil

# WMO code table 4.2, discipline 0, for fields that ecCodes has no short name for.
_BY_NUMBER = {
    (4, 7): ("ghi", "W m-2"),
    (4, 13): ("direct_irradiance", "W m-2"),
    (4, 14): ("dhi", "W m-2"),
    (6, 1): ("cloud_cover", "%"),
}
_BY_DWD_NUMBER = {(4, 198): ("direct_irradiance", "W m-2"), (4, 199): ("dhi", "W m-2")}
_NEAR_GROUND = {"t": "temp_air", "r": "relative_humidity"}
_WHOLE_COLUMN = (
    "surface",
    "atmosphere",
    "entireAtmosphere",
    "atmosphereSingleLayer",
    "nominalTop",
    "meanSea",
    "unknown",
)
_MISSING = 9.99e20
_stencils: dict[tuple[str, Request | str], Stencil] = {}


def _variable(get: Any, request: Request) -> tuple[str | None, str]:
    short, level, unit = get("shortName"), get("typeOfLevel"), get("units")
    height = get("level") if level == "heightAboveGround" else None
    if short in request.how.variables:
        return request.how.variables[short], unit
    if height is None and level not in _WHOLE_COLUMN:
        return None, unit
    if short in _NEAR_GROUND or short == "pres":
        near = height is not None and height <= 2
        return ("pressure" if level == "surface" else None) if short == "pres" else (
            _NEAR_GROUND[short] if near else None
        ), unit
    if name := canonical(short, height):
        return name, unit
    number = get("parameterCategory"), get("parameterNumber")
    known = {**_BY_NUMBER, **(_BY_DWD_NUMBER if get("centre") == "edzw" else {})}
    plain = get("discipline") == 0 and short not in (
        "ssrdc",
        "cdir",
    )  # clear-sky twins share numbers
    return known.get(number, (None, unit)) if plain else (None, unit)


def _stencil(codes: Any, message: Any, get: Any, request: Request) -> Stencil:
    key = get("md5GridSection"), repr(request.places) + request.how.model_dump_json()
    if key not in _stencils:
        lat, lon = (codes.codes_get_array(message, name) for name in ("latitudes", "longitudes"))
        rows, columns = get("Nj") or 0, get("Ni") or 0
        order: Ints = np.arange(len(lat))
        if rows * columns == len(lat):
            order = (
                order.reshape(columns, rows).T
                if get("jPointsAreConsecutive")
                else order.reshape(rows, columns)
            )
            order = order[:, ::-1] if get("iScansNegatively") else order
        found = stencil(lat[order], lon[order], request)
        if get("alternativeRowScanning") and order.ndim == 2:
            order[1::2] = order[1::2, ::-1].copy()
        if len(_stencils) > 8:
            _stencils.clear()
        _stencils[key] = Stencil(order.ravel()[found.nodes], found.weights, found.turn)
    return _stencils[key]


def _time(day: int, clock: int) -> int:
    return parse_time(f"{day:08d}T{clock:04d}Z")


def _field(codes: Any, message: Any, request: Request, passed: set[str]) -> Field | None:
    def get(key: str) -> Any:
        return codes.codes_get(message, key) if codes.codes_is_defined(message, key) else None

    name, unit = _variable(get, request)
    kind = get("stepType")
    if name is None or kind not in ("instant", "avg", "accum") or get("derivedForecast"):
        passed.add(str(get("shortName")))
        return None
    if get("numberOfPoints") * 24 > request.limit:
        raise too_large(request.limit)
    issue = _time(get("dataDate"), get("dataTime"))
    end = start = _time(get("validityDate"), get("validityTime"))
    unit = request.how.units.get(name, request.how.units.get(get("shortName"), unit))
    if kind != "instant":
        codes.codes_set(message, "stepUnits", 13)  # seconds
        start = end - (
            codes.codes_get_long(message, "endStep") - codes.codes_get_long(message, "startStep")
        )
    if kind == "accum" and describe(name) and not conversion(name, unit).amount:
        unit = "mm" if name == "precipitation" else "J m-2"  # WMO names the rate even for its sum
    if kind == "instant" and conversion(name, unit).amount:
        start = issue  # ECMWF's GRIB 1 does not mark its accumulations
    if start == end and (kind != "instant" or conversion(name, unit).amount):
        return None  # a mean over no time

    found = _stencil(codes, message, get, request)
    codes.codes_set(message, "missingValue", _MISSING)
    at_nodes = codes.codes_get_values(message)[found.nodes]
    values = found.take(
        np.where(at_nodes > 0.9 * _MISSING, np.nan, at_nodes), name.startswith("direction_")
    )
    return Field(
        name,
        issue,
        tuple(place.name for place in request.places),
        ints([start]),
        ints([end]),
        converted(name, unit, values[None], ints([end - start])),
        member=get("perturbationNumber") or 0,
        turn=found.turn if get("uvRelativeToGrid") else None,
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
    found, passed, count = Extract(), set[str](), 0
    eccodes.codes_grib_multi_support_on()  # NCEP packs u and v into one message
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        try:
            while (message := eccodes.codes_grib_new_from_file(file)) is not None:
                try:
                    found.fields += filter(None, [_field(eccodes, message, request, passed)])
                finally:
                    eccodes.codes_release(message)
                count += 1
        except InputError:
            raise
        except (eccodes.CodesInternalError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"GRIB message {count + 1} is damaged or cut short: {error}") from None
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
    found.notes.append(f"GRIB with {count} fields")
    if passed:
        found.notes.append(
            f"passed over {', '.join(sorted(passed)[:40])}; `variables` can keep one"
        )
    return found
