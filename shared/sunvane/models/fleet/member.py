"""The fleet model at one site: adapted at each refit, and again to the readings since."""

import numpy as np

from sunvane.core.arrays import Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import spread
from sunvane.models._solvers.linear_quantiles import LEVELS, mean_and_quantiles
from sunvane.models.base import ForecastContext, Learned, Prediction, TrainingContext
from sunvane.models.fleet import pooled, solar, wind
from sunvane.models.fleet.adaptation import Belief, PlantModel
from sunvane.models.fleet.timeline import Timeline
from sunvane.models.history import RECENT_RUNS, History, WeatherRun

_MAX_SPAN = 120 * DAY  # of the readings that a site's parameters are fitted to
_LOOK_BACK, _LOOK_AHEAD = DAY, 6 * HOUR  # what inputs need around a forecast's steps
_UPDATE_ITERATIONS = 3


def _runs(history: History, source: str, others: tuple[str, ...]) -> list[WeatherRun]:
    """The least preferred first."""
    names = reversed(dict.fromkeys([source, *others]))
    return [run for name in names for run in history.runs if run.source == name]


def _as_fitted(site: Site, learned: Learned) -> Site:
    angles = learned["orientation"].tolist() if "orientation" in learned else ()
    return site.model_copy(update=dict(zip(("tilt", "azimuth"), angles, strict=False)))


def _plant(learned: Learned, timeline: Timeline, rows: Ints) -> PlantModel:
    """`rows` are those that its response will be asked for."""
    site, valid = timeline.site, timeline.valid
    if site.kind == "wind":
        return wind.WindFarm(timeline)
    model = solar.SolarPlant(timeline, float(learned["limit"]))
    inputs = model.inputs(pooled.usual_belief("solar").mean)
    model.draws = np.zeros((len(valid), len(LEVELS) - 2))
    age = np.full(len(rows), pooled.NO_READING)
    model.draws[rows] = pooled.quantiles(
        learned, timeline, inputs, np.full(len(valid), np.nan), rows, age
    )[:, 1:-1]
    return model


def adapt(fleet: Learned, training: TrainingContext, source: str) -> Learned:
    """The fleet's fit, with all that the site's readings so far say of it."""
    site, history = training.site, training.history
    readings = history.readings.between(training.now - _MAX_SPAN, training.now)
    mean, deviation = fleet["prior"]
    belief = Belief(mean, np.diag(deviation**-2))
    plateau = solar.inverter_limit(site, readings) if site.kind == "solar" else None
    learned = fleet | {
        "source": np.array(source),
        "limit": np.array((plateau or training.limit) / site.capacity),
        "readings_until": np.array(readings.time.max(initial=0)),
    }
    if len(readings):
        valid = np.arange(readings.time[0], readings.time[-1] + 1, site.step)
        runs, power = _runs(history, source, training.sources), readings.at(valid) / site.capacity
        timeline = Timeline.of(site, runs, valid)
        if site.kind == "solar" and (
            angles := solar.orientation(timeline, power, float(learned["limit"]))
        ):
            learned["orientation"] = np.array(angles, float)
            timeline = Timeline.of(_as_fitted(site, learned), runs, valid)
        rows = pooled.known_rows(timeline, power)
        model = _plant(learned, timeline, rows)
        belief = belief.updated(model, rows, power[rows], pooled.FIT_ITERATIONS)
    return learned | {"parameters": belief.mean, "precision": belief.precision}


def predict(learned: Learned, context: ForecastContext) -> Prediction:
    """Steps without wind or irradiance are left blank."""
    site, history = _as_fitted(context.site, learned), context.history
    until, first = int(learned["readings_until"]), int(context.valid[0])
    before = int(np.clip(first - until, _LOOK_BACK, RECENT_RUNS)) // site.step
    valid = np.arange(first - before * site.step, context.valid[-1] + _LOOK_AHEAD + 1, site.step)
    timeline = Timeline.of(site, _runs(history, str(learned["source"]), context.sources), valid)
    prediction = Prediction.blank(len(context.valid), len(context.levels))
    rows = np.searchsorted(valid, context.valid)
    if not (steps := np.isfinite(timeline.driver[rows])).any():
        return prediction
    low, high = site.plausible_range
    power, rows = history.readings.at(valid), rows[steps]
    power = np.where((power >= low) & (power <= high), power / site.capacity, np.nan)
    fresh = pooled.known_rows(timeline, np.where(valid > until, power, np.nan))
    model = _plant(learned, timeline, np.append(fresh, rows))
    belief = Belief(learned["parameters"], learned["precision"])
    belief = belief.updated(model, fresh, power[fresh], _UPDATE_ITERATIONS)

    last_reading = valid[np.isfinite(power)].max(initial=0)
    age = np.clip(valid[rows] - last_reading, site.step, pooled.NO_READING)
    shares = pooled.quantiles(learned, timeline, model.inputs(belief.mean), power, rows, age)
    deviation = belief.deviation(model.response(belief.mean, rows).jacobian)
    limit = np.nanmax([learned["limit"], *power])  # a reading above a fitted limit refutes it
    shares = np.clip(spread.widened(shares, LEVELS, deviation), 0, limit)
    prediction.put(
        steps, Prediction(*mean_and_quantiles(shares * site.capacity, LEVELS, context.levels))
    )
    return prediction


def describe(learned: Learned) -> dict[str, str]:
    """What the site's readings had shown by the refit, for people to read."""
    level, speed_scale = learned["parameters"][:2]
    if learned["kind"] == "wind":
        return {"level": f"{level:.2f}", "speed scale": f"{speed_scale:.2f}"}
    described = {"level": f"{np.exp(level):.2f}"}
    if "orientation" in learned:
        described["orientation"] = "tilt {:.0f}°, azimuth {:.0f}°".format(*learned["orientation"])
    return described | {"inverter's limit": f"{float(learned['limit']):.0%} of capacity"}
