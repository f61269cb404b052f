"""What the report draws for one site, as data for `report.js`."""

from typing import Any

import numpy as np
import pandas as pd

from sunvane.core.arrays import nullable
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.messages import quantile_name
from sunvane.models.history import TimeSeries
from sunvane.scores.quantile import at_levels
from sunvane.verification.comparison import bootstrap_interval
from sunvane.verification.pairs import Forecasts, ScoredModel
from sunvane.verification.report.figures import percent
from sunvane.verification.report.tables import EVENTS

Chart = dict[str, Any]
_FAN_PERCENTILES = (5, 25, 75, 95)
_EXAMPLE_COUNT = 12
_SHARE = "% of capacity"
# Factors for x and y. By default, only y is in percent.
_BOTH_PERCENT, _UNSCALED = (100, 100), (1, 1)


def _numbers(values: Any, factor: float = 1) -> list[float | None]:
    scaled = np.asarray(values, float) * factor
    return nullable(np.where(np.isfinite(scaled), scaled, np.nan).round(4))


def _lines(
    table: pd.DataFrame, x: str, y: str, scale: tuple[float, float] = (1, 100), by: str = "model"
) -> list[Chart]:
    if table.empty:
        return []
    table = table[(table[x] != "all") & table[y].notna()]
    return [
        {"label": label, "x": _numbers(rows[x], scale[0]), "y": _numbers(rows[y], scale[1])}
        for label, rows in table.groupby(by, sort=False)
    ]


def _band(label: str, x: Any, low: Any, high: Any) -> Chart:
    return {
        "label": label,
        "x": _numbers(x),
        "low": _numbers(low, 100),
        "high": _numbers(high, 100),
    }


def _chart(title: str, note: str, x: str, y: str, lines: list[Chart], **options: Any) -> Chart:
    return {"title": title, "note": note, "x": x, "y": y, "lines": lines, **options}


def _dated(table: pd.DataFrame, column: str) -> pd.DataFrame:
    table = table[table[column] != "all"]
    return table.assign(time=table[column].to_numpy(str).astype("M8[s]").astype(np.int64))


def comparisons(
    site: Site, tables: dict[str, pd.DataFrame], best_name: str, best: ScoredModel
) -> list[Chart]:
    """The charts that have a line for each model."""

    def by_lead(
        title: str,
        note: str,
        column: str,
        y: str = _SHARE,
        table: pd.DataFrame = tables["scores"],
        **options: Any,
    ) -> Chart:
        lines = _lines(table, "lead_hours", column)
        return _chart(title, note, "Lead (h)", y, lines, step=site.step / HOUR, **options)

    def with_band(title: str, column: str, loss: str) -> Chart:
        days = pd.DataFrame(sums[[loss, f"{loss}_count"]].unstack(fill_value=0))
        low, high = (edge / site.capacity for edge in bootstrap_interval(days, loss))
        band = _band(f"{best_name}, 5–95%", days[loss].columns, low, high)
        right = {"label": "% of mean power", "factor": site.capacity / mean} if mean > 0 else None
        note = "Lower is better. The band comes from resampling whole weeks."
        return by_lead(title, note, column, band=band, right=right)

    sums, mean = best.sums("day", "lead_hours"), best.points["measured"].mean()
    brier, ranks = tables["brier"], tables["ranks"]
    quantile_ranks = ranks if ranks.empty else ranks[ranks["up_to_level"] < 1]
    charts = [
        with_band("CRPS by lead", "ncrps", "crps"),
        with_band("MAE by lead", "nmae", "absolute"),
        by_lead("RMSE by lead", "Of the mean.", "nrmse"),
        by_lead("Bias by lead", "Above zero, the forecast was too low.", "nbias"),
        *(
            by_lead(
                f"Brier skill: power {event}",
                "Against peen, with each lead's own mean. Higher is better.",
                "skill_over_peen",
                "Skill (%)",
                brier[(brier["event"] == event) & (brier["model"] != "peen")],
            )
            for event in EVENTS
            if not brier.empty
        ),
        _chart(
            "Spread against skill",
            "On the diagonal, a model knows how wrong it will be.",
            f"Spread ({_SHARE})",
            f"RMSE ({_SHARE})",
            _lines(tables["spread-skill"], "nspread", "nrmse", _BOTH_PERCENT),
            diagonal=True,
        ),
        _chart(
            "Reliability",
            "On the diagonal, each quantile has its share of readings below it.",
            "Quantile (%)",
            "Readings below it (%)",
            _lines(quantile_ranks, "up_to_level", "share_below", _BOTH_PERCENT),
            diagonal=True,
        ),
        by_lead(
            "Coverage of the 80% interval",
            "It should be 80.",
            "coverage_80",
            "Readings inside (%)",
            ideal=80,
        ),
        by_lead("Width of the 80% interval", "At equal coverage, narrower is better.", "nwidth_80"),
        _chart(
            "Sharpness",
            "The chance given to power above its mean. Sharp models favour the ends.",
            "Chance (%)",
            "Forecasts (%)",
            _lines(tables["sharpness"], "probability", "share", _BOTH_PERCENT),
        ),
        _chart(
            "CRPS by month",
            "Seasons differ, so compare models within a month.",
            "",
            _SHARE,
            _lines(_dated(tables["by-month"], "month"), "time", "ncrps"),
            time=True,
        ),
        _chart(
            "Cumulated squared error",
            "At the lead nearest to 6 h. A lasting change of slope is drift.",
            "",
            "Capacity²",
            _lines(
                _dated(tables["cumulated"], "day"), "time", "cumulated_squared_error", _UNSCALED
            ),
            time=True,
        ),
        _chart(
            "Autocorrelation of errors",
            "What is far from zero could have been foreseen from recent errors.",
            "Lag (h)",
            "Correlation",
            _lines(tables["autocorrelation"], "lag_hours", "autocorrelation", _UNSCALED),
        ),
    ]
    # One month or day makes no course over time.
    return [
        chart
        for chart in charts
        if any(len(line["x"]) > chart.get("time", False) for line in chart["lines"])
    ]


