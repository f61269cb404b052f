"""Who is better than whom: at each site, over all sites, and on what only some models share."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sunvane.core.arrays import Floats
from sunvane.verification.aggregation import MeanLosses, ScoringOptions
from sunvane.verification.comparison import (
    DailySums,
    ModelComparison,
    compare_sums,
    daily_sums,
    overall,
    pair_sums,
    pooled,
    ranking,
    shares_of_capacity,
)
from sunvane.verification.pairs import ScoredModel, SiteResults

_AS_OF = "as of {}'s issue times"

PartSums = dict[str, dict[str, Floats]]
"""By a part of the points, such as "on forecast day 2", and by model: the sums of the losses."""


class LeftOut(NamedTuple):
    """Why a model is not ranked at a site, and its sums beside those of the best there, if any."""

    reason: str
    pair: DailySums


@dataclass(frozen=True)
class SiteStanding:
    """What the verdict needs of one site. It is small, so that a fleet's fit in memory."""

    site: str
    is_portfolio: bool
    sums: DailySums
    ranked: list[dict[str, Any]]
    parts: PartSums
    age_hours: dict[str, float]  # each model's mean, from its issue times to the moments
    reach_hours: float
    quantiles: dict[str, int]  # how many each model gives
    left_out: dict[str, LeftOut]
    doubted: set[str]

    @property
    def best(self) -> str | None:
        return str(self.ranked[0]["model"]) if self.ranked else None


def _part_sums(results: SiteResults, compared: dict[str, ScoredModel]) -> PartSums:
    parts = defaultdict[str, dict[str, Floats]](dict)
    fresh = {name: model.points["age_hours"] == 0 for name, model in compared.items()}
    for name, model in compared.items():
        for day, sums in shares_of_capacity(results.site, model.sums("forecast_day")).iterrows():
            parts[f"on forecast day {day}"][name] = sums.to_numpy()
        for issuer, rows in fresh.items():
            if 0.1 < rows.mean() < 0.9:  # fewer tell nothing, and more are as good as all
                by_freshness = shares_of_capacity(results.site, model.sums(rows))
                parts[_AS_OF.format(issuer)][name] = by_freshness.to_numpy()[1]
    return dict(parts)


def site_standing(
    results: SiteResults,
    is_portfolio: bool,
    scored: dict[str, ScoredModel],
    options: ScoringOptions,
    misfits: dict[str, str],
    doubted: set[str],
) -> SiteStanding:
    """`misfits` gives the reason for each model that cannot be compared with any other."""
    ranked = ranking(sums := daily_sums(results.site, scored))
    compared = {name: scored[name] for name in sums}
    left_out = {}
    for name, model in scored.items():
        if name in misfits:
            left_out[name] = LeftOut(misfits[name], {})
        elif not len(model.points):
            left_out[name] = LeftOut("none of its steps has a reading that counts", {})
        elif not model.compared:
            pair = pair_sums(results, name, ranked[0]["model"], options)
            reason = f"it shares {'too few' if pair else 'no'} points with the other forecasts"
            left_out[name] = LeftOut(reason, pair)
    return SiteStanding(
        results.site.id,
        is_portfolio,
        sums,
        ranked,
        _part_sums(results, compared),
        {name: model.points["age_hours"].mean() for name, model in compared.items()},
        max((model.points["lead_hours"].max() for model in compared.values()), default=0),
        {name: len(model.forecasts.levels) for name, model in scored.items()},
        left_out,
        doubted,
    )


class HeadToHead(NamedTuple):
    """A model that the ranking lacks, against a rival, on the points that the two share."""

    model: str
    rival: str
    sites: list[str]
    result: ModelComparison


class Standings:
    """Sites taken together."""

    def __init__(self, sites: list[SiteStanding]) -> None:
        self.sites = sites
        scored = [site for site in sites if site.sums]
        # A portfolio's errors are its members', and must not count twice.
        self.pooled = [site for site in scored if not site.is_portfolio] or scored
        self.sums = pooled([site.sums for site in self.pooled])
        self.ranked = self.pooled[0].ranked if len(self.pooled) == 1 else ranking(self.sums)
        self.best = str(self.ranked[0]["model"]) if self.ranked else None
        self.losses = {name: overall(days) for name, days in self.sums.items()}
        names = (name for site in sites for name in (*site.sums, *site.left_out))
        self.models = list(dict.fromkeys([*(row["model"] for row in self.ranked), *names]))

    @cached_property
    def parts(self) -> dict[str, dict[str, MeanLosses]]:
        """The ranked models' scores on each part of the points."""
        unranked = {_AS_OF.format(name) for name in self.models if name not in self.sums}
        labels = sorted({label for site in self.pooled for label in site.parts} - unranked)
        having = {
            label: [s.parts[label] for s in self.pooled if label in s.parts] for label in labels
        }
        return {
            label: {
                name: MeanLosses.of(np.sum([part[name] for part in parts], axis=0).tolist())
                for name in self.sums
            }
            for label, parts in having.items()
        }

    def _pairs(self, model: str) -> Iterator[tuple[SiteStanding, str, DailySums]]:
        """At each site, against the best overall, or where that is not possible the best there."""
        for site in self.sites:
            sums = site.left_out[model].pair if model in site.left_out else site.sums
            rivals = [self.best, *(row["model"] for row in site.ranked)]
            rival = next((name for name in rivals if name in sums and name != model), None)
            if model in sums and rival:
                yield site, rival, {name: sums[name] for name in (model, rival)}

    @cached_property
    def head_to_heads(self) -> list[HeadToHead]:
        rows = []
        for model in (name for name in self.models if name not in self.sums):
            groups = defaultdict[tuple[bool, str], dict[str, DailySums]](dict)
            for site, rival, sums in self._pairs(model):
                groups[site.is_portfolio, rival][site.site] = sums
            for (_, rival), by_site in groups.items():
                sums = pooled(list(by_site.values()))
                result = compare_sums(sums[model], sums[rival])
                rows.append(HeadToHead(model, rival, list(by_site), result))
        return rows

    def overall_rows(self) -> list[dict[str, Any]]:
        """The ranking, with each model's other scores."""
        return [
            row | _figures(self.losses[row["model"]]) | {"sites": len(self.pooled)}
            for row in self.ranked
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The figures behind the verdict."""
        pairs = [
            {"model": model, "rival": rival, "sites": len(sites), "days": result.days}
            | _figures(result.first)
            | {f"rival_{name}": value for name, value in _figures(result.second).items()}
            | {"p_value": result.p_value}
            for model, rival, sites, result in self.head_to_heads
        ]
        return {
            "overall": pd.DataFrame(self.overall_rows()),
            "head-to-head": pd.DataFrame(pairs).drop(columns="rival_n", errors="ignore"),
            "not-ranked": pd.DataFrame(
                {"site": site.site, "model": name, "reason": left_out.reason}
                for site in self.sites
                for name, left_out in site.left_out.items()
            ),
        }


def _figures(losses: MeanLosses) -> dict[str, float]:
    return {
        "n": losses.n,
        "ncrps": losses.crps,
        "nmae": losses.mae,
        "nrmse": losses.rmse,
        "coverage_80": losses.coverage,
    }
