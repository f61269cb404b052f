"""`scores.csv`, the other tables, and the self-contained `report.html`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.config import Config
from sunvane.core.spreadsheets import write_csv
from sunvane.core.times import format_duration, iso
from sunvane.messages.flags import flag_counts
from sunvane.products.bids import Costs
from sunvane.verification.report import charts, verdict
from sunvane.verification.report.bids import cost_table
from sunvane.verification.report.material import SiteResults
from sunvane.verification.report.pairs import Choices, Scored, evaluate, repeats_later_forecasts
from sunvane.verification.report.tables import site_tables
from sunvane.verification.report.weather import source_scores

MOST_SITES_DRAWN = 50


@dataclass
class Report:
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def _framework(config: Config, material: SiteResults, choices: Choices) -> dict[str, str]:
    """What Madsen et al. (2005, section 5.2) ask to be stated before any score."""
    site, models, records = material
    issues = np.unique(np.concatenate([own.issue for own in models.values()]))
    horizon = max(int((own.valid - own.issue).max()) for own in models.values())
    every = (
        f", usually every {format_duration(int(np.median(np.diff(issues))))}"
        if len(issues) > 1
        else ""
    )
    flags = ", ".join(
        f"{count:,} {name}"
        for name, count in flag_counts(records.ledger.latest_flags().tolist()).items()
    )
    found = {
        "Plant": f"{'portfolio' if site.id in config.portfolios else site.kind}, {site.capacity:g} {site.unit}",
        "Forecasts": f"{len(issues):,} issues from {iso(int(issues[0]))} "
        f"to {iso(int(issues[-1]))}{every}, out to {format_duration(horizon)}",
        "Readings": f"Means over the {format_duration(site.step)} that end at each stamp. "
        "Sunvane's models use those known at the issue time",
        "Flags, in all history": f"{flags}; {'scored too' if choices.keep_flagged else 'faults are not scored'}"
        if flags
        else "None",
        "Points scored": (
            "Daylight" if site.kind == "solar" and not choices.all_hours else "All hours"
        )
        + ", days 1–14 of each month" * choices.first_14_days,
    }
    for source in config.sources_of(site):
        if len(runs := [run for run in records.runs if run.source == source]) > 1:
            gap, delay, reach = (
                format_duration(int(np.median(values)))
                for values in (
                    np.diff([r.issue_time for r in runs]),
                    [r.available_at - r.issue_time for r in runs],
                    [r.valid[-1] - r.issue_time for r in runs],
                )
            )
            found[f"Weather: {source}"] = (
                f"Every {gap}, known after {delay}, out to {reach}, at the site: {', '.join(runs[-1].values)}"
            )
    return found


def _warnings(material: SiteResults, scored: dict[str, Scored]) -> Iterable[str]:
    for name, own in scored.items():
        where = f"{name} at {material.site.id}"
        if repeats_later_forecasts(material.models[name]):
            yield f"{where}: its long leads repeat what later issues say, so it may have been made afterwards."
        if len(own.points) and not own.compared:
            yield f"{where} has other issue times than the rest, so it is scored alone and not ranked."
        if len(own.points) and (share := own.forecasts.fallback.mean()) > 0.25:
            yield f"{where}: {share:.0%} of its points are fallbacks, for want of weather or readings."


def _composites(table: pd.DataFrame, who: list[str], names: list[str]) -> pd.DataFrame:
    """Over sites, by forecast day (Perez et al., equation 6)."""
    frames = []
    for day, part in table.groupby("forecast_day") if len(table) else ():
        by_site = part.set_index([*who, "site"])[names].unstack()
        found = pd.DataFrame(
            {name: scores.composite(scores=by_site[name]) for name in names}, by_site.index
        )
        frames.append(found.reset_index().assign(forecast_day=day))
    return pd.concat(frames) if frames else pd.DataFrame()


def write_report(
    out: Path,
    config: Config,
    materials: Iterable[SiteResults],
    choices: Choices,
    caption: str,
    costs: Mapping[str, Costs],
) -> Report:
    report, gathered = Report(), defaultdict[str, list[pd.DataFrame]](list)
    pages, days, sums = list[dict[str, Any]](), list[verdict.Daily](), list[verdict.Daily]()
    for material in materials:
        site, models, records = material
        scored = evaluate(site, models, records.ledger, choices)
        daily = verdict.daily(site, scored)
        # A portfolio's errors are its members', and must not count twice in the verdict.
        (sums if site.id in config.portfolios else days).append(daily)
        ranked, tables = verdict.ranking(daily), site_tables(site, scored)
        issues = np.concatenate([own.issue for own in models.values()])
        tables["ranking"] = pd.DataFrame(ranked)
        tables["weather-sources"] = pd.DataFrame(
            source_scores(site, records, issues.min(), issues.max())
        )
        tables["imbalance-cost"] = (
            cost_table(site, scored, costs[site.id]) if site.id in costs else pd.DataFrame()
        )
        report.warnings += _warnings(material, scored)
        for name, table in tables.items():
            gathered[name].append(table.assign(site=site.id)[["site", *table]])
        if len(pages) < MOST_SITES_DRAWN or site.id in config.portfolios:
            readings, best = (
                records.ledger.as_of(2**62, keep_flagged=True),
                ranked[0]["model"] if ranked else None,
            )
            order = [
                name
                for name in dict.fromkeys([*(row["model"] for row in ranked), *models])
                if len(scored[name].points)
            ]
            drawn = {
                "unit": site.unit,
                "capacity": site.capacity,
                "order": order,
                "charts": charts.comparisons(site, tables, best, scored[best]) if best else [],
                "models": {
                    n: {
                        "charts": charts.details(tables, n),
                        "examples": charts.examples(models[n], readings),
                    }
                    for n in order
                },
            }
            text = {
                "id": site.id,
                "verdict": verdict.verdict(daily, ranked),
                "framework": _framework(config, material, choices),
            }
            pages.append(
                {
                    **text,
                    "drawn": drawn,
                    "tables": {name: tables[name].to_dict("records") for name in _SHOWN},
                }
            )

    report.tables = {name: pd.concat(parts, ignore_index=True) for name, parts in gathered.items()}
    relative = ["rmse_over_mean", "mae_over_mean", "ksi"]
    report.tables["composite"] = _composites(report.tables["by-forecast-day"], ["model"], relative)
    relative = ["relative_rmse", "relative_mae", "relative_mbe", "ksi"]
    report.tables["weather-composite"] = _composites(
        report.tables["weather-sources"], ["variable", "source"], relative
    )
    overall = verdict.ranking(fleet := verdict.pooled(days or sums))
    report.verdict = (
        verdict.verdict(fleet, overall)
        if overall or not any(days or sums)
        else "The sites have no model in common; see each site."
    )
    (out / "tables").mkdir(parents=True, exist_ok=True)
    for name, table in report.tables.items():
        path = out / ("scores.csv" if name == "scores" else f"tables/{name}.csv")
        write_csv(table, path) if len(table) else path.unlink(missing_ok=True)
    _render(
        out,
        caption=caption,
        report=report,
        overall=overall,
        pages=pages,
        sites=len(days) + len(sums),
        pooled=len(days or sums),
    )
    return report


_SHOWN = ("ranking", "by-forecast-day", "excluded", "weather-sources", "imbalance-cost")


def _render(out: Path, **values: Any) -> None:
    own, web = files("sunvane.verification.report"), files("sunvane") / "web"
    environment = jinja2.Environment(autoescape=True)
    environment.filters["percent"] = lambda v, digits=2: (
        f"{v:.{digits}%}" if np.isfinite(v) else "–"
    )
    page = environment.from_string((own / "report.html").read_text("utf-8")).render(
        script=(own / "report.js").read_text("utf-8"),
        asset=lambda name: web.joinpath(name).read_text("utf-8"),
        **values,
    )
    (out / "report.html").write_text(page, "utf-8")
