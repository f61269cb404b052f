"""A run's variables in the groups that an explanation swaps as one, such as wind speed at all heights."""

from dataclasses import replace

import numpy as np

from sunvane.core.arrays import Columns
from sunvane.core.site import Site
from sunvane.models.history import WeatherRun
from sunvane.weather.catalogue import (
    FROM_CLOUD,
    FROM_OTHER_HEIGHT,
    height_of,
    statistic_of,
    wind_speeds,
)

WIND_SPEED, WIND_DIRECTION = "wind speed", "wind direction"
_NOT_WEATHER = (FROM_CLOUD, FROM_OTHER_HEIGHT, "sun_elevation", "sun_azimuth")


def input_of(variable: str) -> str | None:
    """The group of a variable that `polar` returns; None for one that is never swapped."""
    variable = statistic_of(variable) or variable
    if height_of(variable):
        return WIND_DIRECTION if variable.startswith("direction_") else WIND_SPEED
    return None if variable in _NOT_WEATHER else variable


def _component_heights(values: Columns) -> list[str]:
    """Such as `100m`, where there is both a `u_100m` and a `v_100m`."""
    return [n[2:] for n in filter(height_of, values) if n[0] == "u" and f"v_{n[2:]}" in values]


def polar(values: Columns) -> Columns:
    """With wind as speed and direction in place of its components."""
    columns = values | wind_speeds(values)
    for height in _component_heights(values):
        u, v = columns.pop(f"u_{height}"), columns.pop(f"v_{height}")
        given = columns.get(f"direction_{height}", np.nan)
        columns[f"direction_{height}"] = np.where(
            np.isnan(u + v), given, np.degrees(np.arctan2(-u, -v)) % 360
        )
    return columns


def swapped(run: WeatherRun, reference: Columns, inputs: frozenset[str]) -> WeatherRun:
    """The run with these inputs from `reference`, wherever both have a value."""
    if not any(input_of(name) in inputs for name in reference):
        return run
    columns = polar(run.values)
    for name in columns.keys() & reference.keys():
        if input_of(name) in inputs:
            missing = np.isnan(columns[name] + reference[name])
            columns[name] = np.where(missing, columns[name], reference[name])
    for height in _component_heights(run.values):
        speed, angle = columns[f"speed_{height}"], np.radians(columns[f"direction_{height}"])
        columns |= {f"u_{height}": -speed * np.sin(angle), f"v_{height}": -speed * np.cos(angle)}
    return replace(run, values={name: columns[name] for name in run.values})


def value_at(site: Site, columns: Columns, name: str, row: int) -> float:
    """An input's value in one row of `polar` columns. For wind, at the height nearest to the hub."""
    variables = [v for v in columns if input_of(v) == name and not statistic_of(v)]
    nearest = min(variables, key=lambda v: abs(height_of(v) - site.hub_height), default=None)
    return float(columns[nearest][row]) if nearest else np.nan
