"""Simulated readings, and vendors' forecasts of them whose errors are known."""

import numpy as np
from scipy.special import ndtri

from sunvane.core.times import DAY, HOUR
from sunvane.models.history import ReadingBatch, SiteData
from sunvane.verification.report import Forecasts
from support.fleet import SITES, T0, hours

HILL, LEVELS = SITES["wind"], np.arange(1, 20) / 20
_ENDS = hours(T0 - 3 * DAY, T0 + 64 * DAY)
_POWER = np.random.default_rng(99).uniform(2, 8, len(_ENDS))


def power_at(ends):
    return _POWER[np.searchsorted(_ENDS, ends)]


def records(level=1):
    return SiteData(ReadingBatch(_ENDS, level * _POWER, 0 * _ENDS, 0 * _ENDS, _ENDS), [])


def vendor(error, *, growth=0, spread=1, hour=0, every=DAY, days=30, seed=0):
    """Forecasts for 48 h, with normal errors that grow by `growth` for each hour of lead.

    The quantiles are `spread` times as wide as is right. With None there are none.
    """
    issues = np.arange(T0, T0 + days * DAY, every) + round(hour * HOUR)
    issue = np.repeat(issues, 48)
    valid = issue // HOUR * HOUR + HOUR * np.tile(np.arange(1, 49), len(issues))
    deviation = error + growth * (valid - issue) / HOUR
    mean = power_at(valid) + np.random.default_rng(seed).normal(0, deviation)
    levels = LEVELS if spread else np.empty(0)
    quantiles = mean[:, None] + (spread or 0) * deviation[:, None] * ndtri(levels)
    return Forecasts(issue, valid, mean, levels, quantiles, np.zeros(len(valid), bool))
