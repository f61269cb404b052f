"""The fleet's network: its inputs, its fit to the sites that have history, and its quantiles."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import WATTS, Site, SiteKind
from sunvane.core.times import DAY, HORIZON, HOUR
from sunvane.models import features
from sunvane.models._solvers import network
from sunvane.models._solvers.linear_quantiles import LEVELS
from sunvane.models.base import Learned
from sunvane.models.fleet import solar, wind
from sunvane.models.fleet.adaptation import Belief, NetworkInputs, PlantModel
from sunvane.models.fleet.timeline import Timeline
from sunvane.models.history import TimeSeries, WeatherRun
from sunvane.weather.catalogue import SUNLIGHT, VARIABLES

PARAMETERS = {"wind": wind.PARAMETERS, "solar": solar.PARAMETERS}
NO_READING = 1000 * HOUR  # the age that stands for none at all
FIT_ITERATIONS = 6

_ROWS_PER_SITE = 8000
_LEAD_BAND = 12 * HOUR
_HIDDEN, _NETWORKS, _STEPS, _ROWS_PER_STEP = (48, 32), 2, 1200, 8
_WEIGHT_DECAY, _INPUT_NOISE, _OUTPUT_SCALE, _MAX_Z_SCORE = 0.5, 0.15, 0.3, 4
_FADING_HOURS = (1.5, 6, 24)  # time constants with which readings lose their influence
_MAX_FRESH_AGE = 12 * HOUR
_PRIOR_SITES = 2  # the usual standard deviations count as so many sites
_PRIOR_WIDENING = 1.3
# These are assumed.
_MIN_COVERAGE = 0.5  # of the sites, for a weather variable to be an input
_BLANKED_SHARE = 0.1  # of the rows lose those variables, as a site with another source would
_MIN_SITES_FOR_PROPERTIES = 8  # with fewer, a property would only tell the sites apart


class Donor(NamedTuple):
    """A site that the fleet model learns from."""

    site: Site
    readings: TimeSeries  # sound ones, as shares of the capacity at their time
    runs: list[WeatherRun]  # of one source


class _Examples(NamedTuple):
    x: Array
    optional: dict[str, Array]
    y: Array
    upper_bound: Array
    parameters: Floats
    days: float


def usual_belief(kind: SiteKind) -> Belief:
    mean, deviation = np.array(list(PARAMETERS[kind].values())).T
    return Belief(mean, np.diag(deviation**-2))


def known_rows(timeline: Timeline, power: Floats) -> Ints:
    """The rows that have weather and a reading, and are not at night."""
    night = sun.night(timeline.site, timeline.valid)
    return np.flatnonzero(np.isfinite(power + timeline.driver) & ~night)


def _properties(site: Site) -> list[float]:
    """Those that physics does not account for in full. Large plants and long steps vary less."""
    size = np.log(site.capacity * WATTS[site.unit])
    design = np.log(site.hub_height) if site.kind == "wind" else site.tracking != "fixed"
    return [size, np.log(site.step), float(design)]


def _reading_inputs(
    timeline: Timeline, inputs: NetworkInputs, power: Floats, rows: Ints, age: Ints
) -> list[Floats]:
    """From the readings up to `age` before each row. They fade with that age."""
    step, guess = timeline.site.step, inputs.first_guess
    last = rows - age // step - np.array([0, 1, 2, 4, 6, 9, 12])[:, None] * (HOUR // step)
    measured = np.where(last >= 0, (power / inputs.scale).take(last, mode="clip"), np.nan)
    errors = measured - guess.take(last, mode="clip")
    known = np.isfinite(errors)
    errors, excess = np.nan_to_num(errors), np.nan_to_num(measured[0] - guess[rows]) * known[0]
    bias = errors.sum(axis=0) / (known.sum(axis=0) + 1)
    quick, slow, slowest = (np.exp(-age / (hours * HOUR)) for hours in _FADING_HOURS)
    columns = [
        value * fading for value in (known[0], excess, errors[0]) for fading in (quick, slow)
    ]
    return [*columns, errors[1] * slow, bias * slow, bias * slowest]


def _required_inputs(
    timeline: Timeline, inputs: NetworkInputs, power: Floats, rows: Ints, age: Ints
) -> Array:
    """Column 0 is the first guess, and the last ones are the plant's properties."""
    columns = [np.nan_to_num(inputs.first_guess), timeline.lead_hours, *inputs.columns]
    columns = [column[rows] for column in columns]
    columns += _reading_inputs(timeline, inputs, power, rows, age)
    columns += [np.full(len(rows), value) for value in _properties(timeline.site)]
    return np.array(columns, np.float32).T


