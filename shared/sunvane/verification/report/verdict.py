"""The report's sentences: the verdict on the best model, and warnings about any model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sunvane.core.times import DAY, HOUR
from sunvane.verification.comparison import (
    SIGNIFICANCE_LEVEL,
    DailySums,
    bootstrap_interval,
    overall,
)
from sunvane.verification.pairs import Forecasts, ScoredModel, SiteResults

_CALIBRATED_COVERAGE = (0.77, 0.83)  # of the 80% interval
_MAX_FALLBACK_SHARE = 0.25


def _significance(p_value: float) -> str:
    if np.isnan(p_value):
        return "There are too few days to tell whether that is chance"
    judgement = "is significant" if p_value < SIGNIFICANCE_LEVEL else "could be chance"
    return f"That {judgement} ({'p < 0.001' if p_value < 0.001 else f'p = {p_value:.2g}'})"


def _calibration(days: pd.DataFrame) -> str:
    if np.isnan(coverage := overall(days).coverage):
        return "It gives no 80% interval, so its calibration cannot be judged"
    low, high = bootstrap_interval(days, "inside")
    if _CALIBRATED_COVERAGE[0] <= coverage <= _CALIBRATED_COVERAGE[1]:
        judgement = "It is calibrated"
    elif low <= 0.8 <= high:
        judgement = "It may be calibrated"
    else:
        judgement = f"It is not calibrated, but too {'narrow' if coverage < 0.8 else 'wide'}"
    return f"{judgement}: its 80% interval held {coverage:.1%} of the readings"


def verdict(sums: DailySums, ranked: list[dict[str, Any]]) -> str:
    """Which model is best, by how much, whether that could be chance, and whether it is calibrated."""
    if not ranked:
        return "No forecast has a reading that counts."
    best, *others = ranked
    verb = "is best, with" if others else "has"
    text = f"{best['model']} {verb} a CRPS of {best['ncrps']:.2%} of capacity"
    for second in others[:1]:
        text += f": {second['best_is_lower_by']:.1%} lower than {second['model']}. "
        text += _significance(second["p_value"])
    return f"{text}. {_calibration(sums[best['model']])}."


def _repeats_later_forecasts(forecasts: Forecasts) -> bool:
    """Whether most leads beyond a day copy a later issue (Sperati et al., 2015, section 3)."""
    order = np.lexsort((forecasts.issue, forecasts.valid))
    valid, issue, mean = forecasts.valid[order], forecasts.issue[order], forecasts.mean[order]
    varying = (mean > 0) & (mean < mean.max(initial=0))  # zero and full power repeat by nature
    reissued = (
        (valid[1:] == valid[:-1])
        & (valid[:-1] - issue[:-1] > DAY)
        & varying[:-1]
        & (issue[1:] - issue[:-1] >= 12 * HOUR)
    )
    # A climatology also repeats itself, but has few distinct values.
    diverse = len(np.unique(mean[:-1][reissued])) > max(reissued.sum() / 8, 24)
    return bool(diverse and (mean[1:] == mean[:-1])[reissued].mean() > 0.5)


def site_warnings(results: SiteResults, scored: dict[str, ScoredModel]) -> Iterator[str]:
    for name, model in scored.items():
        where = f"{name} at {results.site.id}"
        if _repeats_later_forecasts(results.models[name]):
            yield f"{where}: its long leads repeat what later issues say, so it may have been made afterwards."
        if len(model.points) and not model.compared:
            yield f"{where} has other issue times than the rest, so it is scored alone and not ranked."
        if len(model.points) and (share := model.forecasts.fallback.mean()) > _MAX_FALLBACK_SHARE:
            yield f"{where}: {share:.0%} of its points are fallbacks, for want of weather or readings."
