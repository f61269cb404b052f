"""The bid with the highest expected revenue, given the forecast and the expected costs."""

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.models.forecast_arrays import ForecastArrays

_LEVELS = (np.arange(100) + 0.5) / 100
_TIE_BREAK = 1e-9  # where bids are worth the same, the one nearest to the mean is taken


def best_value(
    forecast: ForecastArrays,
    cost_long: Floats,
    cost_short: Floats,
    impact: float,
    lowest: Floats,
    highest: Floats,
) -> Floats:
    """For each step, the bid `x` from `lowest` to `highest` that loses least against power `y`.

    The expected loss is `cost_long·E(y - x)⁺ + cost_short·E(x - y)⁺ + impact·E(y - x)²`, with
    `impact` per unit of power. Under a single price the two costs cancel, which leaves
    `x = mean + cost_long / (2·impact)`. Either cost may be negative, so the loss need not be convex.
    It is a parabola between any two outcomes, and the best of the parabolas' minima is taken.
    """
    outcomes, mean, count = forecast.at(_LEVELS), forecast.mean[:, None], len(_LEVELS)
    long, both = cost_long[:, None], (cost_long + cost_short)[:, None]
    impact = max(impact, _TIE_BREAK / max(highest.max(), _TIE_BREAK))
    edges = np.pad(outcomes, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    below = np.arange(count + 1) / count  # the probability of less power, between two outcomes
    bids = np.clip(mean + (long - both * below) / (2 * impact), edges[:, :-1], edges[:, 1:])
    bids = np.clip(bids, lowest[:, None], highest[:, None])
    short = np.maximum(bids[:, :, None] - outcomes[:, None, :], 0).mean(axis=2)
    loss = long * (mean - bids) + both * short + impact * (bids - mean) ** 2
    return np.asarray(bids[np.arange(len(bids)), loss.argmin(axis=1)])