def _optional_inputs(timeline: Timeline, names: Iterable[str], rows: Ints) -> dict[str, Array]:
    """For each of these weather variables, its value and its mean over five hours."""
    inputs = {}
    for name in names:
        column = timeline.column(name)
        if name in SUNLIGHT:
            column = column / (sun.clear_sky(timeline.site, timeline.valid) + 50)
        elif name in features.HEAVY_TAILED:
            column = np.sqrt(np.maximum(column, 0))
        mean = timeline.around(column, range(-2, 3)).mean(axis=0)
        inputs[name] = np.array([column[rows], mean[rows]], np.float32).T
    return inputs


def _examples(donor: Donor) -> _Examples | None:
    """A sample of a site's rows at all leads, once its own parameters are accounted for."""
    site, readings = donor.site, donor.readings
    valid = np.arange(readings.time[0], readings.time[-1] + 1, site.step)
    power, rng = readings.at(valid), np.random.default_rng(0)
    limit = float(readings.power.max())
    bands: list[tuple[PlantModel, Ints]] = []
    for min_lead in range(0, HORIZON, _LEAD_BAND):
        timeline = Timeline.of(site, donor.runs, valid, min_lead + 1)
        rows = known_rows(timeline, power)
        rows = rows[timeline.lead_hours[rows] * HOUR <= min_lead + _LEAD_BAND]
        if len(rows) and site.kind == "wind":
            bands.append((wind.WindFarm(timeline), rows))
        elif len(rows):
            if not bands and (angles := solar.orientation(timeline, power, limit)):
                site = site.model_copy(update={"tilt": angles[0], "azimuth": angles[1]})
                timeline = Timeline.of(site, donor.runs, valid, min_lead + 1)
            bands.append((solar.SolarPlant(timeline, limit), rows))
    if not bands:
        return None
    newest = bands[0][0]
    rows = known_rows(newest.timeline, power)
    parameters = usual_belief(site.kind).updated(newest, rows, power[rows], FIT_ITERATIONS).mean
    # Wind farms gain nothing from more than their wind, and pressure mostly tells the altitude.
    names = [n for n in newest.timeline.columns if n in VARIABLES and site.kind == "solar"]
    names = [n for n in names if not n.startswith(("sun_", "ghi", "pressure", "temp"))]
    kept = min(_ROWS_PER_SITE / sum(len(rows) for _, rows in bands), 1)
    x, optional, y, scales = [], [], [], []
    for model, rows in bands:
        rows, timeline, inputs = (
            rows[rng.random(len(rows)) < kept],
            model.timeline,
            model.inputs(parameters),
        )
        age = _training_ages(site.step, timeline.lead_hours[rows], rng)
        x.append(_required_inputs(timeline, inputs, power, rows, age))
        optional.append(_optional_inputs(timeline, names, rows))
        y.append(power[rows])
        scales.append(inputs.scale[rows])
    scale = np.concatenate(scales)
    joined = {name: np.vstack([part[name] for part in optional]) for name in names}
    days = len(readings) * site.step / DAY
    return _Examples(
        np.vstack(x), joined, np.concatenate(y) / scale, limit / scale, parameters, days
    )


def _training_ages(step: int, lead_hours: Floats, rng: np.random.Generator) -> Ints:
    """Of each row's last reading: a log-uniform short age, its lead, or none."""
    short = np.exp(rng.uniform(np.log(step / 2), np.log(_MAX_FRESH_AGE), len(lead_hours)))
    choice = rng.choice(3, len(short), p=[0.3, 0.5, 0.2])
    age = np.choose(choice, [short, lead_hours * HOUR, NO_READING])
    return np.asarray(np.ceil(age / step) * step, np.int64)


