"""Squared errors that can be summed over time and still compared from model to model.

A sum grows with the number of forecasts, so every model's is taken over the same points.
"""

import numpy as np

from sunvane.config import LABELS, OFFICIAL
from sunvane.core.arrays import Floats
from sunvane.core.times import HORIZON, HOUR
from sunvane.verification.live.store import Pairs

LEAD_HOURS = HORIZON // HOUR


def squared_errors(pairs: Pairs, models: list[str]) -> Floats:
    """One day's sums by lead hour. The first row counts the points, and each model has a row.

    The points are the official forecast's, at the issue times that it shares with a model or
    vendor, or else all of them. Each model gives its newest forecast as of that time. Where it
    has none, the official forecast's error stands in, so that it neither gains nor loses.
    """
    keys, squared = pairs.valid * (HORIZON + 1) + pairs.lead, pairs.losses.error**2
    official = np.array([model == OFFICIAL for model in models], bool)[pairs.model]
    unlabelled = np.array([model not in LABELS for model in models], bool)[pairs.model]
    points, others = np.flatnonzero(official), np.append(keys[unlabelled], -1)
    if (shared := others[others[:-1].searchsorted(keys[points])] == keys[points]).any():
        points = points[shared]
    rows = [np.ones(len(points))]
    for number in range(len(models)):
        own = np.flatnonzero(pairs.model == number)  # by valid time, and then from the newest
        newest = np.append(own, -1)[np.searchsorted(keys[own], keys[points])]
        has_one = (newest >= 0) & (pairs.valid[newest] == pairs.valid[points])
        rows.append(squared[np.where(has_one, newest, points)])
    hour = (pairs.lead[points] - 1) // HOUR
    return np.array([np.bincount(hour, row, LEAD_HOURS) for row in rows], float)


def with_new_models(stored: Floats, models: list[str]) -> Floats:
    """Earlier `squared_errors`, in which the official forecast stands in for models added since."""
    known = models[: max(len(stored) - 1, 0)]
    stand_in = stored[1 + known.index(OFFICIAL)] if OFFICIAL in known else np.zeros(LEAD_HOURS)
    return np.vstack([stored, np.tile(stand_in, (1 + len(models) - len(stored), 1))])
