"""The features that a scikit-learn-style regressor is given.

They carry the physics and the main interactions, so that a linear regressor does well too.
"""

import numpy as np
from scipy.special import expit

from sunvane.core import sun
from sunvane.core.arrays import Columns, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import features, plant

VERSION = 1
"""Raise this when a feature changes its meaning: stored fits are then made again."""

# Set by judgement, and checked with Ridge on public data from before 2013; they were not tuned.
_SHIFT_HOURS = (1, 2, 3)  # weather models often have an event right, but its time wrong
_MEAN_HOURS = (2, 6)
_CURVE_MIDPOINTS = (3, 5, 7, 9, 11, 13)  # m/s
_CURVE_WIDTH = 1.0  # m/s
_RUNNING_SPEED = 5  # m/s, above which a farm mostly makes some power
_TWILIGHT_GHI = 50  # W/m²; keeps the clear-sky index finite at dawn and dusk
_SKEWED = ("precipitation", "cloud_liquid_water", "cloud_ice_water")


def build(site: Site, issue: Ints, valid: Ints, weather: Columns) -> Columns:
    """Features by name, for the rows of whole runs in order of issue time and then of valid time."""
    hours = max(*_SHIFT_HOURS, *_MEAN_HOURS)
    shifted = {shift: _rows_at(issue, valid, shift * HOUR) for shift in range(-hours, hours + 1)}
    for_kind = _wind if site.kind == "wind" else _solar
    return for_kind(site, valid, weather, shifted) | {"lead": (valid - issue) / HOUR}


def _rows_at(issue: Ints, valid: Ints, seconds: int) -> Ints:
    """For each row, the one so much later in the same run, or else that run's first or last."""
    _, first, run, count = np.unique(
        issue, return_index=True, return_inverse=True, return_counts=True
    )
    key = run * (np.ptp(valid) + 1) + valid
    rows = np.searchsorted(key, key + seconds)
    return np.asarray(np.clip(rows, first[run], (first + count - 1)[run]))


def _around(name: str, column: Floats, shifted: dict[int, Ints]) -> Columns:
    """The column itself, its values some hours before and after, and its running means."""
    columns = {name: column}
    for hours in _SHIFT_HOURS:
        columns[f"{name} {hours} h before"] = column[shifted[-hours]]
        columns[f"{name} {hours} h after"] = column[shifted[hours]]
    for hours in _MEAN_HOURS:
        columns[f"{name} mean within {hours} h"] = _mean(column, shifted, hours)
    return columns


def _mean(column: Floats, shifted: dict[int, Ints], hours: int) -> Floats:
    return np.asarray(np.mean([column[shifted[h]] for h in range(-hours, hours + 1)], axis=0))


def _harmonics(name: str, turns: Floats, count: int) -> Columns:
    return {
        f"{name} {wave.__name__} {order}": wave(2 * np.pi * order * turns)
        for order in range(1, count + 1)
        for wave in (np.sin, np.cos)
    }


def _times(name: str, factor: Floats, columns: Columns) -> Columns:
    return {f"{other} × {name}": column * factor for other, column in columns.items()}


def _wind(site: Site, valid: Ints, weather: Columns, shifted: dict[int, Ints]) -> Columns:
    driver = features.main_driver(site, list(weather))
    hub_speed = plant.hub_speed(site, weather)
    speed = weather[driver] if hub_speed is None else hub_speed
    power = plant.wind_share(site, speed, plant.air_density(site, weather))
    smoothed = _mean(speed, shifted, 1)
    # The farm's own power curve is a weighted sum of these.
    curves = {
        f"speed above {midpoint} m/s": expit((smoothed - midpoint) / _CURVE_WIDTH)
        for midpoint in _CURVE_MIDPOINTS
    }
    cycles = _harmonics("time of day", valid / DAY, 2)
    if (direction := weather.get(driver.replace("speed_", "direction_"))) is not None:
        cycles |= _harmonics("direction", direction / 360, 3)
    others = {name: column for name, column in weather.items() if not features.is_angle(name)}
    low, high = (
        _mean(share, shifted, 1)
        for share in (expit((speed - _RUNNING_SPEED) / _CURVE_WIDTH), power)
    )
    return (
        _around("physical power", power, shifted)
        | _around("hub speed", speed, shifted)
        | curves
        | others
        | _times("running", low, cycles)
        | _times("physical power", high, cycles)
    )


def _solar(site: Site, valid: Ints, weather: Columns, shifted: dict[int, Ints]) -> Columns:
    clear_ghi = sun.clear_sky(site, valid)
    ghi = weather.get("ghi", clear_ghi)
    clear, power = plant.solar_share(site, valid, np.stack([clear_ghi, ghi]), weather)
    index = ghi / (clear_ghi + _TWILIGHT_GHI)
    sky = {"clear-sky index": index, "clear-sky index squared": index**2}
    for hours in (1, *_MEAN_HOURS):
        sky[f"clear-sky index within {hours} h"] = _mean(ghi, shifted, hours) / (
            _mean(clear_ghi, shifted, hours) + _TWILIGHT_GHI
        )
    for name, column in weather.items():
        if name != "ghi" and not features.is_angle(name):
            sky[name] = np.sqrt(np.maximum(column, 0)) if name in _SKEWED else column
            sky[f"{name} mean within 2 h"] = _mean(sky[name], shifted, 2)
    elevation, _ = sun.position(site, valid - site.step // 2)
    cycles = _harmonics("time of day", valid / DAY, 2) | {"sun elevation": elevation}
    return {
        "physical power": power,
        "physical power 1 h before": power[shifted[-1]],
        "physical power 1 h after": power[shifted[1]],
        "clear-sky power": clear,
        "ghi": ghi,
        "clear-sky ghi": clear_ghi,
        **_times("clear-sky power", clear, sky),
        **_times("physical power", power, cycles),
    }
