"""Fitting any model and forecasting with it: the rules that hold whatever the model does."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats
from sunvane.core.memory import size_of
from sunvane.core.site import Site, forecast_digits
from sunvane.messages import Fallback
from sunvane.models import ensembles, features, high_wind, recalibration, safeguards, sources
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Model,
    Prediction,
    RunModel,
    TrainingContext,
    WorseFitError,
    nested,
    part,
)
from sunvane.models.climatology_fallback import CLIMATE_LEVELS, CLIMATE_SPAN, climatology_fallback
from sunvane.models.history import History, TimeSeries
from sunvane.models.recalibration import TrackRecord, recalibrated
from sunvane.models.safeguards import Screened
from sunvane.scores.quantile import at_levels

logger = logging.getLogger(__name__)

# The data that these were chosen on is not recorded.
_DOUBTED_WEIGHT = 0.3  # a factor on the weight of a stale or suspect source
_MIN_RUNNING = 0.9  # with less of the farm expected to run, a step stays out of the track record

_BLANK_REASONS = [Fallback.FEW_ANALOGS, Fallback.SUSPECT_WEATHER]
_ALL_LEVELS = np.arange(1, 100) / 100


@dataclass(frozen=True)
class FittedModel:
    """A trained model. `ready` is False if it had too little history, and only knows its fallback."""

    name: str
    trained_until: int
    ready: bool
    learned: Learned
    site: str = ""  # so that no two sites share a file, and each may delete its old ones

    @cached_property
    def nbytes(self) -> int:
        return sum(map(size_of, self.learned.values()))

    @cached_property
    def by_source(self) -> dict[str, Learned]:
        """For a site with several weather sources, the fit to each."""
        names = self.learned["sources"].tolist() if "sources" in self.learned else []
        limit = {"limit": self.learned["limit"]}
        return {name: part(f"source {i}", self.learned) | limit for i, name in enumerate(names)}


def limit_of(site: Site, power: Floats) -> float:
    """`max_power`, or else the larger of the capacity and the highest plausible reading."""
    plausible = power[power <= site.plausible_range[1]]
    return site.max_power or float(plausible.max(initial=site.capacity))


def _at_full_size(site: Site, history: History) -> History:
    """Readings from before a change of capacity, as if the plant had always been as it is now."""
    if not site.capacity_before:
        return history
    time, power = history.readings.time, history.readings.power
    return replace(history, readings=TimeSeries(time, power / site.built_share(time)))


def fit(
    model: Model,
    site: Site,
    sources: tuple[str, ...],
    history: History,
    now: int,
    previous: FittedModel | None = None,
    upgrades: Mapping[str, tuple[int, ...]] | None = None,
    fleet: Learned | None = None,
    fleet_only: bool = False,
) -> FittedModel:
    """Raises `WorseFitError` if `previous` should stay."""
    readings = _at_full_size(site, history).readings.usable()
    low, high = site.plausible_range
    plausible = (readings.power >= low) & (readings.power <= high)
    readings = TimeSeries(readings.time[plausible], readings.power[plausible])
    limit = limit_of(site, readings.power)
    common: Learned = {"limit": np.array(limit)}
    if len(readings) * site.step >= CLIMATE_SPAN:
        common["climate"] = np.quantile(readings.power, CLIMATE_LEVELS)
    elif previous and _has_lost_its_readings(previous, history.readings, now):
        raise WorseFitError("the readings of the last fit are gone; see that the archive is whole")
    training = TrainingContext(site, sources, now, replace(history, readings=readings), limit)
    training = replace(training, upgrades=upgrades or {}, fleet=fleet, fleet_only=fleet_only)
    if previous and previous.ready:
        until = previous.trained_until
        training = replace(training, previous=previous.learned, previous_until=until)
    try:
        if isinstance(model, RunModel) and len(sources) > 1:
            learned = _fit_each_source(model, training, previous.by_source if previous else {})
        elif previous and previous.by_source:
            learned = _fit_one(model, replace(training, previous=None))
        else:
            learned = _fit_one(model, training)
        return FittedModel(model.name, now, True, {**learned, **common}, site.id)
    except InsufficientHistoryError:
        return FittedModel(model.name, now, False, common, site.id)


def _has_lost_its_readings(previous: FittedModel, readings: TimeSeries, now: int) -> bool:
    until = previous.trained_until
    had_readings = previous.ready and "climate" in previous.learned
    return had_readings and until <= now and not (readings.time <= until).any()


def _fit_one(model: Model, training: TrainingContext) -> Learned:
    if not isinstance(model, RunModel):
        return model.fit(training)
    storms, readings = high_wind.fit(training)
    history = replace(training.history, readings=readings)
    return storms | model.fit(replace(training, history=history))


def _fit_each_source(
    model: RunModel, training: TrainingContext, previous: dict[str, Learned]
) -> Learned:
    """A fit for each source, which corrects that source's own bias, and weights to combine them."""
    fits = {}
    for name in training.sources:
        with suppress(InsufficientHistoryError):
            single = replace(training, sources=(name,), previous=previous.get(name))
            features.samples(single, at_least=1)
            fits[name] = _fit_one(model, single) | {"source": np.array(name)}
    if not fits and training.fleet:
        return _fit_one(model, replace(training, previous=None))
    if not fits:
        raise InsufficientHistoryError
    even = training.site.combine == "average" or len(fits) == 1
    weights = np.full(len(fits), 1 / len(fits)) if even else sources.weights(training, list(fits))
    learned = {"sources": np.array(list(fits)), "source_weights": weights}
    for number, source_fit in enumerate(fits.values()):
        learned |= nested(f"source {number}", source_fit)
    return learned


