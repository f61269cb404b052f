"""The rows and the cumulated errors of a `Scores` message, from a site's sums."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.core.times import DAY, ceil_to, iso
from sunvane.verification.aggregation import SUMS, MeanLosses
from sunvane.verification.live.window_sums import WINDOWS, WindowSums

_CUMULATED_DAYS = 35  # of running totals in each message
_DIGITS = 7  # the precision of the stored losses


def _bands(edges: tuple[int, ...]) -> list[str]:
    return ["all", *(f"{low}-{high}h" for low, high in zip((0, *edges), edges, strict=False))]


def score_rows(sums: WindowSums, closed: int, now: int) -> Iterator[dict[str, Any]]:
    """The fields of each `ScoreRow`."""
    models, references = sorted(sums.models), sums.references
    table = sums.windows(closed, now)[[sums.models.index(model) for model in models]]
    table = table.reshape(-1, table.shape[-1])
    means, counts = MeanLosses.table(table)
    means[:, 1] = np.sqrt(means[:, 1])
    shared = table[:, len(SUMS) :].reshape(len(table), len(references), 2, 3)
    shared[..., 1] = np.sqrt(shared[..., 1])
    comparable = shared[:, :, 1].min(axis=2) > 0
    own, reference = shared[:, :, 0], np.where(comparable[..., None], shared[:, :, 1], 1)
    gains = ((reference - own) / reference).round(5)
    labels = product(models, WINDOWS, _bands(sums.edges))
    columns = [column.tolist() for column in (counts, _rounded(means), comparable, gains)]
    for label, (n, scores, compared, by_reference) in zip(
        labels, zip(*columns, strict=True), strict=True
    ):
        if not n:
            continue
        model, window, band = label
        mae, rmse, crps, bias, pinball, coverage, mean_power = scores
        improvement = {
            name: {"mae": gain[0], "rmse": gain[1], "crps": gain[2]}
            for name, has, gain in zip(references, compared, by_reference, strict=True)
            if has and name != model
        }
        yield {
            "model": model,
            "window": window,
            "lead": band,
            "n": n,
            "mean_power": mean_power,
            "bias": bias,
            "mae": mae,
            "rmse": rmse,
            "crps": crps,
            "pinball": pinball,
            "coverage": coverage if coverage == coverage else None,
            "improvement": improvement,
        }


def cumulated(
    sums: WindowSums, closed_sums: Floats, closed: int, now: int, capacity: float
) -> dict[str, dict[str, Any]]:
    """The fields of each model's `Cumulated`. Models with no pair since `closed` are left out."""
    days, scored = sums.squared(closed, now)
    running = np.concatenate([sums.by_band(closed_sums)[None], days]).cumsum(axis=0)[1:]
    ends = range(closed + DAY, ceil_to(now, DAY) + 1, DAY)[-_CUMULATED_DAYS:]
    times = [iso(min(end, now)) for end in ends]
    totals = running[-_CUMULATED_DAYS:, 1:] / capacity**2
    by_lead, watched = _rounded(totals[-1, :, :-1]).tolist(), _rounded(totals[..., -1].T).tolist()
    return {
        model: {
            "by_lead": dict(zip(_bands(sums.edges), by_lead[number], strict=True)),
            "six_hour": dict(zip(times, watched[number], strict=True)),
            "n": round(running[-1, 0, 0]),
        }
        for model, number in sorted((model, n) for n, model in enumerate(sums.models))
        if scored[number]
    }


def _rounded(values: Floats) -> Floats:
    """To `_DIGITS` significant digits."""
    decimals = _DIGITS - 1 - np.floor(np.log10(np.fmax(np.abs(values), 1e-99)))
    # Only whole powers of ten are exact.
    up, down = 10 ** np.maximum(decimals, 0), 10 ** np.maximum(-decimals, 0)
    return np.asarray(np.rint(values * up / down) * down / up)
