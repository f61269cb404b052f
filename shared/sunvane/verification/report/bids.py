"""What bidding each model's forecasts would have cost."""

from typing import Any

import numpy as np
import pandas as pd

from sunvane.core.site import WATTS, Site
from sunvane.core.times import HOUR
from sunvane.models import REFERENCES
from sunvane.products.bids import Costs, imbalance_cost
from sunvane.scores.quantile import at_levels
from sunvane.verification.pairs import ScoredModel


def cost_table(site: Site, models: dict[str, ScoredModel], costs: Costs | None) -> pd.DataFrame:
    """Every point counts as a bid, so only the cost per MWh compares across issue schedules."""
    if costs is None:
        return pd.DataFrame()
    rows: dict[str, dict[str, Any]] = {}
    to_mwh = site.step / HOUR * WATTS[site.unit] / WATTS["MW"]
    for name, model in models.items():
        forecasts, median = model.forecasts, model.points["median"].to_numpy()
        long, short = costs.during(forecasts.valid, site.step)
        if not (priced := np.isfinite(long)).any():
            continue
        bid_levels, optimal = costs.levels(forecasts.issue).round(3), median.copy()
        for level in np.unique(bid_levels) if len(forecasts.levels) else ():
            quantiles = forecasts.quantiles[at_level := bid_levels == level]
            optimal[at_level] = at_levels(quantiles, forecasts.levels, np.array([level]))[:, 0]
        measured = model.points["measured"].to_numpy()
        cost, cost_of_median = (
            to_mwh * imbalance_cost(measured, bid, long, short)[priced].sum()
            for bid in (optimal, median)
        )
        energy = to_mwh * measured[priced].sum()
        rows[name] = {
            "model": name,
            "n": int(priced.sum()),
            "bid_level": bid_levels.mean() if len(forecasts.levels) else np.nan,
            "cost": cost,
            "cost_of_median": cost_of_median,
            "cost_per_mwh": cost / energy if energy > 0 else np.nan,
            "saving_over_median": 1 - cost / cost_of_median if cost_of_median > 0 else np.nan,
        }
    compared = {name: row for name, row in rows.items() if models[name].compared}
    for reference in REFERENCES:
        if reference in compared and (reference_cost := compared[reference]["cost"]) > 0:
            for row in compared.values():
                row[f"saving_over_{reference}"] = 1 - row["cost"] / reference_cost
    return pd.DataFrame(sorted(rows.values(), key=lambda row: row["cost"]))
