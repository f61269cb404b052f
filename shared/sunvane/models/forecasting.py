"""Fitting any model and forecasting with it: the rules that hold whatever the model does."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from sunvane import sun
from sunvane.arrays import Floats
from sunvane.history import History
from sunvane.models.base import Learned, Model, Prediction, Situation, TooLittleHistory, Training
from sunvane.models.reference import from_members, same_time_of_day
from sunvane.site import Site

logger = logging.getLogger(__name__)

_GRID = np.linspace(0, 1, 101)


@dataclass(frozen=True)
class Fitted:
    """A trained model. `ready` is False if it had too little history, and only knows its fallback."""

    name: str
    trained_until: int
    ready: bool
    learned: Learned


def limit_of(site: Site, power: Floats) -> float:
    """`max_power`, or else the larger of the capacity and the highest plausible reading."""
    plausible = power[power <= site.plausible_range[1]]
    return site.max_power or float(plausible.max(initial=site.capacity))


def fit(
    model: Model,
    site: Site,
    sources: tuple[str, ...],
    history: History,
    now: int,
    previous: Fitted | None = None,
) -> Fitted:
    readings = history.readings.usable()
    low, high = site.plausible_range
    plausible = (readings.power >= low) & (readings.power <= high)
    readings = replace(readings, time=readings.time[plausible], power=readings.power[plausible])
    limit = limit_of(site, readings.power)
    common: Learned = {"limit": np.array(limit)}
    if len(readings) * site.step >= 7 * 86400:
        common["climate"] = np.quantile(readings.power, _GRID)
    earlier = previous.learned if previous and previous.ready else None
    training = Training(site, sources, now, replace(history, readings=readings), limit, earlier)
    try:
        return Fitted(model.name, now, True, {**model.fit(training), **common})
    except TooLittleHistory:
        return Fitted(model.name, now, False, common)


def forecast(
    model: Model, fitted: Fitted | None, situation: Situation, unfitted: str = "untrained"
) -> Prediction:
    """A sound value for every step. Where the model gives none, a flagged fallback stands in."""
    site = situation.site
    if not model.probabilistic:
        situation = replace(situation, levels=np.empty(0))
    learned = fitted.learned if fitted else {}
    prediction = Prediction.blank(len(situation.valid), len(situation.levels))
    why = "untrained" if fitted else unfitted
    if (fitted and fitted.ready) or not model.needs_fit:
        try:
            prediction, why = model.predict(learned, situation), model.gap
        except Exception:
            # A missing forecast costs more than a plain one. The flag and an alert tell of it.
            logger.exception("%s failed for %s", model.name, site.id)
            why = "model-error"

    blank = ~(np.isfinite(prediction.mean) & np.isfinite(prediction.quantiles).all(axis=1))
    if blank.any():
        explained = prediction.fallback[blank] == "few-analogs"
        prediction.put(blank, _stand_in(learned, replace(situation, valid=situation.valid[blank])))
        prediction.fallback[blank] = np.where(explained, "few-analogs", why)

    limit = (
        site.max_power
        or float(learned.get("limit", 0))
        or limit_of(site, situation.history.readings.power)
    )
    night = sun.night(site, situation.valid)
    prediction.mean[night] = prediction.quantiles[night] = 0
    prediction.fallback[night & (prediction.fallback == "few-analogs")] = None
    digits = 6 - math.ceil(
        math.log10(site.capacity)
    )  # a millionth of capacity keeps messages short
    return Prediction(
        np.clip(prediction.mean.round(digits), 0, limit) + 0.0,
        np.clip(np.sort(prediction.quantiles, axis=1).round(digits), 0, limit) + 0.0,
        prediction.fallback,
    )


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
