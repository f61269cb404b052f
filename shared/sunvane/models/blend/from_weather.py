"""The part of a forecast that no reading changes. It is most of the work, and lasts until the next run."""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.times import HOUR
from sunvane.models.base import ForecastContext, Learned, part
from sunvane.models.blend import first, second
from sunvane.models.blend.frame import Frame, as_matrix
from sunvane.models.history import WeatherRun

_EARLIER_RUNS = 4  # the data that this was chosen on is not recorded
# Rounding in a matrix product depends on the other rows. So rows are taken in whole blocks of lead,
# and get the same values whichever forecast asks first.
_BLOCK = 12 * HOUR


class FromWeather(NamedTuple):
    # For the run's rows from `first_row` on.
    first_row: int
    x: Array  # `second.inputs`
    by_forest: Array
    scale: Floats
    missing: Mask
    # For the times before the last reading, each from the newest run that has it.
    past_valid: Ints
    past_outputs: Array
    past_scale: Floats

    def past(self, times: Ints) -> second.Past:
        rows = np.minimum(np.searchsorted(self.past_valid, times), len(self.past_valid) - 1)
        has_run = self.past_valid[rows] == times
        return second.Past(has_run, self.past_outputs[rows], self.past_scale[rows])


def from_weather(
    learned: Learned, context: ForecastContext, runs: list[WeatherRun], valid: Ints, age: Ints
) -> FromWeather:
    """For these steps of the last of one source's `runs`, whose last readings have this `age`."""
    runs, run, site = runs[-_EARLIER_RUNS - 1 :], runs[-1], context.site

    def blocks(start: int, end: int) -> tuple[int, int]:
        start, end = (int(time - (time - run.issue_time) % _BLOCK) for time in (start, end))
        return start, end + _BLOCK

    last_reading = valid - age
    ahead, past = (
        blocks(valid.min() - 1, valid.max()),
        blocks(last_reading.min(), last_reading.max()),
    )
    nearby = (other for history in context.history.neighbours.values() for other in history.runs)
    return context.memo.get(
        ("blend", run.source, run.issue_time, ahead, past),
        (learned, site, *runs, *nearby),
        lambda: _computed(learned, Frame(site, runs, context.history, learned), run, ahead, past),
    )


def _computed(
    learned: Learned, frame: Frame, run: WeatherRun, ahead: tuple[int, int], past: tuple[int, int]
) -> FromWeather:
    start, stop = np.searchsorted(run.valid, ahead, "right").tolist()
    rows = np.arange(start, stop) + len(frame.valid) - len(run.valid)
    reach = past[0] - int(second.lags(frame.site.step).max())
    # With the first step, so that there is always one.
    times = np.union1d(
        frame.valid[(frame.valid >= reach) & (frame.valid < past[1])], run.valid[start]
    )
    past_rows = frame.shifted(np.full(len(times), rows[0]), times - run.valid[start])
    nearby = second.nearby_rows(frame, rows)
    needed = np.flatnonzero(np.bincount(np.append(nearby, past_rows)))
    common, extra = frame.inputs(needed)
    outputs = np.zeros((len(frame.valid), 1 + learned["first/sizes"][-1]), np.float32)
    outputs[needed] = first.predict(part("first", learned), as_matrix(common | extra))
    x = second.inputs(frame, nearby, outputs, common, np.searchsorted(needed, rows))
    return FromWeather(
        start,
        x,
        second.predict_forest(part("second/forest", learned), x),
        frame.scale[rows],
        frame.missing[rows],
        times,
        outputs[past_rows],
        frame.scale[past_rows],
    )
