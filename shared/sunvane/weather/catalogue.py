"""The weather variables that Sunvane knows, with their units and physical limits."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Mask
from sunvane.core.site import SiteKind


class Variable(NamedTuple):
    unit: str
    low: float
    high: float
    over_interval: bool = False  # a mean or sum up to the stamp, not a value at it

    def excludes(self, values: Floats) -> Mask:
        return (values < self.low) | (values > self.high)


_SUNLIGHT = Variable("W/m²", -50, 2000, over_interval=True)
VARIABLES = {
    "ghi": _SUNLIGHT,
    "dni": _SUNLIGHT,
    "dhi": _SUNLIGHT,
    "direct_irradiance": _SUNLIGHT,
    "top_net_solar": _SUNLIGHT,
    "longwave_down": Variable("W/m²", 0, 1000, over_interval=True),
    "precipitation": Variable("mm", -0.1, 2000, over_interval=True),
    "cloud_cover": Variable("0–1", -0.01, 1.01),
    "temp_air": Variable("°C", -95, 65),
    "relative_humidity": Variable("%", -5, 130),
    "pressure": Variable("Pa", 30_000, 115_000),
    "pressure_msl": Variable("Pa", 85_000, 110_000),
    "cloud_liquid_water": Variable("kg/m²", -0.01, 50),
    "cloud_ice_water": Variable("kg/m²", -0.01, 50),
    "sun_elevation": Variable("degrees", -90, 90),
    "sun_azimuth": Variable("degrees", 0, 360),
}
SUNLIGHT = {name for name, variable in VARIABLES.items() if variable is _SUNLIGHT}
FROM_CLOUD = "ghi_from_cloud"  # marks a run whose irradiance is an estimate
FROM_OTHER_HEIGHT = "wind_from_other_height"  # marks steps whose wind is extrapolated in height
_AT_HEIGHT = {
    "u": Variable("m/s", -150, 150),
    "v": Variable("m/s", -150, 150),
    "speed": Variable("m/s", 0, 150),
    "direction": Variable("degrees", 0, 360),
}
_WIND = re.compile(r"(u|v|speed|direction)_(\d{1,4})m")
_MARKS = (999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768)  # for no value

MEMBER_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)  # the middles of five equally likely groups of members
_STATISTIC = re.compile(r"(ghi|speed_\d{1,4}m)_(?:spread|q[13579]0)")


def spread_name(variable: str) -> str:
    """The name of a variable's standard deviation over ensemble members."""
    return f"{variable}_spread"


def quantile_names(variable: str) -> list[str]:
    """The names of a variable's quantiles over ensemble members, at `MEMBER_LEVELS`."""
    return [f"{variable}_q{round(100 * level)}" for level in MEMBER_LEVELS]


@lru_cache(maxsize=1024)
def statistic_of(name: str) -> str | None:
    """The variable whose ensemble spread or quantile `name` is; None for any other name."""
    return match[1] if (match := _STATISTIC.fullmatch(name)) else None


def member_quantiles(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """For each variable of a run that has all its member quantiles, an array of level × step."""
    return {
        variable: np.array([values[name] for name in quantile_names(variable)])
        for variable in dict.fromkeys(filter(None, map(statistic_of, values)))
        if all(name in values for name in quantile_names(variable))
    }


@lru_cache(maxsize=1024)
def describe(name: str) -> Variable | None:
    """A variable's unit and limits, which its ensemble statistics share. None if it is unknown."""
    name = statistic_of(name) or name
    wind = _WIND.fullmatch(name)
    return _AT_HEIGHT[wind[1]] if wind else VARIABLES.get(name)


@lru_cache(maxsize=1024)
def height_of(name: str) -> int:
    """Of a wind variable, in metres; 0 for any other."""
    return int(wind[2]) if (wind := _WIND.fullmatch(name)) else 0


def suggests_other_unit(variable: Variable, values: Floats) -> bool:
    """Whether the values beyond a variable's limits are too many to be single bad cells.

    Zeros are right in most units, and marks such as -999 in none, so neither counts. The shares are
    rules of thumb: a half, or a twentieth if the values differ, as those of bright hours do.
    """
    values = values[(values != 0) & (np.abs(values) < 1e15) & ~np.isin(np.abs(values), _MARKS)]
    outside = values[variable.excludes(values)]
    share = len(outside) / max(len(values), 1)
    return share >= 0.5 or (share >= 0.05 and len(np.unique(outside)) > 2)


def wind_speeds(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The speed at each height that has one, or both its components, named like `speed_100m`."""
    speeds = {}
    for name in filter(height_of, values):
        part, _, height = name.partition("_")
        if part == "u" and f"v_{height}" in values:
            speed = np.hypot(values[name], values[f"v_{height}"])
            given = values.get(f"speed_{height}", speed)
            speeds[f"speed_{height}"] = np.where(np.isnan(speed), given, speed)
        elif part == "speed":
            speeds.setdefault(name, values[name])
    return speeds


def drivers(kind: SiteKind, names: Collection[str]) -> set[str]:
    """The variables that drive power, among these: `ghi` for solar, and each wind speed for wind."""
    if kind == "solar":
        return {"ghi"} & {*names}
    heights = {name.partition("_")[2] for name in filter(height_of, names)}
    return {
        f"speed_{height}"
        for height in heights
        if f"speed_{height}" in names or (f"u_{height}" in names and f"v_{height}" in names)
    }


def informative(kind: SiteKind, values: Mapping[str, Floats]) -> Mask:
    """Steps with something to forecast from: irradiance for solar, a wind speed for wind.

    A run that names neither is taken to hold the user's own predictors, and any value counts.
    """
    if kind == "solar":
        driving = [values["ghi"]] if "ghi" in values else []
    else:
        driving = list(wind_speeds(values).values())
    columns = (
        driving
        or [column for name, column in values.items() if describe(name) is None]
        or [np.full(len(column), np.nan) for column in values.values()]
    )
    return np.asarray(np.isfinite(columns).any(axis=0))
