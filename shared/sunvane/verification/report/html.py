"""The self-contained page `report.html`."""

from collections import defaultdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from sunvane.config import Config
from sunvane.core.times import format_duration, iso
from sunvane.messages.flags import flag_counts
from sunvane.verification.aggregation import ScoringOptions
from sunvane.verification.pairs import Forecasts, ScoredModel, SiteResults, final_readings
from sunvane.verification.report import charts, figures
from sunvane.verification.report.money import amount

SHOWN_WARNINGS = 12  # the table "warnings" has them all
_SHOWN_TABLES = ("by-forecast-day", "excluded", "weather-sources", "imbalance-cost", "weights")


def _median_duration(seconds: Any) -> str:
    return format_duration(int(np.median(seconds)))


def _schedules(models: dict[str, Forecasts]) -> dict[str, str]:
    """A line for the usual issue times and horizon, and one for each group of models with others."""
    groups = defaultdict[str, list[str]](list)
    for name, model in models.items():
        issues, horizon = np.unique(model.issue), int((model.valid - model.issue).max())
        text = f"{len(issues):,} issues from {iso(int(issues[0]))} to {iso(int(issues[-1]))}"
        text += f", usually every {_median_duration(np.diff(issues))}" if len(issues) > 1 else ""
        groups[f"{text}, out to {format_duration(horizon)}"].append(name)
    usual, *others = sorted(groups, key=lambda text: -len(groups[text]))
    return {"Forecasts": usual} | {f"Those of {', '.join(groups[text])}": text for text in others}


def operational_framework(
    config: Config, results: SiteResults, options: ScoringOptions
) -> dict[str, str]:
    """What Madsen et al. (2005, section 5.2) ask to be stated before any score."""
    site, models, records = results
    kind = "portfolio" if site.id in config.portfolios else site.kind
    counts = flag_counts(records.readings.latest_flags().tolist())
    flags = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    flags_scored = "scored too" if options.keep_flagged else "faults are not scored"
    hours = "Daylight" if site.kind == "solar" and not options.all_hours else "All hours"
    framework = {
        "Plant": f"{kind}, {site.capacity:g} {site.unit}",
        **_schedules(models),
        "Readings": f"Means over the {format_duration(site.step)} that end at each stamp. "
        "Sunvane's models use those known at the issue time",
        "Flags, in all history": f"{flags}; {flags_scored}" if flags else "None",
        "Points scored": hours + ", days 1–14 of each month" * options.first_14_days,
    }
    for source in config.sources_of(site):
        if len(runs := [run for run in records.runs if run.source == source]) > 1:
            cycle = _median_duration(np.diff([run.issue_time for run in runs]))
            delay = _median_duration([run.available_at - run.issue_time for run in runs])
            reach = _median_duration([run.valid[-1] - run.issue_time for run in runs])
            framework[f"Weather: {source}"] = (
                f"Every {cycle}, known after {delay}, out to {reach}, "
                f"at the site: {', '.join(runs[-1].values)}"
            )
    return framework


def site_section(
    results: SiteResults, scored: dict[str, ScoredModel], tables: dict[str, pd.DataFrame]
) -> dict[str, Any]:
    """One site's tables for the template, and its charts for `report.js`."""
    site, models, records = results
    readings, ranked = final_readings(records.readings), list(tables["ranking"].get("model", ()))
    order = [name for name in dict.fromkeys([*ranked, *models]) if len(scored[name].points)]
    comparable = {  # a line on other points, or in another unit, would mislead beside these
        name: table[table["model"].isin(ranked)]
        for name, table in tables.items()
        if "model" in table
    }
    comparable = defaultdict(pd.DataFrame, comparable)
    drawn = {
        "id": site.id,
        "unit": site.unit,
        "capacity": site.capacity,
        "order": order,
        "charts": charts.comparisons(site, comparable, order[0], scored[order[0]])
        if ranked
        else [],
        "models": [
            {
                "charts": charts.details(tables, name),
                "examples": charts.examples(models[name], readings),
            }
            for name in order
        ],
    }
    shown = {name: tables[name].to_dict("records") for name in _SHOWN_TABLES}
    places = {name: place for place, name in enumerate(order)}
    shown["imbalance-cost"].sort(key=lambda row: row["model"] not in ranked)
    shown["by-forecast-day"].sort(key=lambda row: places.get(row["model"], len(order)))
    for row in (*shown["by-forecast-day"], *shown["imbalance-cost"]):
        row["model"] += "" if row["model"] in ranked else " (not ranked)"
    return {"id": site.id, "drawn": drawn, "tables": shown}


def render(**values: Any) -> str:
    folder, web = files("sunvane.verification.report"), files("sunvane") / "web"
    environment = jinja2.Environment(autoescape=True)
    environment.filters |= {
        "percent": figures.percent,
        "figure": figures.figure,
        "p_value": figures.p_value,
        "amount": amount,
        "whole": "{:,}".format,
        "columns": lambda row, names: [row[name] for name in names],
    }
    return environment.from_string((folder / "report.html").read_text("utf-8")).render(
        script=(folder / "report.js").read_text("utf-8"),
        style=(folder / "report.css").read_text("utf-8"),
        shown_warnings=SHOWN_WARNINGS,
        asset=lambda name: web.joinpath(name).read_text("utf-8"),
        **values,
    )
