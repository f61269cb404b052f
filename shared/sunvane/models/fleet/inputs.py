"""The inputs of the fleet's network. Stored fits rely on their order."""

from collections.abc import Iterable, Sequence

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import WATTS, Site
from sunvane.core.times import HOUR
from sunvane.models import features
from sunvane.models.fleet.adaptation import NetworkInputs
from sunvane.models.fleet.solar import CLEAR_SKY_OFFSET
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.weather.catalogue import SUNLIGHT, VARIABLES

NO_READING = 1000 * HOUR  # the age that stands for none at all
_LAG_HOURS = np.array([0, 1, 2, 4, 6, 9, 12])  # before the last reading
_FADING_HOURS = (1.5, 6, 24)  # time constants with which readings lose their influence
# Physics has used the first two, and the last two would mostly tell the site and the season.
_NO_INPUTS = ("ghi", "sun_", "pressure", "temp_air")


def properties(site: Site) -> list[float]:
    """Those that physics does not account for in full. Large plants and long steps vary less."""
    size = np.log(site.capacity * WATTS[site.unit])
    design = np.log(site.hub_height) if site.kind == "wind" else site.tracking != "fixed"
    return [size, np.log(site.step), float(design)]


def _from_readings(
    timeline: WeatherTimeline, plant: NetworkInputs, power: Floats, rows: Ints, age: Ints
) -> list[Floats]:
    """From the readings up to `age` before each row. They fade with that age."""
    step, guess = timeline.site.step, plant.first_guess
    lagged = rows - (age + _LAG_HOURS[:, None] * HOUR) // step
    measured = np.where(lagged >= 0, (power / plant.scale).take(lagged, mode="clip"), np.nan)
    errors = measured - guess.take(lagged, mode="clip")
    known = np.isfinite(errors)
    errors, excess = np.nan_to_num(errors), np.nan_to_num(measured[0] - guess[rows]) * known[0]
    bias = errors.sum(axis=0) / (known.sum(axis=0) + 1)
    quick, slow, slowest = (np.exp(-age / (hours * HOUR)) for hours in _FADING_HOURS)
    last = [value * fading for value in (known[0], excess, errors[0]) for fading in (quick, slow)]
    return [*last, errors[1] * slow, bias * slow, bias * slowest]


def required(
    timeline: WeatherTimeline, plant: NetworkInputs, power: Floats, rows: Ints, age: Ints
) -> Array:
    """Those that every site has. Column 0 is the first guess, and the last are the `properties`."""
    columns = [np.nan_to_num(plant.first_guess), timeline.lead_hours, *plant.columns]
    columns = [column[rows] for column in columns]
    columns += _from_readings(timeline, plant, power, rows, age)
    columns += [np.full(len(rows), value) for value in properties(timeline.site)]
    return np.array(columns, np.float32).T


def optional_names(timeline: WeatherTimeline) -> list[str]:
    """The further weather variables of a solar site, such as cloud cover. Wind farms have none."""
    names = VARIABLES if timeline.site.kind == "solar" else ()
    return [name for name in names if name in timeline.columns and not name.startswith(_NO_INPUTS)]


def optional(timeline: WeatherTimeline, names: Iterable[str], rows: Ints) -> dict[str, Array]:
    """For each of these variables, its value and its mean over five hours."""
    inputs = {}
    for name in names:
        column = timeline.column(name)
        if name in SUNLIGHT:
            column = column / (sun.clear_sky(timeline.site, timeline.valid) + CLEAR_SKY_OFFSET)
        elif name in features.HEAVY_TAILED:
            column = np.sqrt(np.maximum(column, 0))
        mean = timeline.around(column, range(-2, 3)).mean(axis=0)
        inputs[name] = np.array([column[rows], mean[rows]], np.float32).T
    return inputs


def joined(x: Array, variables: dict[str, Array], names: Sequence[str]) -> Array:
    """The required inputs, and then the named variables; NaN for those that the site lacks."""
    missing = np.full((len(x), 2), np.nan, np.float32)
    return np.hstack([x, *(variables.get(name, missing) for name in names)])