def _combined(
    model: Model, fitted: FittedModel, context: ForecastContext, screened: dict[str, Screened]
) -> Prediction:
    """The weighted mean, step by step and quantile by quantile, of the sources that have that step."""
    fits = fitted.by_source
    parts = [safeguards.predict(model, fits[name], screened[name], name) for name in fits]
    present, labels = np.isfinite([p.mean for p in parts]), np.array([p.fallback for p in parts])
    doubted = np.isin(labels, [Fallback.STALE_WEATHER, Fallback.SUSPECT_WEATHER])
    weights = fitted.learned["source_weights"][:, None] * present
    weights = weights * np.where(doubted, _DOUBTED_WEIGHT, 1)
    weights = weights / np.where(present.any(axis=0), weights.sum(axis=0), np.nan)
    fallback = labels[np.nan_to_num(weights).argmax(axis=0), np.arange(len(context.valid))]
    minor = ~fallback.astype(bool) | (fallback == Fallback.FLEET_MODEL)
    for source_labels in labels:  # bad weather in a lesser source still affects the mean
        affected = np.isin(source_labels, safeguards.LABELS) & minor
        fallback[affected], minor = source_labels[affected], minor & ~affected
    if any(name in context.stale for name in fits) or not present.any(axis=1).all():
        fallback[minor] = Fallback.FEWER_SOURCES
    mean = (weights * np.nan_to_num([p.mean for p in parts])).sum(axis=0)
    quantiles = (weights[:, :, None] * np.nan_to_num([p.quantiles for p in parts])).sum(axis=0)
    combined = Prediction(mean, quantiles, fallback)
    # A source that has no fit yet may have the remaining steps. It borrows the first source's.
    blank = np.flatnonzero(~present.any(axis=0))
    if len(blank) and (others := tuple(name for name in context.sources if name not in fits)):
        rest = replace(context, valid=context.valid[blank], sources=others)
        borrowed = next(iter(fits.values())) | {"source": np.array(others[0])}
        rest_screened = safeguards.screen(borrowed, rest, others[0])
        guarded = safeguards.predict(model, borrowed, rest_screened, others[0])
        combined.put(blank, guarded, Fallback.OTHER_SOURCE)
    return combined


def _predicted(
    model: Model,
    fitted: FittedModel | None,
    context: ForecastContext,
    screened: dict[str, Screened],
) -> Prediction:
    learned = fitted.learned if fitted else {}
    if not isinstance(model, RunModel):
        return model.predict(learned, context)
    if fitted and fitted.by_source:
        return _combined(model, fitted, context, screened)
    [source] = screened
    return safeguards.predict(model, learned, screened[source], source)


