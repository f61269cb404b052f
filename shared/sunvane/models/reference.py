"""Reference models, which use no weather: Madsen et al. (2005), and Alessandrini et al. (2015)."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY, HORIZON, HOUR, Duration
from sunvane.messages import Fallback
from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Model,
    Prediction,
    TrainingContext,
)
from sunvane.models.history import TimeSeries

_STALE_AFTER = 2 * HOUR


def _from_last_reading(
    context: ForecastContext, readings: TimeSeries, mean: Floats | float
) -> Prediction:
    prediction = Prediction.point(np.full(len(context.valid), mean))
    if len(readings) and context.now - readings.time[-1] >= _STALE_AFTER:
        prediction.fallback[:] = Fallback.STALE_READING
    return prediction


class Persistence(Model):
    """The last reading (Madsen, equation 1)."""

    name = "persistence"
    probabilistic = needs_fit = False

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        return _from_last_reading(
            context, readings, readings.power[-1] if len(readings) else np.nan
        )


class MovingAverage(Model):
    """The mean of the readings in the `window` that ends at the last one (Madsen, equation 2)."""

    name = "moving-average"
    probabilistic = needs_fit = False
    window: Duration = Field(DAY, gt=0, le=30 * DAY)

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        recent = readings.power[readings.time > readings.time.max(initial=0) - self.window]
        return _from_last_reading(context, readings, recent.mean() if len(recent) else np.nan)


class Climatology(Model):
    """The mean of all training readings (Madsen, equation 3)."""

    name = "climatology"
    probabilistic = False

    def fit(self, training: TrainingContext) -> Learned:
        if not len(training.history.readings):
            raise InsufficientHistoryError
        return {"mean": np.array(training.history.readings.power.mean())}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        return Prediction.point(np.full(len(context.valid), float(learned["mean"])))


class NewReference(Climatology):
    """a P(t) + (1 − a) mean, where a is the correlation of P(t) and P(t + k) (Madsen, equation 4)."""

    name = "new-reference"

    def fit(self, training: TrainingContext) -> Learned:
        learned = super().fit(training)
        readings, step = training.history.readings, training.site.step
        series = readings.at(np.arange(readings.time[0], readings.time[-1] + 1, step))
        # A day more than the horizon, because k counts from the last reading, which may be old.
        correlation = np.zeros((HORIZON + DAY) // step + 1)
        correlation[0] = 1
        for k in range(1, min(len(correlation), len(series))):
            both = np.isfinite(series[:-k] + series[k:])
            early, late = series[:-k][both], series[k:][both]
            if len(early) >= 10 and np.ptp(early) > 0 and np.ptp(late) > 0:
                correlation[k] = np.corrcoef(early, late)[0, 1]
        return {**learned, "correlation": correlation}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        readings = context.history.readings.usable()
        if not len(readings):
            return _from_last_reading(context, readings, np.nan)
        k = (context.valid - readings.time[-1]) / context.site.step
        a = np.interp(k, np.arange(len(learned["correlation"])), learned["correlation"], right=0)
        return _from_last_reading(
            context, readings, a * readings.power[-1] + (1 - a) * learned["mean"]
        )


class PersistenceEnsemble(Model):
    """The last readings at the same time of day (Alessandrini, section 3.3)."""

    name = "peen"
    needs_fit = False
    members: int = Field(20, ge=1, le=35)

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        members = same_time_of_day(context.history.readings, context.valid, self.members)
        return from_members(members, context.levels)


def same_time_of_day(readings: TimeSeries, valid: Ints, count: int) -> Floats:
    """For each valid time, the last `count` readings at its time of day, padded with NaN."""
    if not len(readings):
        return np.full((len(valid), 1), np.nan)
    first, last = readings.time[0], readings.time[-1]
    newest = last - (last - valid) % DAY
    members = readings.at(newest[:, None] - DAY * np.arange((last - first) // DAY + 1))
    members[np.isfinite(members).cumsum(axis=1) > count] = np.nan
    return members


def from_members(members: Floats, levels: Floats) -> Prediction:
    """An ensemble's mean and quantiles. NaN is no member.

    The i-th of n members stands at level i / (n + 1): the chance that one more draw falls below it.
    """
    ordered, count = np.sort(members, axis=1), np.isfinite(members).sum(axis=1, keepdims=True)
    top = np.maximum(count - 1, 0)
    place = np.clip(levels * (count + 1) - 1, 0, top)
    left = place.astype(int)
    low, high = (np.take_along_axis(ordered, i, axis=1) for i in (left, np.minimum(left + 1, top)))
    mean = np.nansum(ordered, axis=1) / np.where(count[:, 0], count[:, 0], np.nan)
    return Prediction(mean, low + (place - left) * (high - low))
