"""Figures of the portfolio "all" in a backtest of sites whose capacity is 1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from targets import PERCENTS, QUANTILES, coverage

from sunvane import scores
from sunvane.core.times import iso
from sunvane.messages import Forecast
from sunvane.messages.tables import forecasts_in
from sunvane.products.scenarios import scenarios


def _energy_coverage(out: Path, site: str, measured: pd.Series) -> float:
    """Each forecast spans one day. Days that lack a reading are left out."""
    wanted = [("site", "=", site), ("model", "=", "blend")]
    made, quantiles = [], []
    for forecast in forecasts_in(
        pq.read_table(out / "forecasts.parquet", filters=wanted), Forecast
    ):
        day = measured.reindex(pd.to_datetime(list(map(iso, forecast.valid_time))))
        if day.notna().all():
            made.append(day.sum())
            quantiles.append(np.percentile(scenarios(forecast, "wind", 2000).sum(axis=1), PERCENTS))
    return coverage(np.array(made), np.array(quantiles))


def portfolio_figures(out: Path, points: pd.DataFrame) -> dict[str, float]:
    hours = points.groupby("valid_time")
    summed = hours[["power", *QUANTILES]].sum()[hours.size() == points["site"].nunique()]
    own = pd.read_parquet(out / "forecasts.parquet").query("site == 'all' and model == 'blend'")
    measured, quantiles = (
        summed["power"].to_numpy(),
        own.set_index("valid_time").loc[summed.index, QUANTILES].to_numpy(),
    )
    ours, theirs = (
        scores.pinball(measured=measured, quantiles=each, levels=PERCENTS / 100)
        for each in (quantiles, summed[QUANTILES].to_numpy())
    )
    by_site = [
        _energy_coverage(out, name, rows.set_index("valid_time")["power"])
        for name, rows in points.groupby("site")
    ]
    return {
        "portfolio coverage": coverage(measured, quantiles),
        "portfolio over summed quantiles": ours / theirs,
        "portfolio energy coverage": _energy_coverage(out, "all", summed["power"]),
        "energy coverage": float(np.mean(by_site)),
    }
