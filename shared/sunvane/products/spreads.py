"""What a MWh of imbalance is expected to cost in each step, from the costs known so far.

The expected cost is the sum of three parts: a lasting level, a pattern over the day, and how far
the last few days were off that level. `benchmarks/bidding.py` chose the settings, on prices in
Great Britain from 2022-02-01 to 2024-02-18.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY, HOUR, zone_of

WINDOW = 364 * DAY
LEAST_DAYS = 7  # with fewer prices than these days have, nothing is learned
_SIZE_DAYS = 29  # the typical size of costs is taken over this many days


class SpreadSettings(NamedTuple):
    half_life: float = 90  # days, of a price's weight
    rescale: bool = True  # bring past costs to the typical size of recent ones
    clip: float = 2  # how many standard deviations a cost may lie from its time of day's mean
    smoothing: float = 0.6  # hours; a step borrows from the same minutes of nearby hours
    level_doubt: float = 64  # the level counts half when its square is this many times its variance
    pattern_doubt: float = 0.5  # the same for the pattern
    recent_half_life: float = 2  # days
    recent_weight: float = 0.3


def _days_and_slots(ends: Ints, step: int, zone: str) -> tuple[Ints, Ints]:
    """Each step's local day, and its place in that day by the clock."""
    starts = pd.to_datetime(ends - step, unit="s", utc=True).tz_convert(zone_of(zone))
    local = starts.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)
    return local // DAY, local % DAY // step


def _trusted(signal: float, noise: float) -> float:
    return signal / (signal + noise) if signal else 0


def expected_costs(
    past_ends: Ints,
    costs: Floats,
    ends: Ints,
    step: int,
    zone: str,
    settings: SpreadSettings,
) -> Floats | None:
    """For the steps that end at `ends`; None if too few of the past `costs` are known.

    The level and the pattern are drawn towards 0 as far as they could be chance. Costs that are
    the same every day are therefore expected as they are.
    """
    known, slots_in_day = np.isfinite(costs), DAY // step
    if known.sum() < LEAST_DAYS * slots_in_day:
        return None
    days, slots = _days_and_slots(past_ends[known], step, zone)
    dates, rows = np.unique(days, return_inverse=True)
    table, given = np.zeros((2, len(dates), slots_in_day))  # day × time of day
    table[rows, slots], given[rows, slots] = costs[known], 1
    age, counts = dates[-1] - dates, given.sum(axis=1)
    if settings.rescale:
        sizes, cases = (
            uniform_filter1d(sums, _SIZE_DAYS, mode="constant")
            for sums in (np.abs(table).sum(axis=1), counts)
        )
        size = sizes / cases
        table *= np.divide(size[-1], size, out=np.ones(len(size)), where=size > 1e-9)[:, None]
    weights = given * 0.5 ** (age / settings.half_life)[:, None]
    totals = weights.sum(axis=0)

    def by_slot(values: Floats) -> Floats:
        return np.asarray((weights * values).sum(axis=0) / np.maximum(totals, 1e-300))

    centre = by_slot(table)
    reach = settings.clip * np.sqrt(np.average((table - centre) ** 2, weights=weights))
    table = np.clip(table, centre - reach, centre + reach)
    level = np.average(table, weights=weights)
    pattern = np.where(totals > 0, by_slot(table) - level, 0)

    # Days are the independent cases, since costs stay high or low for hours.
    residuals = given * (table - level - pattern)
    by_day = residuals.sum(axis=1) / counts
    day_weights = weights.sum(axis=1) / weights.sum()
    level_noise = np.sum((day_weights * by_day) ** 2)
    shares = weights / np.maximum(totals, 1e-300)
    pattern_noise = np.mean(np.sum((shares * (residuals - by_day[:, None])) ** 2, axis=0))
    pattern = _smoothed(pattern, step, settings.smoothing, pattern_noise)
    recent = np.average(by_day, weights=counts * 0.5 ** (age / settings.recent_half_life))
    expected = (
        level * _trusted(level**2, settings.level_doubt * level_noise)
        + pattern * _trusted(float(np.mean(pattern**2)), settings.pattern_doubt * pattern_noise)
        + recent * settings.recent_weight
    )
    return np.asarray(expected[_days_and_slots(ends, step, zone)[1]])


def _smoothed(pattern: Floats, step: int, hours: float, noise: float) -> Floats:
    """Only like minutes are mixed: against an hourly auction, an hour's halves differ for good.

    A pattern that is far clearer than its noise is left as it is.
    """
    times = np.arange(0, DAY, step)
    apart = (times[:, None] - times + DAY // 2) % DAY - DAY // 2
    kernel = np.exp(-0.5 * (apart / HOUR / max(hours, 1e-3)) ** 2) * (apart % HOUR == 0)
    smooth = kernel @ pattern / kernel.sum(axis=1)
    rough = np.mean((pattern - smooth) ** 2)
    return np.asarray(smooth + (pattern - smooth) * max(1 - noise / rough, 0) if rough else smooth)
