"""The joint density of two quantities, as a smoothed two-dimensional histogram."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from sunvane.core.arrays import Floats, Ints

BINS = 40
# Each row of the histogram gets a uniform floor, so that no outcome is impossible, and a row
# with no data favours none.
_FLOOR_SHARE, _FLOOR_HOURS = 0.03, 1


class Axis(NamedTuple):
    top: float  # higher values fall into the last bin
    smoothing: float  # the Gaussian kernel's standard deviation, in bins

    def bins(self, values: Floats) -> Ints:
        return np.clip(values / self.top * BINS, 0, BINS - 1).astype(np.int64)

    def centres(self) -> Floats:
        return (np.arange(BINS) + 0.5) * self.top / BINS


def joint_density(axes: tuple[Axis, Axis], x: Floats, y: Floats, step_hours: float) -> Floats:
    """In hours, with a row for each bin of x."""
    counts = np.bincount(axes[0].bins(x) * BINS + axes[1].bins(y), minlength=BINS**2)
    hours = counts.reshape(BINS, BINS) * step_hours
    smooth = gaussian_filter(hours, [axis.smoothing for axis in axes])
    floor = _FLOOR_SHARE * smooth.sum(axis=1, keepdims=True) + _FLOOR_HOURS
    return np.asarray(smooth + floor / BINS)


def conditional(density: Floats) -> Floats:
    """The distribution of y given x."""
    return np.asarray(density / density.sum(axis=1, keepdims=True))
