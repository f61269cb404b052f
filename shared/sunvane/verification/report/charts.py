"""What the report draws for one site, as data for `report.js`."""

from typing import Any

import numpy as np
import pandas as pd

from sunvane.core.arrays import nullable
from sunvane.core.site import Site
from sunvane.messages import quantile_name
from sunvane.models.history import TimeSeries
from sunvane.scores.quantile import at_levels
from sunvane.verification.report.pairs import Forecasts, Scored
from sunvane.verification.report.tables import EVENTS
from sunvane.verification.report.verdict import ratio_interval

Chart = dict[str, Any]
_FAN = (5, 25, 75, 95)
_EXAMPLES = 12
_LEAD, _SHARE = "Lead (h)", "% of capacity"


def _numbers(values: Any, times: float = 1) -> list[float | None]:
    found = np.asarray(values, float) * times
    return nullable(np.where(np.isfinite(found), found, np.nan).round(4))


def _lines(
    table: pd.DataFrame, x: str, y: str, by: str = "model", scale: tuple[float, float] = (1, 100)
) -> list[Chart]:
    if table.empty:
        return []
    table = table[(table[x] != "all") & table[y].notna()]
    return [
        {"label": label, "x": _numbers(own[x], scale[0]), "y": _numbers(own[y], scale[1])}
        for label, own in table.groupby(by, sort=False)
    ]


def _chart(title: str, note: str, x: str, y: str, lines: list[Chart], **more: Any) -> Chart:
    return {"title": title, "note": note, "x": x, "y": y, "lines": lines, **more}


def _by_lead(
    site: Site, table: pd.DataFrame, best: str, own: Scored, score: str, loss: str
) -> Chart:
    sums = own.points.pivot_table(loss, "day", "lead_hours", ["sum", "count"], fill_value=0)
    low, high = ratio_interval(sums["sum"].to_numpy() / site.capacity, sums["count"].to_numpy())
    band = {
        "label": f"{best}, 5–95%",
        "x": _numbers(sums["sum"].columns),
        "low": _numbers(low, 100),
        "high": _numbers(high, 100),
    }
    mean = own.points["measured"].mean()
    right = {"label": "% of mean power", "factor": site.capacity / mean} if mean > 0 else None
    lines = _lines(table, "lead_hours", f"n{score}")
    note = "Lower is better. The band comes from resampling whole weeks."
    return _chart(
        f"{score.upper()} by lead",
        note,
        _LEAD,
        _SHARE,
        lines,
        band=band,
        right=right,
        step=site.step / 3600,
    )


def comparisons(site: Site, tables: dict[str, pd.DataFrame], best: str, own: Scored) -> list[Chart]:
    scores, step = tables["scores"], site.step / 3600

    def dated(table: pd.DataFrame, name: str) -> pd.DataFrame:
        table = table[table[name] != "all"]
        return table.assign(time=table[name].to_numpy(str).astype("M8[s]").astype(np.int64))

    charts = [
        _by_lead(site, scores, best, own, "crps", "crps"),
        _by_lead(site, scores, best, own, "mae", "absolute"),
    ]
    charts += [
        _chart(title, note, _LEAD, _SHARE, _lines(scores, "lead_hours", name), step=step)
        for name, title, note in [
            ("nrmse", "RMSE by lead", "Of the mean."),
            ("nbias", "Bias by lead", "Above zero, the forecast was too low."),
        ]
    ]
    for event in EVENTS if not tables["brier"].empty else ():
        lines = _lines(
            tables["brier"].query("event == @event and model != 'peen'"),
            "lead_hours",
            "skill_over_peen",
        )
        charts.append(
            _chart(
                f"Brier skill: power {event}",
                "Against peen, with each lead's own mean. Higher is better.",
                _LEAD,
                "Skill (%)",
                lines,
                step=step,
            )
        )
    both, ranks = (100, 100), tables["ranks"]
    charts += [
        _chart(
            "Spread against skill",
            "On the diagonal, a model knows how wrong it will be.",
            f"Spread ({_SHARE})",
            f"RMSE ({_SHARE})",
            _lines(tables["spread-skill"], "nspread", "nrmse", scale=both),
            diagonal=True,
        ),
        _chart(
            "Reliability",
            "On the diagonal, each quantile has its share of readings below it.",
            "Quantile (%)",
            "Readings below it (%)",
            _lines(
                ranks if ranks.empty else ranks.query("up_to_level < 1"),
                "up_to_level",
                "share_below",
                scale=both,
            ),
            diagonal=True,
        ),
        _chart(
            "Coverage of the 80% interval",
            "It should be 80.",
            _LEAD,
            "Readings inside (%)",
            _lines(scores, "lead_hours", "coverage_80"),
            step=step,
        ),
        _chart(
            "Width of the 80% interval",
            "At equal coverage, narrower is better.",
            _LEAD,
            _SHARE,
            _lines(scores, "lead_hours", "nwidth_80"),
            step=step,
        ),
        _chart(
            "Sharpness",
            "The chance given to power above its mean. Sharp models favour the ends.",
            "Chance (%)",
            "Forecasts (%)",
            _lines(tables["sharpness"], "probability", "share", scale=both),
        ),
        _chart(
            "CRPS by month",
            "Seasons differ, so compare models within a month.",
            "",
            _SHARE,
            _lines(dated(tables["by-month"], "month"), "time", "ncrps"),
            time=True,
        ),
        _chart(
            "Cumulated squared error",
            "At the lead nearest to 6 h. A lasting change of slope is drift.",
            "",
            "Capacity²",
            _lines(
                dated(tables["cumulated"], "day"), "time", "cumulated_squared_error", scale=(1, 1)
            ),
            time=True,
        ),
        _chart(
            "Autocorrelation of errors",
            "What is far from zero could have been foreseen from recent errors.",
            "Lag (h)",
            "Correlation",
            _lines(tables["autocorrelation"], "lag_hours", "autocorrelation", scale=(1, 1)),
        ),
    ]
    return [chart for chart in charts if chart["lines"]]


