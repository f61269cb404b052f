"""The report's tables, each for one site."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.models import REFERENCES
from sunvane.scores.quantile import at_levels
from sunvane.verification.aggregation import WATCHED_LEAD_HOURS, MeanLosses, skill
from sunvane.verification.pairs import ScoredModel

# The events of the Brier score, each with its threshold as a multiple of the lead's mean power.
EVENTS = {"above the mean": 1.0, "below a quarter of the mean": 0.25}
_SMALL_ERROR, _LARGE_ERROR = 0.075, 0.175  # shares of capacity, as Madsen et al. (2005) quote them
_SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
_HISTOGRAM_LEVELS = np.arange(1, 20) / 20
_MAX_LAG = 48 * HOUR

TableRows = Iterator[dict[str, Any]]


def _score_row(site: Site, means: MeanLosses, points: pd.DataFrame) -> dict[str, float]:
    """The mean losses, and the scores that need the points themselves."""
    pair = {"measured": points["measured"].to_numpy(), "forecast": points["mean"].to_numpy()}
    in_unit = {name: getattr(means, name) for name in ("bias", "mae", "rmse", "crps", "pinball")}
    in_unit["sde"] = scores.sde(**pair)
    return {
        "n": means.n,
        **{f"n{name}": score / site.capacity for name, score in in_unit.items()},
        **in_unit,
        "mean_power": means.mean_power,
        **{
            f"{name}_over_mean": scores.normalised(score=score, by=means.mean_power)
            for name, score in in_unit.items()
        },
        "surplus_energy": scores.surplus(**pair) * site.step / HOUR,
        "r2": scores.r2(**pair),
        "ksi": scores.ksi(**pair),
        "within_7.5%": scores.share_within(**pair, limit=_SMALL_ERROR * site.capacity),
        "beyond_17.5%": 1 - scores.share_within(**pair, limit=_LARGE_ERROR * site.capacity),
        "coverage_80": means.coverage,
        "nwidth_80": points["width"].mean() / site.capacity,
    }


def score_table(site: Site, models: dict[str, ScoredModel], by: str) -> pd.DataFrame:
    """Scores in total and grouped by `by`, with the skill over each reference on the same points."""
    means, rows = dict[tuple[str, str], MeanLosses](), {}
    for name, model in models.items():
        sums = model.sums(by).to_numpy()
        groups = [("all", model.points), *model.points.groupby(by)]
        for (key, points), group_sums in zip(groups, [sums.sum(axis=0), *sums], strict=True):
            label = f"{key:g}" if isinstance(key, float) else str(key)
            means[name, label] = MeanLosses.of(group_sums.tolist())
            rows[name, label] = _score_row(site, means[name, label], points)
    for (name, label), row in rows.items():
        for reference in REFERENCES:
            if (reference, label) in rows and models[name].compared and models[reference].compared:
                losses, reference_losses = means[name, label], means[reference, label]
                sde = scores.improvement(score=row["sde"], reference=rows[reference, label]["sde"])
                gains = {**skill(losses, reference_losses), "sde": sde}
                for score in ("mae", "rmse", "sde", "crps"):
                    row[f"{score}_gain_over_{reference}"] = gains[score]
                row[f"mse_skill_over_{reference}"] = scores.improvement(
                    score=losses.mse, reference=reference_losses.mse
                )
    return pd.DataFrame(
        {"model": name, by: label, **row, "unit": site.unit} for (name, label), row in rows.items()
    )


def error_histograms(site: Site, model: ScoredModel) -> TableRows:
    """For all points, by season, and by the quarter of capacity that was forecast."""
    points = model.points
    season = np.take(_SEASONS, points["month"].str[5:].astype(int) % 12 // 3)
    quarter = (points["mean"] / site.capacity * 4).clip(0, 3).astype(int)
    level = quarter.map(lambda number: f"forecast {25 * number}-{25 * number + 25}%")
    for subset, rows in [("all", points), *points.groupby(season), *points.groupby(level)]:
        centres, shares = scores.error_histogram(
            measured=rows["measured"], forecast=rows["mean"], capacity=site.capacity
        )
        for centre, share in zip(centres, shares, strict=True):
            yield {"subset": subset, "error": centre, "share": share}


def ranks(site: Site, model: ScoredModel) -> TableRows:
    """The rank histogram, on at most 19 levels as in the papers."""
    levels, quantiles = model.forecasts.levels, model.forecasts.quantiles
    if len(levels) > len(_HISTOGRAM_LEVELS) and levels[0] <= 0.05 and levels[-1] >= 0.95:
        levels, quantiles = _HISTOGRAM_LEVELS, at_levels(quantiles, levels, _HISTOGRAM_LEVELS)
    measured = model.points["measured"].to_numpy()
    arrays = {"measured": measured, "quantiles": quantiles, "levels": levels}
    shares, missing = scores.rank_histogram(**arrays), scores.missing_rate_error(**arrays)
    low, high = scores.consistency_bars(levels=levels, count=len(model.points))
    for rank, level in enumerate([*levels, 1]):
        yield {
            "rank": rank + 1,
            "up_to_level": level,
            "share": shares[rank],
            "consistent_from": low[rank],
            "consistent_to": high[rank],
            "share_below": shares[: rank + 1].sum(),
            "missing_rate_error": missing,
        }


def spread_skill(site: Site, model: ScoredModel) -> TableRows:
    quantiles, levels = model.forecasts.quantiles, model.forecasts.levels
    bins = scores.spread_skill(
        measured=model.points["measured"], quantiles=quantiles, levels=levels
    )
    for spread, rmse in zip(*bins, strict=True):
        yield {"nspread": spread / site.capacity, "nrmse": rmse / site.capacity}


def _outcomes(model: ScoredModel, event: str) -> pd.DataFrame:
    """For each point: whether one of `EVENTS` happened, its forecast probability, and the loss."""
    points = model.points
    threshold = EVENTS[event] * points.groupby("lead_hours")["measured"].transform("mean")
    probability = scores.exceedance(
        quantiles=model.forecasts.quantiles, levels=model.forecasts.levels, threshold=threshold
    )
    happened = points["measured"] > threshold
    if event.startswith("below"):
        probability, happened = 1 - probability, ~happened
    return points[["lead_hours"]].assign(
        happened=happened, probability=probability, loss=(probability - happened) ** 2
    )


def brier(models: dict[str, ScoredModel]) -> TableRows:
    for event in EVENTS:
        outcomes = {
            name: _outcomes(model, event)
            for name, model in models.items()
            if len(model.forecasts.levels) and len(model.points)
        }
        for name, points in outcomes.items():
            comparable = "peen" in outcomes and models["peen"].compared and models[name].compared
            points = points.assign(reference=outcomes["peen"]["loss"] if comparable else np.nan)
            for lead, rows in [("all", points), *points.groupby("lead_hours")]:
                parts = scores.brier(happened=rows["happened"], probability=rows["probability"])
                gain = scores.improvement(score=parts.score, reference=rows["reference"].mean())
                labels = {"model": name, "event": event, "lead_hours": lead}
                yield {**labels, **parts._asdict(), "skill_over_peen": gain}


def sharpness(site: Site, model: ScoredModel) -> TableRows:
    shares = scores.sharpness(probability=_outcomes(model, "above the mean")["probability"])
    return ({"probability": tenth / 10, "share": share} for tenth, share in enumerate(shares))


def _at_watched_lead(model: ScoredModel) -> pd.DataFrame:
    """For each valid time, the point whose lead is nearest to the watched one."""
    order = (model.points["lead_hours"] - WATCHED_LEAD_HOURS).abs().argsort(kind="stable")
    return model.points.iloc[order].drop_duplicates("valid").sort_values("valid")


def cumulated(site: Site, model: ScoredModel) -> TableRows:
    points = _at_watched_lead(model)
    running = scores.cumulated_squared_error(measured=points["measured"], forecast=points["mean"])
    day_ends = points.assign(total=running / site.capacity**2).drop_duplicates("day", keep="last")
    for day, total in zip(day_ends["day"], day_ends["total"], strict=True):
        yield {"day": str(np.datetime64(day, "D")), "cumulated_squared_error": total}


def autocorrelation(site: Site, model: ScoredModel) -> TableRows:
    points = _at_watched_lead(model).set_index("valid")
    points = points.reindex(range(points.index[0], points.index[-1] + 1, site.step))
    correlations = scores.error_autocorrelation(
        measured=points["measured"], forecast=points["mean"], lags=_MAX_LAG // site.step
    )
    for lag, correlation in enumerate(correlations):
        yield {"lag_hours": lag * site.step / HOUR, "autocorrelation": correlation}


_MEAN_TABLES = {
    "error-histogram": error_histograms,
    "cumulated": cumulated,
    "autocorrelation": autocorrelation,
}
_QUANTILE_TABLES = {"ranks": ranks, "spread-skill": spread_skill, "sharpness": sharpness}


def site_tables(site: Site, models: dict[str, ScoredModel]) -> dict[str, pd.DataFrame]:
    tables = {
        "scores": score_table(site, models, "lead_hours"),
        "by-forecast-day": score_table(site, models, "forecast_day"),
        "by-month": score_table(site, models, "month"),
        "excluded": pd.DataFrame(
            {"model": name, "scored": len(model.points), **model.excluded}
            for name, model in models.items()
        ),
        "brier": pd.DataFrame(brier(models)),
    }
    for table, rows_of in (_MEAN_TABLES | _QUANTILE_TABLES).items():
        tables[table] = pd.DataFrame(
            {"model": name, **row}
            for name, model in models.items()
            if len(model.points) and (table in _MEAN_TABLES or len(model.forecasts.levels) > 1)
            for row in rows_of(site, model)
        )
    return tables
