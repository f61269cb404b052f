"""The fleet model at one site: adapted at each refit, and again to the readings since."""

import numpy as np

from sunvane.core.arrays import Ints
from sunvane.core.times import DAY, HOUR
from sunvane.models import spread
from sunvane.models._solvers.linear_quantiles import LEVELS, mean_and_quantiles
from sunvane.models.base import ForecastContext, Learned, Prediction, TrainingContext
from sunvane.models.fleet import pooled, solar, wind
from sunvane.models.fleet.adaptation import FIT_ITERATIONS, UPDATE_ITERATIONS, Belief, PlantModel
from sunvane.models.fleet.donors import USUAL
from sunvane.models.fleet.inputs import NO_READING
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.models.history import RECENT_RUNS, History, TimeSeries, WeatherRun

_MAX_SPAN = 120 * DAY  # of the readings that a site's parameters are fitted to
_LOOK_BACK, _LOOK_AHEAD = DAY, 6 * HOUR  # what inputs need around a forecast's steps
_EVEN_LEVELS = slice(1, -1)  # of `LEVELS`: 5%, 10%, … 95%


def _runs(history: History, source: str, others: tuple[str, ...]) -> list[WeatherRun]:
    """The least preferred first."""
    names = reversed(dict.fromkeys([source, *others]))
    return [run for name in names for run in history.runs if run.source == name]


def _plant(learned: Learned, timeline: WeatherTimeline, rows: Ints) -> PlantModel:
    """`rows` are those that its response will be asked for."""
    if timeline.site.kind == "wind":
        return wind.WindFarm(timeline)
    plant = solar.SolarPlant(timeline, float(learned["limit"]))
    no_readings = np.full(len(timeline.valid), np.nan), rows, np.full(len(rows), NO_READING)
    usual = pooled.quantiles(learned, timeline, plant.inputs(USUAL["solar"][0]), *no_readings)
    plant.draws = np.zeros((len(timeline.valid), len(LEVELS[_EVEN_LEVELS])))
    plant.draws[rows] = usual[:, _EVEN_LEVELS]
    return plant


def adapt(fleet: Learned, training: TrainingContext, source: str) -> Learned:
    """The fleet's fit, with all that the site's readings so far say of it."""
    site, history = training.site, training.history
    recent = history.readings.between(training.now - _MAX_SPAN, training.now)
    readings = TimeSeries(recent.time, recent.power / site.capacity)
    limit = solar.inverter_limit(site, readings) or training.limit / site.capacity
    angles = solar.orientation(site, readings, limit)
    learned = fleet | {
        "source": np.array(source),
        "limit": np.array(limit),
        "orientation": np.array(angles, float),
        "readings_until": np.array(readings.time.max(initial=0)),
    }
    belief = Belief.independent(*fleet["prior"])
    if len(readings):
        valid = np.arange(readings.time[0], readings.time[-1] + 1, site.step)
        runs = _runs(history, source, training.sources)
        timeline, power = (
            WeatherTimeline.of(solar.turned(site, angles), runs, valid),
            readings.at(valid),
        )
        rows = timeline.known_rows(power)
        belief = belief.updated(_plant(learned, timeline, rows), rows, power[rows], FIT_ITERATIONS)
    return learned | {"parameters": belief.mean, "precision": belief.precision}


def predict(learned: Learned, context: ForecastContext) -> Prediction:
    """Steps without wind or irradiance are left blank."""
    site, history = solar.turned(context.site, learned["orientation"].tolist()), context.history
    until, first = int(learned["readings_until"]), int(context.valid[0])
    before = min(max(first - until, _LOOK_BACK), RECENT_RUNS) // site.step
    valid = np.arange(first - before * site.step, context.valid[-1] + _LOOK_AHEAD + 1, site.step)
    timeline = WeatherTimeline.of(
        site, _runs(history, str(learned["source"]), context.sources), valid
    )
    prediction = Prediction.blank(len(context.valid), len(context.levels))
    rows = np.searchsorted(valid, context.valid)
    if not (steps := np.isfinite(timeline.driver[rows])).any():
        return prediction
    low, high = site.plausible_range
    power, rows = history.readings.at(valid), rows[steps]
    power = np.where((power >= low) & (power <= high), power / site.capacity, np.nan)
    fresh = timeline.known_rows(np.where(valid > until, power, np.nan))
    plant = _plant(learned, timeline, np.append(fresh, rows))
    belief = Belief(learned["parameters"], learned["precision"])
    belief = belief.updated(plant, fresh, power[fresh], UPDATE_ITERATIONS)

    last_reading = valid[np.isfinite(power)].max(initial=0)
    age = np.clip(valid[rows] - last_reading, site.step, NO_READING)
    shares = pooled.quantiles(learned, timeline, plant.inputs(belief.mean), power, rows, age)
    shares = spread.widened(shares, LEVELS, belief.deviation(plant.response(belief.mean, rows)))
    limit = np.fmax.reduce(power, initial=float(learned["limit"]))  # a higher reading refutes it
    quantiles = np.clip(shares, 0, limit) * site.capacity
    prediction.put(steps, Prediction(*mean_and_quantiles(quantiles, LEVELS, context.levels)))
    return prediction


def describe(learned: Learned) -> dict[str, str]:
    """What the site's readings had shown by the refit, for people to read."""
    parameters = learned["parameters"]
    if learned["kind"] == "wind":
        return {"level": f"{parameters[0]:.2f}", "speed scale": f"{parameters[1]:.2f}"}
    lines = {"level": f"{np.exp(parameters[0]):.2f}"}
    if len(learned["orientation"]):
        lines["orientation"] = "tilt {:.0f}°, azimuth {:.0f}°".format(*learned["orientation"])
    return lines | {"inverter's limit": f"{float(learned['limit']):.0%} of capacity"}
