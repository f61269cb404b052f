"""Training rows for the fleet's network, from one site that has history."""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, HOUR
from sunvane.models.fleet import inputs, solar, wind
from sunvane.models.fleet.adaptation import FIT_ITERATIONS, Belief, PlantModel
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.models.history import TimeSeries, WeatherRun

# For each kind, a row of usual parameters and one of their standard deviations among plants.
USUAL = {
    "wind": np.array(list(wind.PARAMETERS.values())).T,
    "solar": np.array(list(solar.PARAMETERS.values())).T,
}
_ROWS_PER_SITE = 8000
_LEAD_BAND = _MAX_FRESH_AGE = 12 * HOUR
_AGE_SHARES = (0.3, 0.5, 0.2)  # of the rows, whose last reading is fresh, at the issue, or missing


class Donor(NamedTuple):
    """A site that the fleet model learns from."""

    site: Site
    readings: TimeSeries  # sound ones, as shares of the capacity at their time
    runs: list[WeatherRun]  # of one source


class Examples(NamedTuple):
    """Targets and their bound are divided by the plant's scale."""

    required: Array
    optional: dict[str, Array]
    y: Array
    upper_bound: Array
    parameters: Floats
    days: float


def _by_lead(donor: Donor, valid: Ints, power: Floats) -> list[tuple[PlantModel, Ints]]:
    """For each band of leads that the runs have: the plant in that weather, and the band's rows."""
    site, limit = donor.site, float(donor.readings.power.max())
    site = solar.turned(site, solar.orientation(site, donor.readings, limit))
    bands: list[tuple[PlantModel, Ints]] = []
    for start in range(0, HORIZON, _LEAD_BAND):
        timeline = WeatherTimeline.of(site, donor.runs, valid, min_lead=start + 1)
        rows = timeline.known_rows(power)
        if len(rows := rows[timeline.lead_hours[rows] * HOUR <= start + _LEAD_BAND]):
            is_wind = site.kind == "wind"
            plant = wind.WindFarm(timeline) if is_wind else solar.SolarPlant(timeline, limit)
            bands.append((plant, rows))
    return bands


def _ages(step: int, lead_hours: Floats, rng: np.random.Generator) -> Ints:
    """Of each row's last reading: a log-uniform short age, its lead, or none."""
    short = np.exp(rng.uniform(np.log(step / 2), np.log(_MAX_FRESH_AGE), len(lead_hours)))
    choice = rng.choice(3, len(short), p=_AGE_SHARES)
    age = np.choose(choice, [short, lead_hours * HOUR, inputs.NO_READING])
    return np.asarray(np.ceil(age / step) * step, np.int64)


def examples(donor: Donor) -> Examples | None:
    """A sample of rows at all leads, with the site's own parameters accounted for.

    None if it has no readings beside wind or irradiance.
    """
    site, readings = donor.site, donor.readings
    valid = np.arange(readings.time[0], readings.time[-1] + 1, site.step)
    power, rng = readings.at(valid), np.random.default_rng(0)
    if not (bands := _by_lead(donor, valid, power)):
        return None
    newest = bands[0][0]
    known, names = newest.timeline.known_rows(power), inputs.optional_names(newest.timeline)
    belief = Belief.independent(*USUAL[site.kind])
    parameters = belief.updated(newest, known, power[known], FIT_ITERATIONS).mean
    kept_share = _ROWS_PER_SITE / sum(len(rows) for _, rows in bands)
    required, optional, measured, scales = [], [], [], []
    for plant, all_rows in bands:
        rows = all_rows[rng.random(len(all_rows)) < kept_share]
        timeline, from_plant = plant.timeline, plant.inputs(parameters)
        age = _ages(site.step, timeline.lead_hours[rows], rng)
        required.append(inputs.required(timeline, from_plant, power, rows, age))
        optional.append(inputs.optional(timeline, names, rows))
        measured.append(power[rows])
        scales.append(from_plant.scale[rows])
    scale = np.concatenate(scales)
    return Examples(
        np.vstack(required),
        {name: np.vstack([band[name] for band in optional]) for name in names},
        np.concatenate(measured) / scale,
        readings.power.max() / scale,
        parameters,
        len(readings) * site.step / DAY,
    )
