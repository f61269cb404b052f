"""Lines up forecasts that are issued at different times, as a user would have had them in hand.

A point is a moment and a step that ends after it. Each model is scored on its newest forecast as
of that moment, so none is given anything that it issued later.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Ints

_LEAD_BITS = 24  # of a point's key; enough for 194 days
_SIMILAR_PACE = 0.6  # a schedule with this share of the longest interval is as slow as it
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fall evenly on 0 to 1, with no period


class Schedule(NamedTuple):
    """The issue time and the valid time of each row of one model's forecasts."""

    issue: Ints
    valid: Ints

    @property
    def interval(self) -> float:
        """The usual time between issues. The longest tenth are taken for outages."""
        if not len(gaps := np.diff(np.unique(self.issue))):
            return float((self.valid - self.issue).max())
        return float(gaps[gaps <= np.quantile(gaps, 0.9, method="higher")].mean())


class SharedPoints(NamedTuple):
    """In order of moment and valid time. `rows` has, for each model, its row at each point."""

    moment: Ints
    valid: Ints
    rows: list[Ints]


def _replaced_at(schedule: Schedule) -> Ints:
    """For each row, the next issue that reaches as far as its step, or else the step's end."""
    issues, number = np.unique(schedule.issue, return_inverse=True)
    reach = np.zeros(len(issues), np.int64)
    np.maximum.at(reach, number, schedule.valid)
    until, rows = schedule.valid.copy(), np.arange(len(number))
    while len(rows):
        number = number + 1
        in_time = number < np.searchsorted(issues, schedule.valid[rows])
        rows, number = rows[in_time], number[in_time]
        reaches = reach[number] >= schedule.valid[rows]
        until[rows[reaches]] = issues[number[reaches]]
        rows, number = rows[~reaches], number[~reaches]
    return until


def _in_hand(schedule: Schedule, moments: Ints) -> tuple[Ints, Ints]:
    """The sorted keys of the points that a model has a forecast for, and its row at each."""
    # The end of a file is not a missed delivery, so its last forecast lapses when the next is due.
    lapse = schedule.issue.max() + round(schedule.interval)
    first = np.searchsorted(moments, schedule.issue)
    count = (np.searchsorted(moments, _replaced_at(schedule).clip(max=lapse)) - first).clip(0)
    rows = np.repeat(np.arange(len(count)), count)
    moment = moments[first[rows] + np.arange(len(rows)) - (np.cumsum(count) - count)[rows]]
    keys = (moment << _LEAD_BITS) + schedule.valid[rows] - moment
    keys, once = np.unique(keys, return_index=True)
    return keys, rows[once]


def _balanced(moments: Ints, common: Ints) -> Ints:
    """Keep each moment in proportion to the time until the next, and all that are `common`.

    Otherwise a vendor that issues ten minutes after another would be a day stale at half of them.
    """
    if len(moments) < 2:
        return moments
    stands = np.diff(moments)
    share = np.append(stands / np.quantile(stands, 0.75, method="higher"), 1)
    drawn = (np.arange(1, len(moments) + 1) * _GOLDEN_RATIO) % 1 < share
    return moments[drawn | np.isin(moments, common)]


def shared_points(schedules: Sequence[Schedule]) -> SharedPoints:
    """The points at which every model has a forecast in hand.

    The moments are the issue times of the models that issue least often.
    """
    intervals = [schedule.interval for schedule in schedules]
    slowest = [
        np.unique(schedule.issue)
        for schedule, interval in zip(schedules, intervals, strict=True)
        if interval >= _SIMILAR_PACE * max(intervals)
    ]
    moments = np.unique(np.concatenate(slowest))
    in_hand = [_in_hand(schedule, moments) for schedule in schedules]
    keys = reduce(lambda a, b: np.intersect1d(a, b, True), (keys for keys, _ in in_hand))
    rows = [rows[np.searchsorted(own, keys)] for own, rows in in_hand]
    moment, valid = keys >> _LEAD_BITS, schedules[0].valid[rows[0]]
    issued = [schedule.issue[own] for schedule, own in zip(schedules, rows, strict=True)]
    keep = np.max(issued, axis=0) == moment  # otherwise nobody has said anything new of the step
    keep &= np.isin(moment, _balanced(np.unique(moment[keep]), reduce(np.intersect1d, slowest)))
    return SharedPoints(moment[keep], valid[keep], [own[keep] for own in rows])
