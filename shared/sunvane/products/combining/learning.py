"""From the inputs' records to weights for each band of leads, with and without each vendor."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from pydantic import BaseModel

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import DAY, HOUR
from sunvane.engine.schedule import POOL_INTERVAL
from sunvane.models.history import TimeSeries
from sunvane.products.combining.record import LEADS, InputRecord
from sunvane.products.combining.weights import Cases, fit_pooling, total_loss

_EDGES = (0, 1, 3, 6, 12, 24, 48, 72)  # hours
BANDS = [f"{first}-{last}h" for first, last in pairwise(_EDGES)]
_CASES_IN_BAND = 6  # of one forecast; neighbouring hours add little
_WINDOW, _HALF_LIFE = 28 * DAY, 7 * DAY
# Prior weights, against 1 for an input with a long record. They are judged, and not tuned.
_DEGRADED_PRIOR, _NEW_PRIOR = 0.02, 0.2
_FORECASTS_TO_SETTLE = 8  # after this many, an input's prior is halfway to 1

Column = tuple[str, bool]  # an input, and whether this is its weight while it is degraded


class BandFit(BaseModel):
    weights: list[float]  # by column
    stretch: float
    # For a fit without a vendor: the summed loss of the whole pool and of this one, on the same cases.
    losses: tuple[float, float] = (0, 0)


class Learned(BaseModel):
    """The state row `pool/weights`."""

    time: int = 0
    columns: list[Column] = []
    whole: list[BandFit] = []  # by band
    without: dict[str, list[BandFit]] = {}  # by vendor


def band_of(leads: Ints) -> Ints:
    return np.minimum(np.searchsorted(_EDGES[1:], leads / HOUR), len(BANDS) - 1)


def _cases_by_band(
    records: Mapping[str, InputRecord], columns: list[Column], readings: TimeSeries, now: int
) -> list[Cases]:
    times = np.arange(now - _WINDOW, now, POOL_INTERVAL)
    steps = np.stack([records[name].at(times) for name, _ in columns], axis=-1)
    trust = steps["trust"] * (steps["degraded"] == [degraded for _, degraded in columns])
    valid = times[:, None] + LEADS
    measured = np.where(valid <= now, readings.at(valid), np.nan)
    # At night every input is right, which says nothing about any of them.
    active = (steps["centre"] * trust).any(axis=-1) | (measured > 0)
    usable = np.isfinite(measured) & trust.any(axis=-1) & active
    by_band = []
    for first, last in pairwise(_EDGES):
        leads = np.arange(last - 1, first - 1, -max((last - first) // _CASES_IN_BAND, 1))
        rows, places = np.nonzero(usable[:, leads])
        chosen = rows, leads[places]
        evidence = 0.5 ** ((now - valid[chosen]) / _HALF_LIFE) / len(leads)
        quantiles = steps["quantiles"][chosen].astype(float)
        by_band.append(Cases(quantiles, trust[chosen].astype(float), measured[chosen], evidence))
    return by_band


def _prior(cases: Cases, columns: list[Column]) -> Floats:
    """An input that is new, or that has lost its weather, has to earn its weight."""
    scored = cases.evidence @ (cases.trust > 0)
    settled = _NEW_PRIOR + (1 - _NEW_PRIOR) * scored / (scored + _FORECASTS_TO_SETTLE)
    return np.asarray(settled * [_DEGRADED_PRIOR if degraded else 1 for _, degraded in columns])


def learn(
    records: Mapping[str, InputRecord],
    columns: list[Column],
    vendors: list[str],
    readings: TimeSeries,
    now: int,
) -> Learned:
    """`now` is the time of a snapshot, and `readings` are shares of capacity."""
    learned = Learned(time=now, columns=columns, without={vendor: [] for vendor in vendors})
    for cases in _cases_by_band(records, columns, readings, now):
        prior = _prior(cases, columns)
        whole = fit_pooling(cases, prior)
        learned.whole.append(BandFit(weights=whole.weights.tolist(), stretch=whole.stretch))
        for vendor in vendors:
            column = columns.index((vendor, False))
            rest = cases.without(column)
            shared = cases.take(np.delete(cases.trust, column, axis=1).sum(axis=1) > 0)
            pooling = fit_pooling(rest, prior) if cases.trust[:, column].any() else whole
            losses = total_loss(shared, whole), total_loss(rest, pooling)
            fit = BandFit(weights=pooling.weights.tolist(), stretch=pooling.stretch, losses=losses)
            learned.without[vendor].append(fit)
    return learned