def _rank_histogram(ranks: pd.DataFrame) -> Chart:
    return _chart(
        "Rank histogram",
        f"Missing rate error {percent(ranks['missing_rate_error'].iloc[0], 1)}. "
        "The band is for independent points, so it is strict.",
        "Rank of the reading",
        "Readings (%)",
        _lines(ranks, "rank", "share"),
        bars=True,
        band=_band("Consistent", ranks["rank"], ranks["consistent_from"], ranks["consistent_to"]),
    )


def details(tables: dict[str, pd.DataFrame], model: str) -> list[Chart]:
    """One model's histograms of ranks and errors."""
    rows = {
        name: table[table["model"] == model] for name, table in tables.items() if "model" in table
    }
    total, axes = rows["scores"].iloc[0], (f"Measured minus forecast ({_SHARE})", "Points (%)")
    within, beyond = (percent(total[name], 0) for name in ("within_7.5%", "beyond_17.5%"))
    note = f"{within} are within ±7.5%, and {beyond} beyond 17.5%."
    overall, *subsets = _lines(rows["error-histogram"], "error", "share", _BOTH_PERCENT, "subset")
    by_level = [line for line in subsets if line["label"].startswith("forecast")]
    by_season = [line for line in subsets if line not in by_level]
    return [
        *([_rank_histogram(rows["ranks"])] if len(rows.get("ranks", ())) else []),
        _chart("Errors", note, *axes, [overall], bars=True),
        _chart("Errors by season", "In bins of 5%.", *axes, by_season),
        _chart("Errors by forecast level", "In bins of 5%.", *axes, by_level),
    ]


def examples(forecasts: Forecasts, readings: TimeSeries) -> list[Chart]:
    """Forecasts spread evenly over the period, so that none is picked for looking good."""
    issues, charts = np.unique(forecasts.issue), []
    picks = np.linspace(0, len(issues) - 1, _EXAMPLE_COUNT).astype(int)
    for issue in np.unique(issues[picks]).tolist():
        rows = np.flatnonzero(forecasts.issue == issue)
        example, fan = forecasts.take(rows[np.argsort(forecasts.valid[rows])]), {}
        if len(example.levels) > 1:
            edges = at_levels(example.quantiles, example.levels, np.array(_FAN_PERCENTILES) / 100)
            fan = dict(
                zip(map(quantile_name, _FAN_PERCENTILES), map(_numbers, edges.T), strict=True)
            )
        charts.append(
            {
                "issue": issue,
                "time": example.valid.tolist(),
                "mean": _numbers(example.mean),
                "quantiles": fan,
                "measured": _numbers(readings.at(example.valid)),
            }
        )
    return charts
