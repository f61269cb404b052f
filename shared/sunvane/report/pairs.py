"""Forecasts beside their readings."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from sunvane import sun
from sunvane.archive import seconds
from sunvane.arrays import Floats, Ints
from sunvane.history import Series
from sunvane.scores.quantile import losses
from sunvane.site import Site
from sunvane.times import HOUR

_CHUNK = 20_000


@dataclass(frozen=True)
class Forecasts:
    """One model's forecasts for one site, a row for each step."""

    issue: Ints
    valid: Ints
    mean: Floats
    levels: Floats  # none for a point model
    quantiles: Floats

    @classmethod
    def of(cls, table: pa.Table) -> "Forecasts":
        names = sorted(
            n
            for n in table.column_names
            if re.fullmatch(r"q\d\d", n) and table[n].null_count < len(table)
        )
        quantiles = (
            np.array([table[name].to_numpy() for name in names], dtype=np.float64)
            .reshape(len(names), len(table))
            .T
        )
        levels = np.array([int(name[1:]) / 100 for name in names])
        return cls(
            seconds(table, "issue_time"),
            seconds(table, "valid_time"),
            table["mean"].to_numpy(),
            levels,
            quantiles,
        )


def pair(site: Site, forecasts: Forecasts, readings: Series, all_hours: bool) -> pd.DataFrame:
    """The losses of each step that has a reading and counts."""
    measured = readings.at(forecasts.valid)
    rows = np.flatnonzero(
        np.isfinite(measured) & (all_hours | sun.scored_hours(site, forecasts.valid))
    )
    parts = [
        losses(measured[part], forecasts.mean[part], forecasts.quantiles[part], forecasts.levels)
        for part in np.array_split(rows, len(rows) // _CHUNK + 1)
    ]
    frame = pd.DataFrame(np.concatenate(parts), columns=["error", "absolute", "crps", "pinball"])
    steps = np.ceil((forecasts.valid - forecasts.issue)[rows] / site.step)
    return frame.assign(measured=measured[rows], lead_hours=steps * site.step / HOUR)


def summary(site: Site, pairs: pd.DataFrame) -> pd.DataFrame:
    """Scores in total and by lead: as shares of capacity, in the site's unit, and over mean power."""
    both = pd.concat([pairs.assign(lead_hours=0.0), pairs]).assign(
        squared=lambda f: f["error"] ** 2
    )
    groups = both.groupby("lead_hours")
    means = groups.mean()
    scores = pd.DataFrame(
        {
            "bias": means["error"],
            "mae": means["absolute"],
            "rmse": means["squared"] ** 0.5,
            "crps": means["crps"],
            "pinball": means["pinball"],
        }
    )
    table = pd.concat(
        [
            groups.size().rename("n"),
            (scores / site.capacity).add_prefix("n"),
            scores,
            means["measured"].rename("mean_power"),
            scores.div(means["measured"].where(means["measured"] > 0), axis=0).add_suffix(
                "_over_mean"
            ),
        ],
        axis=1,
    )
    table.index = pd.Index(
        [f"{lead:g}" if lead else "all" for lead in table.index], name="lead_hours"
    )
    return table.reset_index().assign(unit=site.unit)
