"""What bidding each model's forecasts would have cost."""

from typing import Any

import numpy as np
import pandas as pd

from sunvane.core.site import WATTS, Site
from sunvane.core.times import HOUR
from sunvane.models import REFERENCES
from sunvane.products.bids import Costs, imbalance_cost
from sunvane.scores.quantile import at_levels
from sunvane.verification.report.pairs import Scored


def cost_table(site: Site, models: dict[str, Scored], costs: Costs) -> pd.DataFrame:
    """Every point counts as a bid, so the cost per MWh compares across issue schedules; the sum does not."""
    rows: dict[str, dict[str, Any]] = {}
    energy = site.step / HOUR * WATTS[site.unit] / WATTS["MW"]
    for name, own in models.items():
        found, median = own.forecasts, own.points["median"].to_numpy()
        long, short = costs.during(found.valid, site.step)
        if not (priced := np.isfinite(long)).any():
            continue
        levels, best = costs.levels(found.issue).round(3), median.copy()
        for level in np.unique(levels) if len(found.levels) else ():
            here = levels == level
            best[here] = at_levels(found.quantiles[here], found.levels, np.array([level]))[:, 0]
        measured = own.points["measured"].to_numpy()
        optimal, plain = (
            energy * imbalance_cost(measured, bid, long, short)[priced].sum()
            for bid in (best, median)
        )
        made = energy * measured[priced].sum()
        rows[name] = {
            "model": name,
            "n": int(priced.sum()),
            "bid_level": levels.mean() if len(found.levels) else np.nan,
            "cost": optimal,
            "cost_of_median": plain,
            "cost_per_mwh": optimal / made if made > 0 else np.nan,
            "saving_over_median": 1 - optimal / plain if plain > 0 else np.nan,
        }
    for reference in (name for name in REFERENCES if name in rows and models[name].compared):
        for name, row in rows.items():
            if models[name].compared and (theirs := rows[reference]["cost"]) > 0:
                row[f"saving_over_{reference}"] = 1 - row["cost"] / theirs
    return pd.DataFrame(sorted(rows.values(), key=lambda row: row["cost"]))
