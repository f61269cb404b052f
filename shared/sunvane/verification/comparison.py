"""Ranks models by CRPS on their shared points, and tests whether a difference could be chance."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core.arrays import Floats
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.scores.significance import Comparison
from sunvane.verification.aggregation import MeanLosses, ScoringOptions
from sunvane.verification.pairs import ScoredModel, SiteResults, score_models

SIGNIFICANCE_LEVEL = 0.05
_CORRELATED_DAYS = 7  # errors are taken to persist for a week; forecasts overlap for three days
TESTABLE_DAYS = 2 * _CORRELATED_DAYS + 1
_MIN_BLOCKS = 4  # a short period is resampled in shorter blocks, so that it has this many
_BOOTSTRAP_DRAWS = 300

DailySums = dict[str, pd.DataFrame]
"""For each compared model, the sums of its losses by day, as shares of capacity."""


def shares_of_capacity(site: Site, sums: pd.DataFrame) -> pd.DataFrame:
    """A table of `SUMS` in the site's unit, in a form that can be added to other sites'."""
    sums[["absolute", "crps", "error", "pinball", "measured"]] /= site.capacity
    sums["squared"] /= site.capacity**2
    return sums


def daily_sums(site: Site, models: dict[str, ScoredModel]) -> DailySums:
    compared = {name: model for name, model in models.items() if model.compared}
    return {name: shares_of_capacity(site, model.sums("day")) for name, model in compared.items()}


def pair_sums(results: SiteResults, first: str, second: str, options: ScoringOptions) -> DailySums:
    """Of two models on the points that they share, whatever the others cover; empty if none."""
    if not {first, second} <= results.models.keys():
        return {}
    pair = results._replace(models={name: results.models[name] for name in (first, second)})
    sums = daily_sums(results.site, score_models(pair, options, min_overlap=0))
    return sums if sums.keys() == {first, second} else {}


def pooled(sites: list[DailySums]) -> DailySums:
    """Add up the sites that have points, for the models that all of them have."""
    sites = [site for site in sites if site]
    names = [name for name in (sites[0] if sites else ()) if all(name in site for site in sites)]
    return {name: pd.concat([site[name] for site in sites]).groupby("day").sum() for name in names}


def overall(days: pd.DataFrame) -> MeanLosses:
    return MeanLosses.of(days.sum().tolist())


def bootstrap_interval(days: pd.DataFrame, loss: str) -> tuple[Floats, Floats]:
    """The 5% and 95% points of a loss's mean, from resampling whole weeks of daily sums."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return scores.block_bootstrap(
            values=np.stack([days[loss], days[f"{loss}_count"]], axis=1),
            block=min(_CORRELATED_DAYS, max(len(days) // _MIN_BLOCKS, 1)),
            statistic=lambda sample: np.divide(*sample.sum(axis=0)),
            draws=_BOOTSTRAP_DRAWS,
        )


def _test_crps(first: pd.DataFrame, second: pd.DataFrame) -> Comparison:
    losses, other = (days["crps"].where(days["crps_count"] > 0) for days in (first, second))
    return scores.diebold_mariano(losses=losses, other=other, overlap=_CORRELATED_DAYS)


def ranking(sums: DailySums) -> list[dict[str, Any]]:
    """The models in order of CRPS, each tested against the best."""
    crps = {name: overall(days).crps for name, days in sums.items()}
    order, rows = sorted(crps, key=crps.__getitem__), []
    for name in order:
        test = _test_crps(sums[order[0]], sums[name])
        low, high = bootstrap_interval(sums[name], "crps")
        rows.append(
            {
                "model": name,
                "ncrps": crps[name],
                "ncrps_from": float(low),
                "ncrps_to": float(high),
                "best_is_lower_by": scores.improvement(score=crps[order[0]], reference=crps[name]),
                "dm_statistic": test.statistic,
                "p_value": test.p_value,
            }
        )
    return rows


class ModelComparison(NamedTuple):
    """Two models on their shared points. Losses are shares of capacity."""

    first: MeanLosses
    second: MeanLosses
    days: int
    difference: float  # the first's CRPS minus the second's: negative if the first is better
    p_value: float  # two-sided; NaN with 14 days or fewer


def compare_sums(first: pd.DataFrame, second: pd.DataFrame) -> ModelComparison:
    """From two models' daily sums on the same points."""
    losses, other, p_value = overall(first), overall(second), _test_crps(first, second).p_value
    return ModelComparison(losses, other, len(first), losses.crps - other.crps, p_value)


def compare_models(
    results: Iterable[SiteResults], first: str, second: str, options: ScoringOptions
) -> ModelComparison:
    """Compare two models' CRPS on the points that both forecast, pooled over the sites.

    The test is Diebold and Mariano's on daily sums, as in the report. Give either a portfolio or
    its members, since both would count the same errors twice.

    Raises:
        InputError: If the two share no point that has a reading.
    """
    if not (sums := pooled([pair_sums(site, first, second, options) for site in results])):
        raise InputError(f"{first} and {second} share no forecast step that has a reading")
    return compare_sums(sums[first], sums[second])