def details(tables: dict[str, pd.DataFrame], model: str) -> list[Chart]:
    own = {
        name: table[table["model"] == model] for name, table in tables.items() if "model" in table
    }
    errors, charts, x = own["error-histogram"], [], f"Measured minus forecast ({_SHARE})"
    if len(ranks := own.get("ranks", pd.DataFrame())):
        band = {
            "label": "Consistent",
            "x": _numbers(ranks["rank"]),
            "low": _numbers(ranks["consistent_from"], 100),
            "high": _numbers(ranks["consistent_to"], 100),
        }
        note = f"Missing rate error {ranks['missing_rate_error'].iloc[0]:+.1%}. "
        note += "The band is for independent points, so it is strict."
        charts.append(
            _chart(
                "Rank histogram",
                note,
                "Rank of the reading",
                "Readings (%)",
                _lines(ranks, "rank", "share"),
                bars=True,
                band=band,
            )
        )
    total = own["scores"].iloc[0]
    note = f"{total['within_7.5%']:.0%} are within ±7.5%, and {total['beyond_17.5%']:.0%} beyond 17.5%."
    lines = _lines(errors, "error", "share", "subset", (100, 100))
    return [
        *charts,
        _chart("Errors", note, x, "Points (%)", lines[:1], bars=True),
        _chart(
            "Errors by season",
            "In bins of 5%.",
            x,
            "Points (%)",
            [line for line in lines[1:] if "%" not in line["label"]],
        ),
        _chart(
            "Errors by forecast level",
            "In bins of 5%.",
            x,
            "Points (%)",
            [line for line in lines if "%" in line["label"]],
        ),
    ]


def examples(found: Forecasts, readings: TimeSeries) -> list[Chart]:
    """Forecasts spread evenly over the period, so that none is picked for looking good."""
    issues, shown = np.unique(found.issue), []
    for issue in np.unique(issues[np.linspace(0, len(issues) - 1, _EXAMPLES).astype(int)]).tolist():
        rows = np.flatnonzero(found.issue == issue)
        own = found.take(rows[np.argsort(found.valid[rows])])
        fan: Any = (
            at_levels(own.quantiles, own.levels, np.array(_FAN) / 100).T
            if len(own.levels) > 1
            else []
        )
        quantiles = {
            quantile_name(p): _numbers(values) for p, values in zip(_FAN, fan, strict=False)
        }
        shown.append(
            {
                "issue": issue,
                "time": own.valid.tolist(),
                "mean": _numbers(own.mean),
                "quantiles": quantiles,
                "measured": _numbers(readings.at(own.valid)),
            }
        )
    return shown
