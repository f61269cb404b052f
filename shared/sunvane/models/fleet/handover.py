"""Starts a site's model from the fleet's, and hands over as the site's own fit earns it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats
from sunvane.core.times import DAY
from sunvane.messages import Fallback
from sunvane.models import features
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Prediction,
    RunModel,
    TrainingContext,
    nested,
    part,
)
from sunvane.models.fleet import member
from sunvane.models.history import RECENT_READINGS, RECENT_RUNS, History
from sunvane.weather.catalogue import drivers

SHARES = np.linspace(0, 1, 21)  # of the fleet model, which are compared
_LEVELS = np.arange(1, 10) / 10
# Before any evidence, the shares are even once a site has so many days of readings, give or take.
# The days were chosen on the tuning trials.
_EVEN_AT_DAYS, _SHARE_DEVIATION = 60, 0.2
_SCORED_RUNS, _HALF_LIFE = 10, 28 * DAY
_EVIDENCE_PER_DAY = 3  # the log-likelihood that a day takes from a share with twice the least loss
_LABELLED_SHARE = 0.5


class FleetStart(RunModel):
    """List it before the site's own model among the base classes. Without a fleet, it adds nothing."""

    uses_fleet = True

    def fit(self, training: TrainingContext) -> Learned:
        previous = training.previous or {}
        own_training = replace(training, previous=None) if previous.get("fleet/alone") else training
        runs = training.history.runs
        own_predictors = runs and not any(drivers(training.site.kind, run.values) for run in runs)
        if training.fleet is None or own_predictors:
            return super().fit(own_training)
        own: Learned = {}
        alone = True
        with suppress(InsufficientHistoryError):
            if training.fleet_only:
                own = features.samples(training).summary()  # for the safeguards against bad feeds
            else:
                own, alone = super().fit(own_training), False
        with_runs = {run.source for run in runs}
        preferred = min(training.sources, key=lambda name: name not in with_runs, default="")
        fleet = member.adapt(training.fleet, training, str(own.get("source", preferred)))
        evidence = self._evidence(training)
        days = len(training.history.readings) * training.site.step / DAY
        share = fleet_share(evidence, days) if not alone else 1
        if share >= _LABELLED_SHARE:
            own.pop("x_range", None)  # weather that is new to the site is not new to the fleet
        fleet |= {"share": np.array(share), "evidence": evidence, "alone": np.array(alone)}
        return own | nested("fleet", fleet)

    def _evidence(self, training: TrainingContext) -> Floats:
        """For each of `SHARES`, its pinball loss times days; and last, those days.

        The fit in use is scored on the runs since it was made, so neither model has seen the answers.
        """
        previous, site, history = training.previous or {}, training.site, training.history
        if previous.get("fleet/alone", True):
            return np.zeros(len(SHARES) + 1)
        fleet, since = part("fleet", previous), training.previous_until
        evidence: Floats = fleet["evidence"] * 0.5 ** (max(training.now - since, 0) / _HALF_LIFE)
        runs = [r for r in history.runs if r.available_at >= since and r.source == fleet["source"]]
        losses, times = [], set()
        for run in runs[:: len(runs) // (_SCORED_RUNS + 1) + 1]:
            now = run.available_at
            valid = run.valid[(run.valid > now) & (run.valid <= training.now)]
            measured = history.readings.at(valid)
            if not (scored := np.isfinite(measured) & sun.scored_hours(site, valid)).any():
                continue
            context = ForecastContext(
                site, training.sources, now, _as_known_at(history, now), valid, _LEVELS
            )
            own = super().predict(previous, context).quantiles
            difference = member.predict(fleet, context).quantiles - own
            scored &= np.isfinite(difference).all(axis=1)
            errors = (measured[:, None] - own - SHARES[:, None, None] * difference)[:, scored]
            losses.append(np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean(axis=2))
            times |= set(valid[np.isfinite(measured)].tolist())
        if not losses or not (loss := np.hstack(losses) / site.capacity).size:
            return evidence
        days = len(times) * site.step / DAY
        return np.asarray(evidence + days * np.append(loss.mean(axis=1), 1))

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        if not (share := float(learned.get("fleet/share", 0))):
            return super().predict(learned, context)
        fleet = member.predict(part("fleet", learned), context)
        steps = np.isfinite(fleet.mean)
        if share < 1:
            prediction = super().predict(learned, context)
            shares = np.where(np.isfinite(prediction.mean), share, 1)
        else:
            prediction, shares = Prediction.blank(*fleet.quantiles.shape), np.ones(len(steps))
            for segment in context.run_segments(str(learned["fleet/source"])):
                prediction.fallback[segment.steps] = segment.fallback
        for own, other in ((prediction.mean, fleet.mean), (prediction.quantiles, fleet.quantiles)):
            own[steps] = ((1 - shares) * np.nan_to_num(own.T) + shares * other.T).T[steps]
        unlabelled = ~prediction.fallback.astype(bool) | (prediction.fallback == Fallback.OLDER_RUN)
        prediction.fallback[steps & unlabelled & (shares >= _LABELLED_SHARE)] = Fallback.FLEET_MODEL
        return prediction

    def explain(self, learned: Learned) -> dict[str, str]:
        if not (fleet := part("fleet", learned)):
            return super().explain(learned)
        origin = f"{float(fleet['share']):.0%} of the forecast, from {len(fleet['sites'])} sites"
        own = {} if fleet["alone"] else super().explain(learned)
        return {"fleet model": origin, **member.describe(fleet), **own}


def fleet_share(evidence: Floats, days_of_readings: float) -> float:
    """The likeliest of `SHARES`, given a prior and how each would have scored."""
    expected = 1 / (1 + (days_of_readings / _EVEN_AT_DAYS) ** 1.5)
    log_weights = -(((SHARES - expected) / _SHARE_DEVIATION) ** 2) / 2
    losses, days = evidence[:-1], evidence[-1]
    if days:
        log_weights -= _EVIDENCE_PER_DAY * days * np.log2(losses + 1e-6 * days)
    return float(SHARES[log_weights.argmax()])


def _as_known_at(history: History, now: int) -> History:
    runs = [run for run in history.runs if now - RECENT_RUNS < run.available_at <= now]
    neighbours = {name: _as_known_at(other, now) for name, other in history.neighbours.items()}
    return History(history.readings.between(now - RECENT_READINGS, now), runs, neighbours)
