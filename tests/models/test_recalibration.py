"""How long a correction by recent errors lasts."""

import numpy as np
import pytest

from sunvane.core.times import DAY, HOUR, forecast_steps
from sunvane.models.base import ForecastContext, Prediction
from sunvane.models.history import History, TimeSeries
from sunvane.models.recalibration import LEVELS, TrackRecord, recalibrated
from support.fleet import SITES, T0, hours


def correction(days_late):
    """Of a median of 5, three days ahead, after three weeks in which the plant made 4."""
    past, now, quantiles = hours(T0 - 21 * DAY, T0), T0 + days_late * DAY, [3.0, 5.0, 7.0]
    record = TrackRecord().extended(T0 - 22 * DAY, past, np.tile(quantiles, (len(past), 1)))
    known, valid = History(TimeSeries(past, np.full(len(past), 4.0))), forecast_steps(now, HOUR)
    raw = Prediction(np.full(len(valid), 5.0), np.tile(quantiles, (len(valid), 1)))
    context = ForecastContext(SITES["wind"], ("gfs",), now, known, valid, LEVELS)
    return recalibrated(raw, LEVELS, context, record, 10).quantiles[-1, 1] - 5


def test_a_correction_holds_for_a_day_without_readings_and_then_halves_each_week():
    fresh = correction(0)
    assert fresh < -0.05
    later = [correction(days) / fresh for days in (1, 8, 15)]
    assert later == pytest.approx([1, 0.5, 0.25], abs=1e-3)
