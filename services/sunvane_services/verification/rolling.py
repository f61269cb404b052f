"""Rolling scores from a site's pairs."""

import math
from collections.abc import Iterator

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to, iso
from sunvane.messages import Cumulated, ScoreRow
from sunvane.models import REFERENCES
from sunvane.scores import improvement
from sunvane_services.verification.book import Book

WINDOWS = {"24h": DAY, "7d": 7 * DAY, "30d": 30 * DAY}
WATCHED_LEAD = 6  # hours; Madsen et al. (2005) find that it shows changes in the weather model
LEADS = HORIZON // HOUR

# The sums of one model at one lead: these nine, then for each reference the model's absolute,
# squared and CRPS sums on the points that they share, and the reference's own.
_COUNT, _MEASURED, _ERROR, _PINBALL, _ABSOLUTE, _SQUARED, _CRPS, _INSIDE, _INTERVALS = range(9)
_SUMS = 9 + 6 * len(REFERENCES)


def sums_by_lead(pairs: Floats, models: list[str]) -> Floats:
    """Model × lead hour × sum."""
    valid, model, lead, measured, error, absolute, crps, pinball, inside = pairs.T
    own = np.column_stack([absolute, error**2, crps])
    columns = [np.ones(len(pairs)), measured, error, pinball, *own.T]
    columns += [np.nan_to_num(inside), np.isfinite(inside)]
    _, point = np.unique(
        valid.astype(np.int64) * (HORIZON + 1) + lead.astype(np.int64), return_inverse=True
    )
    for name in REFERENCES:
        theirs = np.full((len(pairs), 3), np.nan)
        if name in models:
            is_reference = model == models.index(name)
            theirs[point[is_reference]] = own[is_reference]
        shared = np.isfinite(theirs[point, :1])
        columns += [*np.where(shared, own, 0).T, *np.where(shared, theirs[point], 0).T]
    cell = (model * LEADS + np.ceil(lead / HOUR) - 1).astype(np.int64)
    sums = [np.bincount(cell, column, len(models) * LEADS) for column in columns]
    return np.stack(sums, axis=-1).reshape(len(models), LEADS, _SUMS).astype(np.float64)


def squared_by_lead(pairs: Floats, models: list[str]) -> Floats:
    return sums_by_lead(pairs, models)[:, :, _SQUARED]


class Rolling:
    """Sums whole days once, and keeps those sums in `days` until a pair of that day changes."""

    def __init__(self, book: Book, edges: tuple[int, ...], days: dict[int, Floats]) -> None:
        self._book, self._days = book, days
        spans = [(0, LEADS), *zip((0, *edges), edges, strict=False)]
        self._bands = ["all", *(f"{low}-{high}h" for low, high in spans[1:])]
        self._spans = [*spans, (WATCHED_LEAD - 1, WATCHED_LEAD)]

    def _banded(self, by_lead: Floats) -> Floats:
        return np.stack([by_lead[:, low:high].sum(axis=1) for low, high in self._spans], axis=1)

    def _between(self, after: int, until: int) -> Floats:
        return self._banded(sums_by_lead(self._book.pairs(after, until), self._book.models))

    def _day(self, end: int) -> Floats:
        if end not in self._days or len(self._days[end]) != len(self._book.models):
            self._days[end] = self._between(end - DAY, end)
        return self._days[end]

    def rows(self, now: int) -> Iterator[ScoreRow]:
        windows = {}
        for window, length in WINDOWS.items():
            midnight = ceil_to(now - length, DAY)
            whole = [self._day(end) for end in range(midnight + DAY, ceil_to(now, DAY) + 1, DAY)]
            windows[window] = sum(whole, self._between(now - length, midnight)).tolist()
        for name in sorted(self._book.models):
            for window, sums in windows.items():
                for band, cell in zip(
                    self._bands, sums[self._book.models.index(name)], strict=False
                ):
                    if cell[_COUNT]:
                        yield _row(name, window, band, cell)

    def cumulated(
        self, closed: Floats, after: int, now: int, capacity: float
    ) -> dict[str, Cumulated]:
        """`closed` holds the squared errors by model and lead hour up to `after`."""
        ends = range(after + DAY, ceil_to(now, DAY) + 1, DAY)
        days = [self._banded(closed), *(self._day(end)[:, :, _SQUARED] for end in ends)]
        running = np.cumsum(days, axis=0) / capacity**2
        return {
            name: Cumulated(
                by_lead=dict(zip(self._bands, map(_short, running[-1, number]), strict=False)),
                six_hour={
                    iso(min(end, now)): _short(total)
                    for end, total in list(zip(ends, running[1:, number, -1], strict=True))[-35:]
                },
            )
            for name, number in sorted(
                (name, number) for number, name in enumerate(self._book.models)
            )
        }


def _short(value: float) -> float:
    return float(f"{value:.7g}")


def _row(model: str, window: str, band: str, sums: list[float]) -> ScoreRow:
    count, gains = sums[_COUNT], {}
    for number, reference in enumerate(REFERENCES):
        mae, mse, crps, their_mae, their_mse, their_crps = sums[9 + 6 * number : 15 + 6 * number]
        if reference != model and min(their_mae, their_mse, their_crps) > 0:
            gains[reference] = {
                "mae": round(improvement(score=mae, reference=their_mae), 5),
                "rmse": round(improvement(score=math.sqrt(mse), reference=math.sqrt(their_mse)), 5),
                "crps": round(improvement(score=crps, reference=their_crps), 5),
            }
    return ScoreRow(
        model=model,
        window=window,
        lead=band,
        n=round(count),
        mean_power=_short(sums[_MEASURED] / count),
        bias=_short(sums[_ERROR] / count),
        mae=_short(sums[_ABSOLUTE] / count),
        rmse=_short(math.sqrt(sums[_SQUARED] / count)),
        crps=_short(sums[_CRPS] / count),
        pinball=_short(sums[_PINBALL] / count),
        coverage=_short(sums[_INSIDE] / sums[_INTERVALS]) if sums[_INTERVALS] else None,
        improvement=gains,
    )
