"""Outages and curtailment that nobody announced: finding one under way, and what it lets through."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site, digits_for
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Limit, Restriction
from sunvane.models import spread
from sunvane.models.availability import LOOK_BACK, explained
from sunvane.models.history import History, TimeSeries
from sunvane.models.recalibration import TrackRecord

# The longer an event has lasted, the longer it is likely to go on (a Lomax distribution). Chosen on
# the flagged stretches of the public data sets, before their test periods.
_SURVIVAL_SHAPE, _SURVIVAL_SCALE = 1.5, 6 * HOUR
_STATES = (np.arange(50) + 0.5) / 50
_IDLE, _HIGHEST_CAP = 0.01, 0.9  # of capacity

# Before the meter's checks flag an outage, and for a partial one that they never will, the evidence
# of many readings is weighed. These are the shares that may be left, and how often each begins.
_SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
_ONSETS = np.array([4, *[0.15] * 6]) / (365 * DAY)
_USUAL_LENGTH = 3 * DAY
_SEARCHED = 10 * DAY
_INDEPENDENT = {"wind": 4 * HOUR, "solar": 3 * HOUR}
_TELLING = 0.2  # of capacity: the least forecast power from which a partial loss would show
_MOST_IN_A_STEP = 4.0


def survival(age: float | Ints, ahead: Ints) -> Floats:
    """The chance that an event which has lasted `age` seconds lasts `ahead` more."""
    return np.asarray((1 + ahead / (age + _SURVIVAL_SCALE)) ** -_SURVIVAL_SHAPE)


def under_way(
    site: Site, history: History, record: TrackRecord | None, limits: Sequence[Limit], now: int
) -> Restriction | None:
    """What holds the plant back as of its last reading, beyond what `limits` announce."""
    found = _flagged(site, history, limits)
    # Flagged readings are missing from `readings`, and would hide that an inferred event has ended.
    last_held = history.held.time.max(initial=0)
    if found is None and record is not None:
        found = _inferred(site, history.readings.between(last_held, now).usable(), record)
    return found if found and now - found.last_reading < LOOK_BACK - site.step else None


def _flagged(site: Site, history: History, limits: Sequence[Limit]) -> Restriction | None:
    if not len(held := history.held):
        return None
    sound = np.setdiff1d(history.readings.usable().time, held.time)
    ended = [sound, held.time[explained(site, limits, held.time, held.power)]]
    held = held.between(max(times.max(initial=0) for times in ended), held.time[-1])
    if not len(held) or held.power[-1] > _HIGHEST_CAP * site.capacity:
        return None
    stopped = held.power[-1] <= _IDLE * site.capacity
    return Restriction(
        kind="outage" if stopped else "curtailment",
        start=int(held.time[0]) - site.step,
        last_reading=int(held.time[-1]),
        probability=1,
        share=0 if stopped else 1,
        cap=None if stopped else float(held.power[-1]),
    )


def _evidence(power: Floats, low: Floats, median: Floats, high: Floats) -> Floats:
    """Share × reading: the log likelihood ratio against a whole plant; -inf where it is impossible.

    Errors are Student's t, as wide on each side as the forecast's 10% and 90% quantiles say.
    """

    def standard(values: Floats) -> Floats:
        width = np.maximum(np.where(values > median, high - median, median - low), 0.08)
        return np.asarray((values - median) / width * 1.53)

    def log_density(values: Floats) -> Floats:
        return np.asarray(-2.5 * np.log1p(standard(values) ** 2 / 4))

    idle, shares = power <= _IDLE, _SHARES[1:, None]
    whole = power / shares
    partial = log_density(whole) - np.log(shares) - log_density(power)
    ratios = np.vstack(
        [
            np.where(median > 5 * _IDLE, -np.log(stdtr(4, standard(0 * power + _IDLE))), 0),
            np.where((median > _TELLING) & ~idle, partial, 0),
        ]
    )
    most = np.fmin(high + 0.3, 1.05 * np.nanmax(high, initial=1))
    possible = np.vstack([idle, whole <= most])
    return np.where(possible, ratios, -np.inf)


def _inferred(site: Site, readings: TimeSeries, record: TrackRecord) -> Restriction | None:
    """A hidden Markov filter of the readings, against the model's own recent forecasts."""
    if not (len(readings) and len(record.rows)):
        return None
    last = int(readings.time[-1])
    recent = readings.between(last - _SEARCHED, last)
    forecast = (
        TimeSeries(record.rows["time"], column / site.capacity).at(recent.time)
        for column in record.rows["quantiles"].T.astype(float)
    )
    evidence = _evidence(recent.power / site.capacity / site.built_share(recent.time), *forecast)
    weight = site.step / _INDEPENDENT[site.kind]
    bounded = np.clip(evidence, -_MOST_IN_A_STEP, _MOST_IN_A_STEP)
    ratios = weight * np.where(np.isfinite(evidence), bounded, -np.inf)
    # The odds of each share and start, were events never to end. Nearly always this settles it.
    onsets, since = _ONSETS * site.step, np.cumsum(ratios[:, ::-1], axis=1)[:, ::-1]
    by_start = onsets @ np.exp(np.minimum(since, 500))
    if by_start.sum() < 1:
        return None
    odds, ending = np.zeros(len(_SHARES)), site.step / _USUAL_LENGTH
    for ratio in np.exp(ratios.T):
        odds = ratio * ((1 - ending) * odds + onsets) / (1 + ending * odds.sum())
    if odds.sum() < 1:
        return None
    stopped, first = odds[0] > odds[1:].sum(), int(by_start.argmax())
    # Several shares may each reach the bound, so the size is taken from the evidence as it is.
    fits = weight * evidence[:, first:].sum(axis=1)
    share = np.average(_SHARES, weights=np.exp(fits - fits.max()))
    return Restriction(
        kind="outage" if stopped else "partial-outage",
        start=int(recent.time[first]) - site.step,
        last_reading=last,
        probability=round(float(odds.sum() / (1 + odds.sum())), 3),
        share=0 if stopped else round(float(share), 3),
        cap=None,
    )


def without(history: History, found: Restriction) -> History:
    """The history less the readings of the event, which say nothing of available power."""
    time, power = history.readings.time, history.readings.power
    return replace(history, readings=TimeSeries(time, np.where(time > found.start, np.nan, power)))


def let_through(
    site: Site, found: Restriction, ends: Ints, mean: Floats, quantiles: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """The mean and quantiles of power, given that the event may have ended by each step."""
    ahead = ends - found.last_reading - site.step // 2
    lasting = found.probability * survival(found.last_reading - found.start, ahead)
    free = spread.draws_of(mean, quantiles, levels)
    held = np.minimum(found.share * free, np.inf if found.cap is None else found.cap)
    kept = held.mean(axis=1) / np.maximum(free.mean(axis=1), 1e-12)
    draws = np.where(lasting[:, None, None] > _STATES, held[:, :, None], free[:, :, None])
    digits = digits_for(site.capacity)
    return (
        np.minimum((mean * (1 - lasting * (1 - kept))).round(digits), mean),
        np.minimum(spread.quantiles_of(draws, levels).round(digits), quantiles),
    )
