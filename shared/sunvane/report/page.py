"""`scores.csv` and the self-contained `report.html`."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from sunvane.arrays import nullable
from sunvane.history import Series
from sunvane.messages import quantile_name
from sunvane.report.pairs import Forecasts, pair, summary
from sunvane.scores.quantile import at_levels
from sunvane.site import Site
from sunvane.spreadsheets import write_csv

_FAN = (5, 10, 25, 50, 75, 90, 95)
_EXAMPLES = 12


def write_report(
    forecasts: Path,
    models: dict[Site, list[str]],
    readings: dict[str, Series],
    all_hours: bool,
    caption: str,
) -> pd.DataFrame:
    """Score a file of forecasts, write the results beside it, and return the scores."""
    tables, charts = [], []
    for site, names in models.items():
        chart: dict[str, Any] = {
            "id": site.id,
            "unit": site.unit,
            "capacity": site.capacity,
            "models": {},
        }
        for name in names:
            found = Forecasts.of(
                pq.read_table(forecasts, filters=[("site", "=", site.id), ("model", "=", name)])
            )
            scores = summary(site, pair(site, found, readings[site.id], all_hours))
            tables.append(
                scores.assign(site=site.id, model=name)[["site", "model", *scores.columns]]
            )
            chart["models"][name] = {
                "scores": scores.iloc[1:][["lead_hours", "nbias", "nmae", "nrmse", "ncrps"]]
                .round(5)
                .to_dict("list"),
                "examples": _examples(found, readings[site.id]),
            }
        charts.append(chart)
    table = pd.concat(tables, ignore_index=True)
    write_csv(table, forecasts.with_name("scores.csv"))
    web = files("sunvane") / "web"
    template = jinja2.Template(
        (files("sunvane.report") / "report.html").read_text("utf-8"), autoescape=True
    )
    page = template.render(
        caption=caption,
        all_hours=all_hours,
        charts=charts,
        totals=table[table["lead_hours"] == "all"].to_dict("records"),
        asset=lambda name: web.joinpath(name).read_text("utf-8"),
    )
    forecasts.with_name("report.html").write_text(page, "utf-8")
    return table


def _examples(found: Forecasts, readings: Series) -> list[dict[str, Any]]:
    """Forecasts spread evenly over the period, so that none is picked for looking good."""
    issues, examples = np.unique(found.issue), []
    for issue in (
        np.unique(issues[np.linspace(0, len(issues) - 1, _EXAMPLES).astype(int)])
        if len(issues)
        else ()
    ):
        rows = found.issue == issue
        fan = (
            at_levels(found.quantiles[rows], found.levels, np.array(_FAN) / 100)
            if len(found.levels)
            else np.empty((0, 0))
        )
        examples.append(
            {
                "issue": int(issue),
                "time": found.valid[rows].tolist(),
                "mean": found.mean[rows].tolist(),
                "quantiles": dict(
                    zip(map(quantile_name, _FAN), fan.round(5).T.tolist(), strict=False)
                ),
                "measured": nullable(readings.at(found.valid[rows])),
            }
        )
    return examples
