"""Outages and curtailment that nobody announced: detecting one, and the power delivered during it."""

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
_DRAW_LEVELS = (np.arange(50) + 0.5) / 50

# The rest were also chosen on the public data before the test periods.
_IDLE, _HIGHEST_CAP = 0.01, 0.9  # of capacity
# Before quality checks flag an outage, and for a partial one that they never will, the evidence of
# many readings is weighed. These are the shares that may be left, and how often each outage begins.
_SHARES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
_ONSET_RATES = np.array([4, *[0.15] * 6]) / (365 * DAY)
_MEAN_DURATION, _SEARCH_SPAN = 3 * DAY, 10 * DAY
_DECORRELATION_TIME = {"wind": 4 * HOUR, "solar": 3 * HOUR}
_MIN_MEDIAN = {"outage": 5 * _IDLE, "partial": 0.2}  # of capacity, for such a loss to show
_MIN_WIDTH = 0.08  # of capacity, from the median to q10 or q90
_ABOVE_Q90, _ABOVE_PEAK = 0.3, 1.05  # the most that a whole plant may make: a margin, and a factor
_MAX_LOG_RATIO = 4.0  # of one reading
_T_DEGREES, _T_Q90 = 4, 1.53  # Student's t for errors, and its 90% quantile


def survival(age: float | Ints, ahead: Ints) -> Floats:
    """The chance that an event which has lasted `age` seconds lasts `ahead` more."""
    return np.asarray((1 + ahead / (age + _SURVIVAL_SCALE)) ** -_SURVIVAL_SHAPE)


def detect(
    site: Site, history: History, record: TrackRecord | None, limits: Sequence[Limit], now: int
) -> Restriction | None:
    """The outage or curtailment in progress at its last reading, beyond what `limits` announce."""
    event = _flagged(site, history, limits)
    # Flagged readings are missing from `readings`, and would hide that an inferred event has ended.
    last_held = history.held.time.max(initial=0)
    if event is None and record is not None:
        event = _inferred(site, history.readings.between(last_held, now).usable(), record)
    return event if event and now - event.last_reading < LOOK_BACK - site.step else None


def _flagged(site: Site, history: History, limits: Sequence[Limit]) -> Restriction | None:
    if not len(held := history.held):
        return None
    unflagged = np.setdiff1d(history.readings.usable().time, held.time)
    ended = [unflagged, held.time[explained(site, limits, held.time, held.power)]]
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


def _log_likelihood_ratios(power: Floats, low: Floats, median: Floats, high: Floats) -> Floats:
    """Share × reading: the log likelihood ratio against a whole plant; -inf where it is impossible.

    Errors are Student's t, as wide on each side as the forecast's 10% and 90% quantiles say.
    """

    def t_score(values: Floats) -> Floats:
        width = np.maximum(np.where(values > median, high - median, median - low), _MIN_WIDTH)
        return np.asarray((values - median) / width * _T_Q90)

    def log_density(values: Floats) -> Floats:
        return np.asarray(-(_T_DEGREES + 1) / 2 * np.log1p(t_score(values) ** 2 / _T_DEGREES))

    idle, shares = power <= _IDLE, _SHARES[1:, None]
    full_power = power / shares
    partial = log_density(full_power) - np.log(shares) - log_density(power)
    stopped, telling = np.zeros(len(power)), idle & (median > _MIN_MEDIAN["outage"])
    if telling.any():
        stopped[telling] = -np.log(stdtr(_T_DEGREES, t_score(0 * power + _IDLE)[telling]))
    ratios = np.vstack([stopped, np.where((median > _MIN_MEDIAN["partial"]) & ~idle, partial, 0)])
    highest = np.fmin(high + _ABOVE_Q90, _ABOVE_PEAK * np.nanmax(high, initial=1))
    possible = np.vstack([idle, full_power <= highest])
    return np.where(possible, ratios, -np.inf)


def _inferred(site: Site, readings: TimeSeries, record: TrackRecord) -> Restriction | None:
    """A hidden Markov filter of the readings, against the model's own recent forecasts."""
    if not (len(readings) and len(record.rows)):
        return None
    last = int(readings.time[-1])
    recent = readings.between(last - _SEARCH_SPAN, last)
    forecast = (
        TimeSeries(record.rows["time"], column / site.capacity).at(recent.time)
        for column in record.rows["quantiles"].T.astype(float)
    )
    evidence = _log_likelihood_ratios(
        recent.power / site.capacity / site.built_share(recent.time), *forecast
    )
    weight = site.step / _DECORRELATION_TIME[site.kind]
    bounded = np.clip(evidence, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    ratios = weight * np.where(np.isfinite(evidence), bounded, -np.inf)
    # The odds of each share and start, were events never to end. Nearly always this settles it.
    onsets, since = _ONSET_RATES * site.step, np.cumsum(ratios[:, ::-1], axis=1)[:, ::-1]
    by_start = onsets @ np.exp(np.minimum(since, 500))
    if by_start.sum() < 1:
        return None
    odds, ending = np.zeros(len(_SHARES)), site.step / _MEAN_DURATION
    for ratio in np.exp(ratios.T):
        odds = ratio * ((1 - ending) * odds + onsets) / (1 + ending * odds.sum())
    if odds.sum() < 1:
        return None
    stopped, first = odds[0] > odds[1:].sum(), int(by_start.argmax())
    # Several shares may each reach the bound, so the size is taken from the evidence as it is.
    log_likelihood = weight * evidence[:, first:].sum(axis=1)
    share = np.average(_SHARES, weights=np.exp(log_likelihood - log_likelihood.max()))
    return Restriction(
        kind="outage" if stopped else "partial-outage",
        start=int(recent.time[first]) - site.step,
        last_reading=last,
        probability=round(float(odds.sum() / (1 + odds.sum())), 3),
        share=0 if stopped else round(float(share), 3),
        cap=None,
    )


def without(history: History, event: Restriction) -> History:
    """The history without the readings of the event, which say nothing of available power."""
    time, power = history.readings.time, history.readings.power
    return replace(history, readings=TimeSeries(time, np.where(time > event.start, np.nan, power)))


def restricted_power(
    site: Site, event: Restriction, ends: Ints, mean: Floats, quantiles: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """The mean and quantiles of power, given that the event may have ended by each step."""
    ahead = ends - event.last_reading - site.step // 2
    lasting = event.probability * survival(event.last_reading - event.start, ahead)
    available = spread.draws_of(mean, quantiles, levels)
    held = np.minimum(event.share * available, np.inf if event.cap is None else event.cap)
    kept = held.mean(axis=1) / np.maximum(available.mean(axis=1), 1e-12)
    draws = np.where(lasting[:, None, None] > _DRAW_LEVELS, held[:, :, None], available[:, :, None])
    digits = digits_for(site.capacity)
    return (
        np.minimum((mean * (1 - lasting * (1 - kept))).round(digits), mean),
        np.minimum(spread.quantiles_of(draws, levels).round(digits), quantiles),
    )
