"""Computes a report site by site, and writes it as `scores.csv`, `tables/` and `report.html`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.spreadsheets import write_csv
from sunvane.products.bids import Costs
from sunvane.verification.aggregation import ScoringOptions
from sunvane.verification.comparison import DailySums, daily_sums, pooled, ranking
from sunvane.verification.pairs import SiteResults, score_models
from sunvane.verification.report import html
from sunvane.verification.report.bids import cost_table
from sunvane.verification.report.tables import site_tables
from sunvane.verification.report.verdict import site_warnings, verdict
from sunvane.verification.report.weather import source_scores

MAX_SITES_DRAWN = 50  # keeps the page small; the tables have every site


@dataclass(frozen=True)
class Report:
    """The scores of some forecasts.

    Attributes:
        tables: By name. "scores" is `scores.csv`, and the others are the files in `tables/`.
        verdict: Which model is best, whether that could be chance, and whether it is calibrated.
        warnings: Reasons to doubt a model's scores.
    """

    tables: dict[str, pd.DataFrame] = field(repr=False)
    verdict: str
    warnings: list[str]
    _page: dict[str, Any] = field(repr=False)

    def write(self, out: Path, caption: str) -> None:
        """Write the tables and the page into the folder `out`, with `caption` atop the page."""
        (out / "tables").mkdir(parents=True, exist_ok=True)
        for name, table in self.tables.items():
            path = out / ("scores.csv" if name == "scores" else f"tables/{name}.csv")
            if len(table):
                write_csv(table, path)
            else:
                path.unlink(missing_ok=True)  # it may be left from an earlier report
        page = html.render(caption=caption, report=self, **self._page)
        (out / "report.html").write_text(page, "utf-8")


def _composites(table: pd.DataFrame, labels: list[str], names: list[str]) -> pd.DataFrame:
    """The scores `names` over all sites, by forecast day (Perez et al., 2013, equation 6)."""
    frames = []
    for day, rows in table.groupby("forecast_day") if len(table) else ():
        by_site = rows.set_index([*labels, "site"])[names].unstack()
        columns = {name: scores.composite(scores=by_site[name]) for name in names}
        frames.append(pd.DataFrame(columns, by_site.index).reset_index().assign(forecast_day=day))
    return pd.concat(frames) if frames else pd.DataFrame()


def _mean_weights(result: SiteResults) -> pd.DataFrame:
    """Each input of `combined` by lead: the means over the forecasts of its weight and its worth."""
    rows = [dict(row) for model in result.models.values() for row in model.weights]
    if not rows:
        return pd.DataFrame()
    frame = pd.DataFrame(rows).astype({"loss_without": float})
    return frame.groupby(["input", "lead"], sort=False).mean().reset_index()


def build_report(
    config: Config,
    results: Iterable[SiteResults],
    choices: ScoringOptions,
    costs: Mapping[str, Costs],
) -> Report:
    """Score each site's forecasts. This reads and writes no data files.

    Args:
        config: Says which sites are portfolios, and names their weather sources.
        results: Taken one at a time, so a generator keeps only one site in memory.
        choices: Which points count.
        costs: Imbalance costs by site id. A site with none gets no "imbalance-cost" rows.

    Raises:
        InputError: If `results` holds no forecasts.
    """
    parts, warnings, pages = defaultdict[str, list[pd.DataFrame]](list), list[str](), list[Any]()
    plants, portfolios = list[DailySums](), list[DailySums]()
    for result in filter(lambda result: result.models, results):
        site, models, records = result
        scored = score_models(result, choices)
        sums = daily_sums(site, scored)
        (portfolios if site.id in config.portfolios else plants).append(sums)
        ranked = ranking(sums)
        issues = np.concatenate([model.issue for model in models.values()])
        tables = {
            **site_tables(site, scored),
            "ranking": pd.DataFrame(ranked),
            "weather-sources": source_scores(site, records, issues.min(), issues.max()),
            "imbalance-cost": cost_table(site, scored, costs.get(site.id)),
            "weights": _mean_weights(result),
        }
        for name, table in tables.items():
            parts[name].append(table.assign(site=site.id)[["site", *table]])
        warnings += site_warnings(result, scored)
        if len(pages) < MAX_SITES_DRAWN or site.id in config.portfolios:
            framework = html.operational_framework(config, result, choices)
            section = html.site_section(result, scored, tables)
            pages.append({**section, "verdict": verdict(sums, ranked), "framework": framework})
    if not parts:
        raise InputError("there are no forecasts to score")

    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    relative = ["rmse_over_mean", "mae_over_mean", "ksi"]
    tables["composite"] = _composites(tables["by-forecast-day"], ["model"], relative)
    relative, labels = (
        ["relative_rmse", "relative_mae", "relative_mbe", "ksi"],
        ["variable", "source"],
    )
    tables["weather-composite"] = _composites(tables["weather-sources"], labels, relative)
    counted = (
        plants or portfolios
    )  # a portfolio's errors are its members', and must not count twice
    ranked = ranking(sums := pooled(counted))
    text = verdict(sums, ranked)
    if any(counted) and not ranked:
        text = "The sites have no model in common; see each site."
    sites = len(plants) + len(portfolios)
    page = {"overall": ranked, "pages": pages, "sites": sites, "pooled": len(counted)}
    return Report(tables, text, warnings, page)