def fit(kind: SiteKind, donors: Iterable[Donor]) -> Learned | None:
    """None if no donor has readings beside weather. Only one donor's history is held at a time."""
    sites = {donor.site.id: part for donor in donors if (part := _examples(donor))}
    if not (parts := list(sites.values())):
        return None
    counts = Counter(name for part in parts for name in part.optional)
    names = sorted(name for name, count in counts.items() if count >= _MIN_COVERAGE * len(parts))
    required = np.vstack([part.x for part in parts])
    x = np.vstack([_joined(part.x, part.optional, names) for part in parts])
    y, top = (
        np.concatenate(c, dtype=np.float32) for c in zip(*(p[2:4] for p in parts), strict=True)
    )

    present = np.ma.masked_invalid(x)
    spread = present.std(axis=0).filled(0)
    spread[spread < 1e-4] = np.inf
    if len(parts) < _MIN_SITES_FOR_PROPERTIES:
        spread[required.shape[1] - 3 : required.shape[1]] = np.inf
    learned: Learned = {
        "kind": np.array(kind),
        "sites": np.array(list(sites)),
        "days": np.array([part.days for part in parts]),
        "variables": np.array(names, dtype=str),
        "centre": present.mean(axis=0).filled(0).astype(np.float32),
        "spread": spread.astype(np.float32),
        "sizes": np.array([x.shape[1] + 1, *_HIDDEN, len(LEVELS)]),
        "errors": np.quantile(y - x[:, 0], LEVELS).astype(np.float32),
    }
    x[np.random.default_rng(0).random(len(x)) < _BLANKED_SHARE, required.shape[1] :] = np.nan
    z, start, levels = _standardised(learned, x), x[:, :1] + learned["errors"], LEVELS.astype("f4")
    weight = 1 / top / np.mean(1 / top)  # so that the loss is in power

    def gradient(output: Array, rows: Ints) -> Array:
        quantiles = start[rows] + _OUTPUT_SCALE * output
        pinball = network.pinball_gradient(quantiles, y[rows], levels, top[rows])
        return np.asarray(pinball * weight[rows, None])

    sizes, steps = learned["sizes"].tolist(), min(_STEPS, 100 + len(x) // _ROWS_PER_STEP)
    networks = [
        network.fit_adam(sizes, z, gradient, steps, seed, _WEIGHT_DECAY, _INPUT_NOISE)
        for seed in range(_NETWORKS)
    ]
    prior = _prior(kind, np.array([part.parameters for part in parts]))
    return learned | {"networks": np.array(networks), "prior": prior}


def _prior(kind: SiteKind, fitted: Floats) -> Floats:
    """The mean and the standard deviation of a new site's parameters (empirical Bayes)."""
    _, deviation = np.array(list(PARAMETERS[kind].values())).T
    mean = fitted.mean(axis=0)
    squares = ((fitted - mean) ** 2).sum(axis=0) + _PRIOR_SITES * deviation**2
    return np.array([mean, _PRIOR_WIDENING * np.sqrt(squares / (len(fitted) - 1 + _PRIOR_SITES))])


def _joined(required: Array, optional: dict[str, Array], names: Sequence[str]) -> Array:
    missing = np.full((len(required), 2), np.nan, np.float32)
    return np.hstack([required, *(optional.get(name, missing) for name in names)])


def _standardised(fleet: Learned, x: Array) -> Array:
    """A missing value becomes the mean. One more column says whether any was missing."""
    z = np.clip((x - fleet["centre"]) / fleet["spread"], -_MAX_Z_SCORE, _MAX_Z_SCORE)
    missing = np.isnan(z)
    return np.column_stack([np.where(missing, 0, z), missing.any(axis=1)]).astype(np.float32)


def quantiles(
    fleet: Learned, timeline: Timeline, inputs: NetworkInputs, power: Floats, rows: Ints, age: Ints
) -> Floats:
    """At `LEVELS`, in shares of capacity and before the plant's limit."""
    names = fleet["variables"].tolist()
    required = _required_inputs(timeline, inputs, power, rows, age)
    z = _standardised(fleet, _joined(required, _optional_inputs(timeline, names, rows), names))
    architecture = network.Network(fleet["sizes"].tolist())
    output = np.mean([architecture.predict(weights, z) for weights in fleet["networks"]], axis=0)
    shares = np.sort(required[:, :1] + fleet["errors"] + _OUTPUT_SCALE * output)
    return np.asarray(np.maximum(shares, 0) * inputs.scale[rows, None])
