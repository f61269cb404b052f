"""Fitting any model and forecasting with it: the rules that hold whatever the model does."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats
from sunvane.core.site import Site, digits_for
from sunvane.messages import Fallback
from sunvane.models import features, high_wind, recalibration, safeguards, sources
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Model,
    Prediction,
    RunModel,
    TrainingContext,
    nested,
    part,
)
from sunvane.models.climatology_fallback import CLIMATE_LEVELS, CLIMATE_SPAN, climatology_fallback
from sunvane.models.history import History, TimeSeries
from sunvane.models.recalibration import TrackRecord, recalibrated
from sunvane.models.safeguards import Screened
from sunvane.scores.quantile import at_levels

logger = logging.getLogger(__name__)

_DOUBTED_WEIGHT = 0.3
_EXPLAINS_A_BLANK = [Fallback.FEW_ANALOGS, Fallback.SUSPECT_WEATHER]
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
) -> FittedModel:
    """Raises `WorseFit` if `previous` should stay."""
    readings = _at_full_size(site, history).readings.usable()
    low, high = site.plausible_range
    plausible = (readings.power >= low) & (readings.power <= high)
    readings = TimeSeries(readings.time[plausible], readings.power[plausible])
    limit = limit_of(site, readings.power)
    common: Learned = {"limit": np.array(limit)}
    if len(readings) * site.step >= CLIMATE_SPAN:
        common["climate"] = np.quantile(readings.power, CLIMATE_LEVELS)
    training = TrainingContext(
        site, sources, now, replace(history, readings=readings), limit, upgrades=upgrades or {}
    )
    if previous and previous.ready:
        training = replace(
            training, previous=previous.learned, previous_until=previous.trained_until
        )
    try:
        if isinstance(model, RunModel) and len(sources) > 1:
            learned = _fit_each_source(model, training, previous.by_source if previous else {})
        else:
            learned = _fit_one(
                model,
                replace(training, previous=None) if previous and previous.by_source else training,
            )
        return FittedModel(model.name, now, True, {**learned, **common}, site.id)
    except InsufficientHistoryError:
        return FittedModel(model.name, now, False, common, site.id)


def _fit_one(model: Model, training: TrainingContext) -> Learned:
    if not isinstance(model, RunModel):
        return model.fit(training)
    storms, readings = high_wind.fit(training)
    return storms | model.fit(
        replace(training, history=replace(training.history, readings=readings))
    )


def _fit_each_source(
    model: RunModel, training: TrainingContext, previous: dict[str, Learned]
) -> Learned:
    """A fit for each source, which corrects that source's own bias, and weights to combine them."""
    each = {}
    for name in training.sources:
        with suppress(InsufficientHistoryError):
            own = replace(training, sources=(name,), previous=previous.get(name))
            features.samples(own, at_least=1)
            each[name] = _fit_one(model, own) | {"source": np.array(name)}
    if not each:
        raise InsufficientHistoryError
    even = training.site.combine == "average" or len(each) == 1
    learned = {
        "sources": np.array(list(each)),
        "source_weights": np.full(len(each), 1 / len(each))
        if even
        else sources.weights(training, list(each)),
    }
    for number, own_fit in enumerate(each.values()):
        learned |= nested(f"source {number}", own_fit)
    return learned


def _combined(
    model: Model, fitted: FittedModel, context: ForecastContext, screened: dict[str, Screened]
) -> Prediction:
    """The weighted mean, step by step and quantile by quantile, of the sources that have that step."""
    parts = [
        safeguards.predict(model, own, screened[name], name)
        for name, own in fitted.by_source.items()
    ]
    present = np.array([np.isfinite(p.mean) for p in parts])
    doubted = np.array(
        [np.isin(p.fallback, [Fallback.STALE_WEATHER, Fallback.SUSPECT_WEATHER]) for p in parts]
    )
    weights = (
        fitted.learned["source_weights"][:, None] * present * np.where(doubted, _DOUBTED_WEIGHT, 1)
    )
    weights = weights / np.where(present.any(axis=0), weights.sum(axis=0), np.nan)
    steps = np.arange(len(context.valid))
    found = Prediction(
        (weights * np.nan_to_num([p.mean for p in parts])).sum(axis=0),
        (weights[:, :, None] * np.nan_to_num([p.quantiles for p in parts])).sum(axis=0),
        np.array([p.fallback for p in parts])[np.nan_to_num(weights).argmax(axis=0), steps],
    )
    for own in parts:  # what ails a lesser source still bears on the mean
        ailing = np.isin(own.fallback, safeguards.LABELS) & ~found.fallback.astype(bool)
        found.fallback[ailing] = own.fallback[ailing]
    lost = [
        row
        for name, row in zip(fitted.by_source, present, strict=True)
        if name in context.stale or not row.any()
    ]
    if lost:
        found.fallback[~found.fallback.astype(bool)] = Fallback.FEWER_SOURCES
    if len(
        blank := np.flatnonzero(~present.any(axis=0))
    ):  # a source that has no fit yet may have these steps
        others = tuple(name for name in context.sources if name not in fitted.by_source)
        rest = replace(context, valid=context.valid[blank], sources=others)
        for name in others[:1]:
            first = next(iter(fitted.by_source.values())) | {"source": np.array(name)}
            guarded = safeguards.predict(model, first, safeguards.screen(first, rest, name), name)
            found.put(blank, guarded, Fallback.OTHER_SOURCE)
    return found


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
    [(source, own)] = screened.items()
    return safeguards.predict(model, learned, own, source)


