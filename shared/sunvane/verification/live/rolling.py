"""Scores over rolling windows, from a site's stored pairs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to, iso
from sunvane.messages import Cumulated, ScoreRow
from sunvane.models import REFERENCES
from sunvane.verification.aggregation import (
    SUMS,
    WATCHED_LEAD_HOURS,
    MeanLosses,
    skill,
    sum_columns,
    sum_losses,
)
from sunvane.verification.live.cumulated import LEAD_HOURS, squared_errors
from sunvane.verification.live.store import Pairs, PairStore

WINDOWS = {"24h": DAY, "7d": 7 * DAY, "30d": 30 * DAY}
_CUMULATED_DAYS = 35  # of running totals in each message


def sums_by_lead(pairs: Pairs, models: list[str]) -> Floats:
    """As model × lead hour × sum.

    `SUMS` come first. Six sums follow for each of `REFERENCES`: the model's `for_skill` losses
    on the points that the two share, and then the reference's.
    """
    losses, shared_losses = np.array(pairs.losses.for_skill), []
    _, point = np.unique(pairs.valid * (HORIZON + 1) + pairs.lead, return_inverse=True)
    for name in REFERENCES:
        reference = np.full_like(losses, np.nan)
        if name in models:
            is_reference = pairs.model == models.index(name)
            reference[:, point[is_reference]] = losses[:, is_reference]
        shared = np.isfinite(reference[0, point])
        shared_losses += [*np.where(shared, losses, 0), *np.where(shared, reference[:, point], 0)]
    cell, cells = pairs.model * LEAD_HOURS + (pairs.lead - 1) // HOUR, len(models) * LEAD_HOURS
    sums = np.hstack(
        [sum_losses(pairs.losses, cell, cells), sum_columns(shared_losses, cell, cells)]
    )
    return sums.reshape(len(models), LEAD_HOURS, sums.shape[1])


class DaySums(NamedTuple):
    losses: Floats  # `sums_by_lead`, by band
    squared: Floats  # `squared_errors`, by band


class RollingScores:
    """Sums each whole day once. `day_sums` caches them by the day's end; the caller drops stale ones."""

    def __init__(
        self, store: PairStore, edges: tuple[int, ...], day_sums: dict[int, DaySums]
    ) -> None:
        self._store, self._day_sums = store, day_sums
        bands = list(zip((0, *edges), edges, strict=False))
        self._bands = ["all", *(f"{low}-{high}h" for low, high in bands)]
        # The last span is not a published band, and serves only the cumulated errors.
        self._spans = [(0, LEAD_HOURS), *bands, (WATCHED_LEAD_HOURS - 1, WATCHED_LEAD_HOURS)]

    def _by_band(self, by_lead: Floats) -> Floats:
        return np.stack([by_lead[:, low:high].sum(axis=1) for low, high in self._spans], axis=1)

    def _between(self, after: int, until: int) -> Floats:
        return self._by_band(sums_by_lead(self._store.pairs(after, until), self._store.models))

    def _day(self, end: int) -> DaySums:
        models = self._store.models
        if end not in self._day_sums or len(self._day_sums[end].losses) != len(models):
            pairs = self._store.pairs(end - DAY, end)
            by_lead = sums_by_lead(pairs, models), squared_errors(pairs, models)
            self._day_sums[end] = DaySums(*map(self._by_band, by_lead))
        return self._day_sums[end]

    def rows(self, now: int) -> Iterator[ScoreRow]:
        windows = {}
        for window, length in WINDOWS.items():
            midnight = ceil_to(now - length, DAY)
            days = [
                self._day(end).losses for end in range(midnight + DAY, ceil_to(now, DAY) + 1, DAY)
            ]
            windows[window] = sum(days, self._between(now - length, midnight)).tolist()
        for model in sorted(self._store.models):
            for window, by_model in windows.items():
                by_band = by_model[self._store.models.index(model)]
                for band, sums in zip(self._bands, by_band, strict=False):
                    if (means := MeanLosses.of(sums)).n:
                        yield _score_row(model, window, band, means, sums[len(SUMS) :])

    def cumulated(
        self, closed: Floats, after: int, now: int, capacity: float
    ) -> dict[str, Cumulated]:
        """`closed` has the `squared_errors` up to `after`. Models with none since are left out."""
        ends = range(after + DAY, ceil_to(now, DAY) + 1, DAY)
        days = [self._day(end) for end in ends]
        running, by_model = np.cumsum([self._by_band(closed), *(d.squared for d in days)], 0), {}
        for model in sorted(self._store.models):
            number = self._store.models.index(model)
            if not any(day.losses[number].any() for day in days):
                continue
            totals = running[:, 1 + number] / capacity**2
            watched = list(zip(ends, totals[1:, -1], strict=True))[-_CUMULATED_DAYS:]
            by_model[model] = Cumulated(
                by_lead=dict(zip(self._bands, map(_rounded, totals[-1]), strict=False)),
                six_hour={iso(min(end, now)): _rounded(total) for end, total in watched},
                n=round(running[-1, 0, 0]),
            )
        return by_model


def _rounded(value: float) -> float:
    """To the precision of the stored losses."""
    return float(f"{value:.7g}")


def _score_row(
    model: str, window: str, band: str, means: MeanLosses, shared_sums: list[float]
) -> ScoreRow:
    improvement = {}
    for number, reference in enumerate(REFERENCES):
        sums = shared_sums[6 * number : 6 * number + 6]
        if reference != model and min(sums[3:]) > 0:
            gains = skill(sums[:3], sums[3:])
            improvement[reference] = {score: round(gain, 5) for score, gain in gains.items()}
    return ScoreRow(
        model=model,
        window=window,
        lead=band,
        n=means.n,
        mean_power=_rounded(means.mean_power),
        bias=_rounded(means.bias),
        mae=_rounded(means.mae),
        rmse=_rounded(means.rmse),
        crps=_rounded(means.crps),
        pinball=_rounded(means.pinball),
        coverage=None if math.isnan(means.coverage) else _rounded(means.coverage),
        improvement=improvement,
    )
