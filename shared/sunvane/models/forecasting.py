"""Fitting any model and forecasting with it: the rules that hold whatever the model does."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sunvane import sun
from sunvane.arrays import Floats
from sunvane.history import History, Series
from sunvane.models import features, recalibration, sources
from sunvane.models.base import (
    Learned,
    Model,
    Prediction,
    RunModel,
    Situation,
    TooLittleHistory,
    Training,
    nested,
    part,
)
from sunvane.models.recalibration import TrackRecord, recalibrated
from sunvane.models.reference import from_members, same_time_of_day
from sunvane.scores.quantile import at_levels
from sunvane.site import Site, digits_for

logger = logging.getLogger(__name__)

_STALE_WEIGHT = 0.3
_GRID = np.linspace(0, 1, 101)
_ALL_LEVELS = np.arange(1, 100) / 100


@dataclass(frozen=True)
class Fitted:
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
    return replace(history, readings=Series(time, power / site.built_share(time)))


def fit(
    model: Model,
    site: Site,
    sources: tuple[str, ...],
    history: History,
    now: int,
    previous: Fitted | None = None,
    upgrades: Mapping[str, tuple[int, ...]] | None = None,
) -> Fitted:
    """Raises `WorseFit` if `previous` should stay."""
    readings = _at_full_size(site, history).readings.usable()
    low, high = site.plausible_range
    plausible = (readings.power >= low) & (readings.power <= high)
    readings = Series(readings.time[plausible], readings.power[plausible])
    limit = limit_of(site, readings.power)
    common: Learned = {"limit": np.array(limit)}
    if len(readings) * site.step >= 7 * 86400:
        common["climate"] = np.quantile(readings.power, _GRID)
    training = Training(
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
            learned = model.fit(
                replace(training, previous=None) if previous and previous.by_source else training
            )
        return Fitted(model.name, now, True, {**learned, **common}, site.id)
    except TooLittleHistory:
        return Fitted(model.name, now, False, common, site.id)


def _fit_each_source(model: RunModel, training: Training, previous: dict[str, Learned]) -> Learned:
    """A fit for each source, which corrects that source's own bias, and weights to combine them."""
    each = {}
    for name in training.sources:
        with suppress(TooLittleHistory):
            own = replace(training, sources=(name,), previous=previous.get(name))
            features.samples(own, at_least=1)
            each[name] = model.fit(own) | {"source": np.array(name)}
    if not each:
        raise TooLittleHistory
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


def _combined(model: Model, fitted: Fitted, situation: Situation) -> Prediction:
    """The weighted mean, step by step and quantile by quantile, of the sources that have that step."""
    parts = [
        model.predict(own, replace(situation, sources=(name,)))
        for name, own in fitted.by_source.items()
    ]
    present = np.array([np.isfinite(p.mean) for p in parts])
    stale = np.array([p.fallback == "stale-weather" for p in parts])
    weights = (
        fitted.learned["source_weights"][:, None] * present * np.where(stale, _STALE_WEIGHT, 1)
    )
    weights = weights / np.where(present.any(axis=0), weights.sum(axis=0), np.nan)
    steps = np.arange(len(situation.valid))
    found = Prediction(
        (weights * np.nan_to_num([p.mean for p in parts])).sum(axis=0),
        (weights[:, :, None] * np.nan_to_num([p.quantiles for p in parts])).sum(axis=0),
        np.array([p.fallback for p in parts])[np.nan_to_num(weights).argmax(axis=0), steps],
    )
    lost = [
        row
        for name, row in zip(fitted.by_source, present, strict=True)
        if name in situation.stale or not row.any()
    ]
    if lost:
        found.fallback[~found.fallback.astype(bool)] = "fewer-sources"
    if (
        blank := present.sum(axis=0) == 0
    ).any():  # a source that has no fit yet may have these steps
        first = next(iter(fitted.by_source.values()))
        found.put(blank, model.predict(first, replace(situation, valid=situation.valid[blank])))
    return found


def forecast(
    model: Model,
    fitted: Fitted | None,
    situation: Situation,
    unfitted: str = "untrained",
    record: TrackRecord | None = None,
) -> Prediction:
    """A sound value for every step. Where the model gives none, a flagged fallback stands in."""
    site = situation.site
    levels = situation.levels if model.probabilistic else np.empty(0)
    situation = replace(situation, levels=levels, history=_at_full_size(site, situation.history))
    learned = fitted.learned if fitted else {}
    limit = (
        site.max_power
        or float(learned.get("limit", 0))
        or limit_of(site, situation.history.readings.power)
    )
    prediction, noted = Prediction.blank(len(situation.valid), len(levels)), None
    why = "untrained" if fitted else unfitted
    if (fitted and fitted.ready) or not model.needs_fit:
        try:
            asked = replace(situation, levels=_ALL_LEVELS) if model.recalibrates else situation
            raw = (
                _combined(model, fitted, asked)
                if fitted and fitted.by_source
                else model.predict(learned, asked)
            )
            if model.recalibrates:
                noted = at_levels(raw.quantiles, _ALL_LEVELS, recalibration.LEVELS)
                raw = recalibrated(raw, _ALL_LEVELS, situation, record or TrackRecord(), limit)
                raw.fallback[raw.fallback == "untrained"] = why
            prediction, why = raw, model.gap
        except Exception:
            # A missing forecast costs more than a plain one. The flag and an alert tell of it.
            logger.exception("%s failed for %s", model.name, site.id)
            why = "model-error"

    blank = ~(np.isfinite(prediction.mean) & np.isfinite(prediction.quantiles).all(axis=1))
    if blank.any():
        explained = prediction.fallback[blank] == "few-analogs"
        prediction.put(blank, _stand_in(learned, replace(situation, valid=situation.valid[blank])))
        prediction.fallback[blank] = np.where(explained, "few-analogs", why)

    night = sun.night(site, situation.valid)
    prediction.fallback[night & (prediction.fallback == "few-analogs")] = None
    built = site.built_share(situation.valid) * ~night
    digits = digits_for(site.capacity)
    values = np.column_stack([prediction.mean, np.sort(prediction.quantiles, axis=1)])
    values = np.clip((values * built[:, None]).round(digits), 0, limit * built[:, None]) + 0.0
    return Prediction(values[:, 0], values[:, 1:], prediction.fallback, noted)


def _stand_in(learned: Learned, situation: Situation) -> Prediction:
    """The best that can be said without weather: what the site usually makes at such a time."""
    site, valid, readings = situation.site, situation.valid, situation.history.readings
    if site.kind == "solar":
        members = same_time_of_day(readings, valid, 20)
        prior = site.capacity * sun.clear_sky(site, valid)[:, None] / 1000 * _GRID**0.7
    else:
        recent = readings.usable().power
        enough = len(recent) * site.step >= 7 * 86400
        usual = learned.get("climate", np.quantile(recent, _GRID) if enough else np.array([np.nan]))
        members = np.tile(usual, (len(valid), 1))
        prior = np.tile(site.capacity * _GRID**2, (len(valid), 1))  # a third of capacity on average
    prediction = from_members(members, situation.levels)
    few = np.isfinite(members).sum(axis=1) < 5
    prediction.put(few, from_members(prior[few], situation.levels))
    return prediction