def _running(
    model: Model, fits: dict[str, Learned], screened: dict[str, Screened]
) -> Floats | None:
    """The shares of a farm that run in high wind, as `high_wind.running` gives them."""
    contexts = {name: screened[name].for_storms for name in screened}
    if not isinstance(model, ensembles.EnsembleModel):
        contexts = {name: ensembles.without_statistics(contexts[name]) for name in contexts}
    return high_wind.running([(contexts[name], name, fits[name]) for name in contexts])


def forecast(
    model: Model,
    fitted: FittedModel | None,
    context: ForecastContext,
    unfitted: str = Fallback.UNTRAINED,
    record: TrackRecord | None = None,
) -> Prediction:
    """A sound value for every step. Where the model gives none, a labelled fallback is used."""
    site = context.site
    levels = context.levels if model.probabilistic else np.empty(0)
    context = replace(context, levels=levels, history=_at_full_size(site, context.history))
    learned = fitted.learned if fitted else {}
    limit = site.max_power or float(learned.get("limit", 0))
    limit = limit or limit_of(site, context.history.readings.power)
    request = replace(context, levels=_ALL_LEVELS) if model.recalibrates else context
    fits = (fitted and fitted.by_source) or {context.source_of(learned): learned}
    screened: dict[str, Screened] = {}
    prediction, uncalibrated = Prediction.blank(len(context.valid), len(levels)), None
    reason = Fallback.UNTRAINED if fitted else unfitted
    try:
        for name in fits if isinstance(model, RunModel) else ():
            alone = replace(request, sources=(name,)) if fitted and fitted.by_source else request
            screened[name] = safeguards.screen(fits[name], alone, name)
        if (fitted and fitted.ready) or not model.needs_fit:
            raw = _predicted(model, fitted, request, screened)
            shapes = raw.mean.shape, raw.quantiles.shape
            if shapes != (request.valid.shape, (len(request.valid), len(request.levels))):
                raise ValueError(f"predict returned shapes {shapes[0]} and {shapes[1]}")
            if model.recalibrates:
                uncalibrated = at_levels(raw.quantiles, _ALL_LEVELS, recalibration.LEVELS)
                raw = recalibrated(raw, _ALL_LEVELS, context, record or TrackRecord(), limit)
                raw.fallback[raw.fallback == Fallback.UNTRAINED] = reason
            prediction, reason = raw, model.default_fallback
    except Exception:
        # A missing forecast costs more than a plain one. The label and an alert report it.
        logger.exception("%s failed for %s", model.name, site.id)
        reason = Fallback.MODEL_ERROR

    blank = ~(np.isfinite(prediction.mean) & np.isfinite(prediction.quantiles).all(axis=1))
    guessed = np.zeros(len(blank), bool)
    if blank.any():
        reasons = prediction.fallback[blank]
        climate = climatology_fallback(learned, replace(context, valid=context.valid[blank]))
        prediction.put(blank, climate)
        prediction.fallback[blank] = np.where(np.isin(reasons, _BLANK_REASONS), reasons, reason)
        guessed[blank] = climate.guessed

    night = sun.night(site, context.valid)
    prediction.fallback[night & (prediction.fallback == Fallback.FEW_ANALOGS)] = None
    values = np.column_stack([prediction.mean, np.sort(prediction.quantiles, axis=1)])
    values = np.clip(values, 0, limit)
    running = _running(model, fits, screened)
    if running is not None:
        values = high_wind.shut_down(values, levels, running, model.averages_weather_errors)
        if uncalibrated is not None:  # a storm stop says nothing of how the model does
            uncalibrated[running.mean(axis=(1, 2)) < _MIN_RUNNING] = np.nan
    built = (site.built_share(context.valid) * ~night)[:, None]
    values = np.minimum((values * built).round(forecast_digits(site.capacity)), limit * built) + 0.0
    guessed &= ~night
    return Prediction(
        values[:, 0], values[:, 1:], prediction.fallback, uncalibrated, guessed, running
    )
