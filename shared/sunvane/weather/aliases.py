"""Other names and units of the catalogue's variables, as models and services publish them."""

import json
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from sunvane.core.errors import InputError, shown
from sunvane.weather.catalogue import VARIABLES, describe, statistic_of

_ALIASES = {
    "ghi": "dswrf sdswrf avg_sdswrf msdwswrf ssrd swdown rsds rad1h shortwave_radiation global_radiation "
    "global_horizontal_irradiance surface_downwelling_shortwave_flux_in_air "
    "integral_of_surface_downwelling_shortwave_flux_in_air_wrt_time "
    "downward_short_wave_radiation_flux_surface",
    "dni": "direct_normal_irradiance swddni",
    "dhi": "diffuse_radiation diffuse_horizontal_irradiance aswdifd_s swddif "
    "surface_diffusive_downwelling_shortwave_flux_in_air",
    "direct_irradiance": "direct_radiation fdir aswdir_s swddir "
    "surface_direct_downwelling_shortwave_flux_in_air",
    "top_net_solar": "tsr",
    "longwave_down": "dlwrf sdlwrf avg_sdlwrf strd glw rlds surface_downwelling_longwave_flux_in_air",
    "precipitation": "tp apcp tot_prec rr1c total_precipitation precipitation_amount",
    "cloud_cover": "tcc tcdc clct clt cloudcover total_cloud_cover cloud_area_fraction "
    "tcdc_entireatmosphere total_cloud_cover_entire_atmosphere",
    "temp_air": "2t t2m t2 t_2m tas ttt temperature temperature_2m air_temperature "
    "air_temp air_temperature_2m tmp_2maboveground temperature_height_above_ground",
    "relative_humidity": "2r r2 rh rh2m relhum_2m hurs relative_humidity_2m rh_2maboveground",
    "pressure": "sp ps psfc surface_pressure surface_air_pressure pres_surface",
    "pressure_msl": "msl prmsl pmsl pppp air_pressure_at_sea_level",
    "cloud_liquid_water": "tclw",
    "cloud_ice_water": "tciw",
    "speed_10m": "ff",
    "direction_10m": "dd",
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_WIND_WORDS = {
    "u": "u ugrd x_wind eastward_wind wind_u u_wind u_component_of_wind",
    "v": "v vgrd y_wind northward_wind wind_v v_wind v_component_of_wind",
    "speed": "speed si ws wind wind_speed windspeed",
    "direction": "direction wd wdir wind_direction winddirection wind_from_direction",
}
_WIND = {word: part for part, words in _WIND_WORDS.items() for word in words.split()}
_HIGHEST = 350  # m; larger numbers in a name are pressure levels
_HEIGHT = re.compile(r"(?:(\d{1,3})m?_?)?([a-z_]+?)(?:_?(\d{1,3})_?m?(?:aboveground)?)?")


def canonical(name: str, height: float | None = None) -> str | None:
    """The catalogue's name for a variable. `height` is in metres, where the file gives it apart."""
    key = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    if key in VARIABLES or key in _NAMES:
        return _NAMES.get(key, key)
    base, _, suffix = key.rpartition("_")
    if re.fullmatch(r"spread|q\d\d", suffix):
        statistic = f"{canonical(base, height)}_{suffix}"
        return statistic if statistic_of(statistic) else None
    match = _HEIGHT.fullmatch(key.removesuffix("_height_above_ground"))
    if match and match[2] in _WIND and (metres := match[1] or match[3] or height):
        return f"{_WIND[match[2]]}_{round(float(metres))}m" if float(metres) <= _HIGHEST else None
    return None


_LIKE_DRIVER = {
    "ghi": re.compile(
        r"irrad|(?<![a-z])(rad(?![ai][rou])|ghi|sw(?![a-z])|swd|swr)|radiat|glob|strahl|solar|insol|w_?/?m.?2"
    ),
    "speed_100m": re.compile(r"wind|(?<![a-z])(ws|vent|viento)|wspd|m/s|km/h|knots"),
}
_NOT_DRIVER = re.compile(
    r"dir|diff|zenith|azim|elev|angle|gust|max|min|clear|cs_|long|lw|therm|net|up|uv|chill|power|spread|from_"
)


def likely_driver(name: str) -> str | None:
    """`ghi` or `speed_100m`, for an unknown name that sounds like irradiance or wind speed."""
    if describe(name) or _NOT_DRIVER.search(name := name.lower()):
        return None
    return next((driver for driver, words in _LIKE_DRIVER.items() if words.search(name)), None)


def not_used_as(name: str, driver: str) -> str:
    """How to tell the user of a `likely_driver`."""
    role, height = ("ghi", "") if driver == "ghi" else ("wind speed", ", with its own height")
    key = json.dumps(re.sub(r"_?[\[(].*", "", name), ensure_ascii=False)  # without its unit
    mapping = f'{{ {key} = "{driver}" }}'
    return f"{shown(name)} is not used as {role}; if it is that, set variables = {mapping}{height}"


class Conversion(NamedTuple):
    scale: float = 1
    offset: float = 0
    amount: bool = False  # a sum over time, not a rate


def _spelt(
    spellings: str, scale: float = 1, offset: float = 0, amount: bool = False
) -> dict[str, Conversion]:
    return dict.fromkeys(spellings.split(), Conversion(scale, offset, amount))


_UNITS = {  # by the catalogue's unit, and then by the spelling that `_unit_key` gives
    "W/m²": _spelt("wm-2")
    | _spelt("kwm-2", 1e3)
    | _spelt("jm-2 wm-2s wsm-2", amount=True)
    | _spelt("kjm-2", 1e3, amount=True)
    | _spelt("mjm-2", 1e6, amount=True)
    | _spelt("jcm-2", 1e4, amount=True)
    | _spelt("whm-2", 3600, amount=True)
    | _spelt("kwhm-2", 3.6e6, amount=True),
    "mm": _spelt("mm kgm-2", amount=True)
    | _spelt("m", 1e3, amount=True)
    | _spelt("inch in", 25.4, amount=True)
    | _spelt("kgm-2s-1 mms-1")
    | _spelt("mmh-1", 1 / 3600),
    "0–1": _spelt("0-1 1 fraction proportion")
    | _spelt("% percent", 0.01)
    | _spelt("okta oktas", 1 / 8),
    "%": _spelt("% percent") | _spelt("0-1 1 fraction", 100),
    "°C": _spelt("c oc celsius")
    | _spelt("k kelvin", 1, -273.15)
    | _spelt("f fahrenheit", 5 / 9, -160 / 9),
    "Pa": _spelt("pa") | _spelt("hpa mb mbar", 100) | _spelt("kpa", 1e3),
    "m/s": _spelt("ms-1 ms mps")
    | _spelt("kmh-1 kmh kph", 1 / 3.6)
    | _spelt("kn kt kts knot knots", 1852 / 3600)
    | _spelt("mph mph-1", 0.44704),
    "kg/m²": _spelt("kgm-2 mm") | _spelt("gm-2", 1e-3),
    "degrees": _spelt("deg degree degrees degreetrue degreestrue") | {"": Conversion()},
}


_UNIT_WORDS = {
    "square met(?:er|re)s?": "m2",
    "met(?:er|re)s?": "m",
    "sec(?:ond)?s?": "s",
    "hours?|hr": "h",
    "watts?": "w",
    "joules?": "j",
    "pascals?": "pa",
    "per": "/",
}


@lru_cache(maxsize=256)
def _unit_key(unit: str) -> str:
    """One spelling for W/m², W m**-2 and watts per square metre."""
    key = unicodedata.normalize("NFKC", str(unit)).lower().replace("_", " ")
    for words, symbol in _UNIT_WORDS.items():
        key = re.sub(rf"\b(?:{words})\b", symbol, key)
    key = re.sub(r"[\s*^°().·]", "", re.sub("[–−]", "-", key))
    key = re.sub(r"^deg(?:rees?)?(?=[ckf])", "", key)
    return re.sub(r"/([a-z]+)(\d?)", lambda per: f"{per[1]}-{per[2] or 1}", key)


def conversion(name: str, unit: str | None) -> Conversion:
    """The conversion to the catalogue's unit, which is assumed if `unit` is None."""
    variable = describe(name)
    if variable is None or unit is None:
        return Conversion(amount=name == "precipitation")
    key = _unit_key(unit)
    if key not in _UNITS[variable.unit]:
        raise InputError(
            f"{shown(unit)} is no unit of {name}, which is in {variable.unit}; set units"
        )
    return _UNITS[variable.unit][key]
