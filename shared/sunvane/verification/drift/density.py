"""How one quantity usually goes with another, as a smoothed table of counts."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from sunvane.core.arrays import Floats, Ints

BINS = 40


class Axes(NamedTuple):
    tops: tuple[float, float]
    smoothing: tuple[float, float]  # in bins

    def cells(self, given: Floats, outcome: Floats) -> tuple[Ints, Ints]:
        rows, columns = (
            np.clip(values / top * BINS, 0, BINS - 1).astype(np.int64)
            for values, top in zip((given, outcome), self.tops, strict=True)
        )
        return rows, columns

    def density(self, given: Floats, outcome: Floats, hours_each: float) -> Floats:
        """Of the two together, in hours."""
        rows, columns = self.cells(given, outcome)
        counts = np.bincount(rows * BINS + columns, minlength=BINS**2).reshape(BINS, BINS)
        smooth = gaussian_filter(counts * hours_each, self.smoothing)
        # Anything can happen now and then, and nothing is known of what has never been given.
        return np.asarray(smooth + (0.03 * smooth.sum(axis=1, keepdims=True) + 1) / BINS)


def conditional(density: Floats) -> Floats:
    return np.asarray(density / density.sum(axis=1, keepdims=True))
