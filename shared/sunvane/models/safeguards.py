"""What stands between a weather model's fit and weather that is broken or unlike any it has seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.messages import Fallback
from sunvane.models import features, heights, spread, suspect_runs
from sunvane.models.base import ForecastContext, Learned, Model, Prediction
from sunvane.models.history import WeatherRun
from sunvane.models.physical import Physical
from sunvane.weather.catalogue import FROM_CLOUD, FROM_OTHER_HEIGHT

# Further errors, as shares of what the plant can make at that time. These settings were chosen on
# the public data sets before their test periods.
_ESTIMATED_DRIVER = 0.1
_UNFAMILIAR = 0.12
_SUSPECT = 0.1
_FLAT = 0.3
# How far a predictor lies beyond its training range, as a share of that range, when a step begins
# to count as unfamiliar, and when it does so in full.
_MARGIN, _FULLY_UNFAMILIAR = 0.15, 1.2
_MOST_PHYSICS = 0.7
LABELS = [Fallback.SUSPECT_WEATHER, Fallback.UNFAMILIAR_WEATHER, Fallback.PARTIAL_WEATHER]
_UNBOUNDED = ("precipitation", "cloud_liquid_water", "cloud_ice_water")  # records are often broken


class Screened(NamedTuple):
    context: ForecastContext  # without the suspect runs, and with lost heights estimated
    for_storms: ForecastContext  # a storm is not called off on a mere suspicion
    suspect: Mask  # the steps that a suspect run would have supplied


def _with_runs(context: ForecastContext, without: list[WeatherRun]) -> ForecastContext:
    if not without:
        return context
    dropped = set(map(id, without))
    runs = [run for run in context.history.runs if id(run) not in dropped]
    return replace(context, history=replace(context.history, runs=runs))


def screen(learned: Learned, context: ForecastContext, source: str) -> Screened:
    """Set aside the runs that a fit cannot use, and mend those that it can."""
    suspect = np.zeros(len(context.valid), bool)
    if "names" not in learned:
        return Screened(context, context, suspect)
    site, names = context.site, set(learned["names"].tolist())
    whole = heights.restored(learned, context)
    runs = [run for run in whole.history.runs if run.source == source]
    # A run with none of the model's predictors would give a flat forecast that looks sound.
    foreign = [
        run
        for run in whole.history.runs
        if names.isdisjoint(run.values) and names.isdisjoint(run.speeds)
    ]
    rescaled, may_be_storm = suspect_runs.rescaled(learned, whole, runs)
    doubted = [*rescaled, *suspect_runs.frozen(site, runs)]
    if doubted or foreign:
        for run, steps, *_ in whole.run_segments(source):
            suspect[steps] = any(run is other for other in (*doubted, *foreign))
    for_storms = whole if may_be_storm else _with_runs(whole, rescaled)
    return Screened(_with_runs(whole, doubted + foreign), for_storms, suspect)


def _unfamiliarity(learned: Learned, site: Site, run: WeatherRun) -> Floats:
    """For each row of a run, from 0 within what the model was trained on to 1 far beyond it."""
    if "x_range" not in learned:
        return np.zeros(len(run.valid))
    names, (low, high) = learned["names"].tolist(), learned["x_range"]
    x = features.matrix(features.predictors(site, run.valid, run.values), names, len(run.valid))
    judged = [not n.startswith(("direction_", "sun_azimuth", *_UNBOUNDED)) for n in names]
    beyond = np.maximum(x - high, low - x) / np.maximum(high - low, 1e-9)
    furthest = np.fmax.reduce(beyond[:, judged], axis=1, initial=0)
    return np.asarray(np.clip((furthest - _MARGIN) / (_FULLY_UNFAMILIAR - _MARGIN), 0, 1))


def predict(model: Model, learned: Learned, screened: Screened, source: str) -> Prediction:
    """The model's prediction; nearer to `physical`, wider and labelled where it has no footing."""
    context, site, levels = screened.context, screened.context.site, screened.context.levels
    prediction = model.predict(learned, context)
    if "names" not in learned:
        return prediction
    unfamiliar, flat, estimated = np.zeros((3, len(context.valid)))
    for run, steps, rows, _ in context.run_segments(source):
        unfamiliar[steps] = _unfamiliarity(learned, site, run)[rows]
        flat[steps] = suspect_runs.flat(site, run)[rows]
        marks = np.full(len(rows), np.nan)
        if FROM_OTHER_HEIGHT in run.values:
            marks = run.values[FROM_OTHER_HEIGHT][rows]
        elif FROM_CLOUD in run.values and not learned.get("from_cloud", True):
            marks = run.values[FROM_CLOUD][rows]
        estimated[steps] = marks > 0
        _label(prediction, steps[np.isfinite(marks)], Fallback.PARTIAL_WEATHER)
    unfamiliar = np.maximum(unfamiliar, flat) * ~sun.night(site, context.valid)
    _label(prediction, unfamiliar > 0, Fallback.UNFAMILIAR_WEATHER)
    prediction.fallback[screened.suspect | (flat > 0)] = Fallback.SUSPECT_WEATHER

    if unfamiliar.any():
        physical = Physical().predict({"source": np.array(source)}, context)
        share = _MOST_PHYSICS * unfamiliar
        prediction.mean += share * np.nan_to_num(physical.mean - prediction.mean)
        prediction.quantiles += share[:, None] * np.nan_to_num(
            physical.quantiles - prediction.quantiles
        )
    errors = np.array([_ESTIMATED_DRIVER, _UNFAMILIAR, _SUSPECT, _FLAT])[:, None]
    deviation = np.linalg.norm(errors * [estimated, unfamiliar, screened.suspect, flat], axis=0)
    if len(levels) and len(steps := np.flatnonzero(deviation)):
        limit = float(learned.get("limit", site.capacity))
        most = sun.clear_sky(site, context.valid[steps]) / 1000 if site.kind == "solar" else 1
        wider = spread.widened(prediction.quantiles[steps], levels, deviation[steps] * limit * most)
        prediction.quantiles[steps] = np.clip(wider, 0, limit)
    return prediction


def _label(prediction: Prediction, steps: Ints | Mask, why: str) -> None:
    """A graver reason stays."""
    held = prediction.fallback[steps]
    prediction.fallback[steps] = np.where(
        held.astype(bool) & (held != Fallback.OLDER_RUN), held, why
    )
