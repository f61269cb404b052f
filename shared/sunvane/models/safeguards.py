"""Guards a fitted model against weather that is broken, or unlike its training data."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.messages import Fallback
from sunvane.models import ensembles, features, heights, spread, suspect_runs
from sunvane.models.base import ForecastContext, Learned, Model, Prediction
from sunvane.models.history import WeatherRun
from sunvane.models.physical import Physical
from sunvane.weather.catalogue import FROM_CLOUD, FROM_OTHER_HEIGHT

LABELS = [Fallback.SUSPECT_WEATHER, Fallback.UNFAMILIAR_WEATHER, Fallback.PARTIAL_WEATHER]

# These were chosen on the public data sets before their test periods.
# Added errors, as shares of what the plant can make at that time.
_ESTIMATED_ERROR, _UNFAMILIAR_ERROR, _SUSPECT_ERROR, _FLAT_ERROR = 0.1, 0.12, 0.1, 0.3
# How far a predictor lies beyond its training range, as a share of that range, when a step begins
# to count as unfamiliar, and when it does so in full.
_MARGIN, _FULLY_UNFAMILIAR = 0.15, 1.2
_MAX_PHYSICAL_SHARE = 0.7


class Screened(NamedTuple):
    context: ForecastContext  # without the suspect runs, and with lost heights estimated
    for_storms: ForecastContext  # the same, but with suspect runs that may show a real storm
    suspect: Mask  # the steps that a suspect run would have supplied


def _without_runs(context: ForecastContext, excluded: list[WeatherRun]) -> ForecastContext:
    if not excluded:
        return context
    dropped = set(map(id, excluded))
    runs = [run for run in context.history.runs if id(run) not in dropped]
    return replace(context, history=replace(context.history, runs=runs))


def screen(learned: Learned, context: ForecastContext, source: str) -> Screened:
    """Set aside the runs that a fit cannot use, and estimate the wind heights that runs lack."""
    suspect = np.zeros(len(context.valid), bool)
    if "names" not in learned:
        return Screened(context, context, suspect)
    site, names = context.site, set(learned["names"].tolist())
    restored = heights.restored(learned, context)
    runs = [run for run in restored.history.runs if run.source == source]
    # A run with none of the model's predictors would give a flat forecast that looks sound.
    unusable = [
        run for run in restored.history.runs if names.isdisjoint([*run.values, *run.speeds])
    ]
    rescaled, may_be_storm = suspect_runs.rescaled(learned, restored, runs)
    broken = [*rescaled, *suspect_runs.frozen(site, runs)]
    if broken or unusable:
        for run, steps, *_ in restored.run_segments(source):
            suspect[steps] = any(run is other for other in (*broken, *unusable))
    for_storms = restored if may_be_storm else _without_runs(restored, rescaled)
    return Screened(_without_runs(restored, broken + unusable), for_storms, suspect)


def _unfamiliarity(learned: Learned, site: Site, run: WeatherRun) -> Floats:
    """For each row of a run, from 0 within what the model was trained on to 1 far beyond it."""
    if "x_range" not in learned:
        return np.zeros(len(run.valid))
    names, (low, high) = learned["names"].tolist(), learned["x_range"]
    x = features.matrix(features.predictors(site, run.valid, run.values), names, len(run.valid))
    # Angles have no range, and heavy-tailed variables often exceed theirs.
    judged = [
        not n.startswith(("direction_", "sun_azimuth", *features.HEAVY_TAILED)) for n in names
    ]
    beyond = np.maximum(x - high, low - x) / np.maximum(high - low, 1e-9)
    furthest = np.fmax.reduce(beyond[:, judged], axis=1, initial=0)
    return np.asarray(np.clip((furthest - _MARGIN) / (_FULLY_UNFAMILIAR - _MARGIN), 0, 1))


def _doubts(learned: Learned, site: Site, run: WeatherRun) -> Floats:
    return np.array([_unfamiliarity(learned, site, run), suspect_runs.flat(site, run)])


def predict(model: Model, learned: Learned, screened: Screened, source: str) -> Prediction:
    """The model's prediction. Doubtful steps are labelled, widened and moved towards `physical`."""
    context, site, levels = screened.context, screened.context.site, screened.context.levels
    prediction = model.predict(learned, context)
    if "names" not in learned:
        return prediction
    unfamiliar, flat, estimated = np.zeros((3, len(context.valid)))
    for run, steps, rows, _ in context.run_segments(source):
        key, build = ("doubts", run.source, run.issue_time), partial(_doubts, learned, site, run)
        unfamiliar[steps], flat[steps] = context.memo.get(key, (learned, site, run), build)[:, rows]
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
        means = ensembles.without_statistics(
            context
        )  # so that no model depends on them by accident
        physical = Physical().predict({"source": np.array(source)}, means)
        share = _MAX_PHYSICAL_SHARE * unfamiliar
        prediction.mean += share * np.nan_to_num(physical.mean - prediction.mean)
        difference = np.nan_to_num(physical.quantiles - prediction.quantiles)
        prediction.quantiles += share[:, None] * difference
    errors = np.array([_ESTIMATED_ERROR, _UNFAMILIAR_ERROR, _SUSPECT_ERROR, _FLAT_ERROR])[:, None]
    deviation = np.linalg.norm(errors * [estimated, unfamiliar, screened.suspect, flat], axis=0)
    if len(levels) and len(steps := np.flatnonzero(deviation)):
        limit = float(learned.get("limit", site.capacity))
        potential = sun.clear_sky(site, context.valid[steps]) / 1000 if site.kind == "solar" else 1
        wider = spread.widened(
            prediction.quantiles[steps], levels, deviation[steps] * limit * potential
        )
        prediction.quantiles[steps] = np.clip(wider, 0, limit)
    return prediction


def _label(prediction: Prediction, steps: Ints | Mask, label: str) -> None:
    """Set the fallback of the steps that have none, or only `older-run` or `fleet-model`."""
    if not len(labels := prediction.fallback[steps]):
        return
    keep = labels.astype(bool) & ~np.isin(labels, [Fallback.OLDER_RUN, Fallback.FLEET_MODEL])
    prediction.fallback[steps] = np.where(keep, labels, label)