def forecast(
    model: Model,
    fitted: FittedModel | None,
    context: ForecastContext,
    unfitted: str = Fallback.UNTRAINED,
    record: TrackRecord | None = None,
) -> Prediction:
    """A sound value for every step. Where the model gives none, a flagged fallback stands in."""
    site = context.site
    levels = context.levels if model.probabilistic else np.empty(0)
    context = replace(context, levels=levels, history=_at_full_size(site, context.history))
    learned = fitted.learned if fitted else {}
    limit = (
        site.max_power
        or float(learned.get("limit", 0))
        or limit_of(site, context.history.readings.power)
    )
    asked = replace(context, levels=_ALL_LEVELS) if model.recalibrates else context
    fits = (fitted and fitted.by_source) or {context.source_of(learned): learned}
    screened: dict[str, Screened] = {}
    prediction, noted = Prediction.blank(len(context.valid), len(levels)), None
    why = Fallback.UNTRAINED if fitted else unfitted
    try:
        for name, own in fits.items() if isinstance(model, RunModel) else ():
            alone = replace(asked, sources=(name,)) if fitted and fitted.by_source else asked
            screened[name] = safeguards.screen(own, alone, name)
        if (fitted and fitted.ready) or not model.needs_fit:
            raw = _predicted(model, fitted, asked, screened)
            if model.recalibrates:
                noted = at_levels(raw.quantiles, _ALL_LEVELS, recalibration.LEVELS)
                raw = recalibrated(raw, _ALL_LEVELS, context, record or TrackRecord(), limit)
                raw.fallback[raw.fallback == Fallback.UNTRAINED] = why
            prediction, why = raw, model.default_fallback
    except Exception:
        # A missing forecast costs more than a plain one. The flag and an alert tell of it.
        logger.exception("%s failed for %s", model.name, site.id)
        why = Fallback.MODEL_ERROR

    blank = ~(np.isfinite(prediction.mean) & np.isfinite(prediction.quantiles).all(axis=1))
    guessed = np.zeros(len(blank), bool)
    if blank.any():
        reasons = prediction.fallback[blank]
        usual = climatology_fallback(learned, replace(context, valid=context.valid[blank]))
        prediction.put(blank, usual)
        prediction.fallback[blank] = np.where(np.isin(reasons, _EXPLAINS_A_BLANK), reasons, why)
        guessed[blank] = usual.guessed

    night = sun.night(site, context.valid)
    prediction.fallback[night & (prediction.fallback == Fallback.FEW_ANALOGS)] = None
    values = np.column_stack([prediction.mean, np.sort(prediction.quantiles, axis=1)])
    values = np.clip(values, 0, limit)
    running = high_wind.running([(own.for_storms, n, fits[n]) for n, own in screened.items()])
    if running is not None:
        values = high_wind.shut_down(values, levels, running, model.averages_weather_errors)
        if noted is not None:  # a storm stop says nothing of how the model does
            noted[running.mean(axis=(1, 2)) < 0.9] = np.nan
    built = (site.built_share(context.valid) * ~night)[:, None]
    values = np.minimum((values * built).round(digits_for(site.capacity)), limit * built) + 0.0
    return Prediction(
        values[:, 0], values[:, 1:], prediction.fallback, noted, guessed & ~night, running
    )
