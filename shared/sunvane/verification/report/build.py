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
from sunvane.verification.pairs import ScoredModel, SiteResults, score_models
from sunvane.verification.report import html
from sunvane.verification.report.bids import cost_table
from sunvane.verification.report.doubts import doubts, reading_doubts, wrong_scales
from sunvane.verification.report.standings import SiteStanding, Standings, site_standing
from sunvane.verification.report.tables import site_tables
from sunvane.verification.report.verdict import verdict
from sunvane.verification.report.weather import source_scores

MAX_SITES_DRAWN = 50  # keeps the page small; the tables have every site


@dataclass(frozen=True)
class Report:
    """The scores of some forecasts.

    Attributes:
        tables: By name. "scores" is `scores.csv`, and the others are the files in `tables/`.
        findings: The verdict's paragraphs. The first says which model is best, whether that could
            be chance, and whether it is calibrated. The others name each model that wins somewhere
            or is not ranked, and say what the ranking rests on.
        warnings: Reasons to doubt a model's scores.
    """

    tables: dict[str, pd.DataFrame] = field(repr=False)
    findings: list[str]
    warnings: list[str]
    _page: dict[str, Any] = field(repr=False)

    @property
    def verdict(self) -> str:
        return " ".join(self.findings)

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
        sites = np.isfinite(by_site[names[0]].to_numpy()).sum(
            axis=1
        )  # a vendor may cover only some
        frame = pd.DataFrame(columns, by_site.index).reset_index()
        frames.append(frame.assign(forecast_day=day, sites=sites))
    return pd.concat(frames) if frames else pd.DataFrame()


def _mean_weights(result: SiteResults) -> pd.DataFrame:
    """Each input of `combined` by lead: the means over the forecasts of its weight and its worth."""
    rows = [dict(row) for model in result.models.values() for row in model.weights]
    if not rows:
        return pd.DataFrame()
    frame = pd.DataFrame(rows).astype({"loss_without": float})
    return frame.groupby(["input", "lead"], sort=False).mean().reset_index()


def _warnings(
    result: SiteResults, scored: dict[str, ScoredModel], misfits: dict[str, str]
) -> pd.DataFrame:
    """A row for each reason for doubt. `model` is empty if it concerns the readings."""
    rows = [("", text) for text in reading_doubts(scored)]
    for name, model in scored.items():
        texts = [misfits[name]] if name in misfits else doubts(result, name, model)
        rows += [(name, text) for text in texts]
    return pd.DataFrame(rows, columns=["model", "warning"])


def _sentences(warnings: pd.DataFrame, best: str | None) -> list[str]:
    """A long list is cut short, so one of each kind comes first, and the best model's first of all."""
    kinds = warnings["model"] + warnings["warning"].replace(r"\d", "", regex=True)
    order = np.lexsort((warnings["model"] != best, warnings.groupby(kinds).cumcount()))
    rows = warnings.to_numpy()[order].tolist()
    return [f"{model and f'{model} at '}{site}: {text}." for site, model, text in rows]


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
    parts, pages = defaultdict[str, list[pd.DataFrame]](list), list[Any]()
    sites = list[SiteStanding]()
    for result in filter(lambda result: result.models, results):
        site, models, records = result
        is_portfolio, misfits = site.id in config.portfolios, wrong_scales(result)
        scored = score_models(result, choices, alone=misfits)
        warnings = _warnings(result, scored, misfits)
        doubted = set(warnings["model"])
        sites.append(site_standing(result, is_portfolio, scored, choices, misfits, doubted))
        issues = np.concatenate([model.issue for model in models.values()])
        tables = {
            **site_tables(site, scored),
            "ranking": pd.DataFrame(sites[-1].ranked),
            "warnings": warnings,
            "weather-sources": source_scores(site, records, issues.min(), issues.max()),
            "imbalance-cost": cost_table(site, scored, costs.get(site.id)),
            "weights": _mean_weights(result),
        }
        for name, table in tables.items():
            parts[name].append(table.assign(site=site.id)[["site", *table]])
        if len(pages) < MAX_SITES_DRAWN or is_portfolio:
            framework = html.operational_framework(config, result, choices)
            section = html.site_section(result, scored, tables)
            alone = Standings(sites[-1:])
            section |= {"findings": verdict(alone), "ranked": alone.overall_rows()}
            section["warnings"] = _sentences(parts["warnings"][-1], alone.best)
            pages.append({**section, "framework": framework})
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
    standings = Standings(sites)
    tables |= standings.tables()
    sentences = _sentences(tables["warnings"], standings.best)
    return Report(tables, verdict(standings), sentences, {"standings": standings, "pages": pages})
