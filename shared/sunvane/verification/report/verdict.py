"""Which model is best, by how much, whether that could be chance, and whether it is calibrated."""

from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.verification.report.pairs import Scored

WEEK = 7  # days over which errors are taken to persist; forecasts overlap for three of them
_SOUND = (0.77, 0.83)

Daily = dict[str, pd.DataFrame]
"""For each compared model, sums by day: of points, CRPS over capacity, and hits of the 80% interval."""


def daily(site: Site, models: dict[str, Scored]) -> Daily:
    return {
        name: own.points.assign(n=1, crps=own.points["crps"] / site.capacity)
        .groupby("day")[["n", "crps", "inside"]]
        .sum(min_count=1)
        for name, own in models.items()
        if own.compared
    }


def pooled(sites: list[Daily]) -> Daily:
    """Over the sites that have points, for the models that all of them have."""
    sites = [own for own in sites if own]
    names = [name for name in (sites[0] if sites else ()) if all(name in own for own in sites)]
    return {
        name: pd.concat([own[name] for own in sites]).groupby("day").sum(min_count=1)
        for name in names
    }


def ratio_interval(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
    """The 5% and 95% points of sum(top) / sum(bottom), resampling whole weeks of days."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return scores.block_bootstrap(
            values=np.stack([top, bottom], axis=1),
            block=min(WEEK, max(len(top) // 4, 1)),
            statistic=lambda days: np.divide(*days.sum(axis=0)),
            draws=300,
        )


def ranking(days: Daily) -> list[dict[str, Any]]:
    """The models by CRPS, each tested against the best."""
    crps = {name: own["crps"].sum() / own["n"].sum() for name, own in days.items()}
    order, rows = sorted(crps, key=crps.__getitem__), []
    for name in order:
        own, best = days[name], days[order[0]]
        test = scores.diebold_mariano(losses=best["crps"], other=own["crps"], overlap=WEEK)
        low, high = ratio_interval(own["crps"].to_numpy(), own["n"].to_numpy())
        gain = scores.improvement(score=crps[order[0]], reference=crps[name])
        rows.append(
            {
                "model": name,
                "ncrps": crps[name],
                "ncrps_from": float(low),
                "ncrps_to": float(high),
                "best_is_lower_by": gain,
                "dm_statistic": test.statistic,
                "p_value": test.p_value,
            }
        )
    return rows


def verdict(days: Daily, ranked: list[dict[str, Any]]) -> str:
    if not ranked:
        return "No forecast has a reading that counts."
    best = ranked[0]
    verb = "is best, with" if len(ranked) > 1 else "has"
    text = f"{best['model']} {verb} a CRPS of {best['ncrps']:.2%} of capacity"
    if len(ranked) > 1:
        second = ranked[1]
        text += f": {second['best_is_lower_by']:.1%} lower than {second['model']}. "
        if np.isnan(p := second["p_value"]):
            text += "There are too few days to tell whether that is chance"
        else:
            chance = "is significant" if p < 0.05 else "could be chance"
            text += f"That {chance} ({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})"
    own = days[best["model"]]
    if own["inside"].isna().all():
        return f"{text}. It gives no 80% interval, so its calibration cannot be judged."
    share = own["inside"].sum() / own["n"].sum()
    low, high = ratio_interval(own["inside"].fillna(0).to_numpy(), own["n"].to_numpy())
    if _SOUND[0] <= share <= _SOUND[1]:
        judged = "It is calibrated"
    elif low <= 0.8 <= high:
        judged = "It may be calibrated"
    else:
        judged = f"It is not calibrated, but too {'narrow' if share < 0.8 else 'wide'}"
    return f"{text}. {judged}: its 80% interval held {share:.1%} of the readings."
