"""The report's tables, each for one site."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.models import REFERENCES
from sunvane.scores.quantile import at_levels
from sunvane.verification.report.pairs import Scored

EVENTS = {"above the mean": 1.0, "below a quarter of the mean": 0.25}
_SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
_TWENTIETHS = np.arange(1, 20) / 20

Rows = Iterator[dict[str, Any]]


def _scores(site: Site, points: pd.DataFrame) -> dict[str, float]:
    y, capacity = points["measured"].to_numpy(), site.capacity
    mean, median = (
        {"measured": y, "forecast": points[name].to_numpy()} for name in ("mean", "median")
    )
    means = points[["measured", "crps", "pinball", "inside", "width"]].mean()
    plain = {
        "bias": scores.bias(**mean),
        "mae": scores.mae(**median),
        "rmse": scores.rmse(**mean),
        "crps": means["crps"],
        "pinball": means["pinball"],
        "sde": scores.sde(**mean),
    }
    return {
        "n": len(y),
        **{f"n{name}": value / capacity for name, value in plain.items()},
        **plain,
        "mean_power": means["measured"],
        **{
            f"{name}_over_mean": scores.normalised(score=v, by=means["measured"])
            for name, v in plain.items()
        },
        "surplus_energy": scores.surplus(**mean) * site.step / HOUR,
        "r2": scores.r2(**mean),
        "ksi": scores.ksi(**mean),
        "within_7.5%": scores.share_within(**mean, limit=0.075 * capacity),
        "beyond_17.5%": 1 - scores.share_within(**mean, limit=0.175 * capacity),
        "coverage_80": means["inside"],
        "nwidth_80": means["width"] / capacity,
    }


def score_table(site: Site, models: dict[str, Scored], by: str) -> pd.DataFrame:
    """In total and by `by`, with the improvement over each reference that has the same points."""
    rows = {
        (name, f"{key:g}" if isinstance(key, float) else str(key)): _scores(site, part)
        for name, own in models.items()
        for key, part in [("all", own.points), *own.points.groupby(by)]
    }
    for (name, key), row in rows.items():
        for reference in REFERENCES:
            if (reference, key) in rows and models[name].compared and models[reference].compared:
                theirs = rows[reference, key]
                for score in ("mae", "rmse", "sde", "crps"):
                    row[f"{score}_gain_over_{reference}"] = scores.improvement(
                        score=row[score], reference=theirs[score]
                    )
                row[f"mse_skill_over_{reference}"] = scores.improvement(
                    score=row["rmse"] ** 2, reference=theirs["rmse"] ** 2
                )
    return pd.DataFrame(
        [{"model": name, by: key, **row, "unit": site.unit} for (name, key), row in rows.items()]
    )


def error_histograms(site: Site, own: Scored) -> Rows:
    points = own.points
    season = pd.Series(
        np.take(_SEASONS, points["month"].str[5:].astype(int) % 12 // 3), points.index
    )
    quarter = (points["mean"] / site.capacity * 4).clip(0, 3).astype(int)
    level = quarter.map(lambda q: f"forecast {25 * q}-{25 * q + 25}%")
    for subset, part in [("all", points), *points.groupby(season), *points.groupby(level)]:
        bins = scores.error_histogram(
            measured=part["measured"], forecast=part["mean"], capacity=site.capacity
        )
        yield from (
            {"subset": subset, "error": centre, "share": share}
            for centre, share in zip(*bins, strict=True)
        )


def _coarse(own: Scored) -> dict[str, Floats]:
    """At most 19 levels, as in the papers' histograms."""
    levels, quantiles = own.forecasts.levels, own.forecasts.quantiles
    if len(levels) > 19 and levels[0] <= 0.05 <= 0.95 <= levels[-1]:
        levels, quantiles = _TWENTIETHS, at_levels(quantiles, levels, _TWENTIETHS)
    return {"measured": own.points["measured"].to_numpy(), "quantiles": quantiles, "levels": levels}


def ranks(site: Site, own: Scored) -> Rows:
    coarse = _coarse(own)
    shares, missing = scores.rank_histogram(**coarse), scores.missing_rate_error(**coarse)
    low, high = scores.consistency_bars(levels=coarse["levels"], count=len(own.points))
    for rank, level in enumerate([*coarse["levels"], 1]):
        yield {
            "rank": rank + 1,
            "up_to_level": level,
            "share": shares[rank],
            "consistent_from": low[rank],
            "consistent_to": high[rank],
            "share_below": shares[: rank + 1].sum(),
            "missing_rate_error": missing,
        }


def spread_skill(site: Site, own: Scored) -> Rows:
    found = scores.spread_skill(
        measured=own.points["measured"],
        quantiles=own.forecasts.quantiles,
        levels=own.forecasts.levels,
    )
    return (
        {"nspread": spread / site.capacity, "nrmse": rmse / site.capacity}
        for spread, rmse in zip(*found, strict=True)
    )


def event(own: Scored, name: str) -> pd.DataFrame:
    """Whether each point met an event that is defined by its lead's mean power, and the forecast chance."""
    points = own.points
    threshold = EVENTS[name] * points.groupby("lead_hours")["measured"].transform("mean")
    above = scores.exceedance(
        quantiles=own.forecasts.quantiles, levels=own.forecasts.levels, threshold=threshold
    )
    happened = points["measured"] > threshold
    chance, happened = (above, happened) if name.startswith("above") else (1 - above, ~happened)
    return points[["lead_hours", "day"]].assign(
        happened=happened, chance=chance, loss=(chance - happened) ** 2
    )


def brier(models: dict[str, Scored]) -> Rows:
    for name in EVENTS:
        events = {
            model: event(own, name)
            for model, own in models.items()
            if len(own.forecasts.levels) and len(own.points)
        }
        for model, points in events.items():
            against = "peen" in events and models["peen"].compared and models[model].compared
            points = points.assign(theirs=events["peen"]["loss"] if against else np.nan)
            for lead, part in [("all", points), *points.groupby("lead_hours")]:
                found = scores.brier(happened=part["happened"], probability=part["chance"])
                skill = scores.improvement(score=found.score, reference=part["theirs"].mean())
                yield {
                    "model": model,
                    "event": name,
                    "lead_hours": lead,
                    **found._asdict(),
                    "skill_over_peen": skill,
                }


def sharpness(site: Site, own: Scored) -> Rows:
    shares = scores.sharpness(probability=event(own, "above the mean")["chance"])
    return ({"probability": tenth / 10, "share": share} for tenth, share in enumerate(shares))


def _nearest(own: Scored, hours: float) -> pd.DataFrame:
    """For each time, the forecast whose lead is nearest to so many hours."""
    order = (own.points["lead_hours"] - hours).abs().argsort(kind="stable")
    return own.points.iloc[order].drop_duplicates("valid").sort_values("valid")


def cumulated(site: Site, own: Scored) -> Rows:
    points = _nearest(own, 6)
    total = (
        scores.cumulated_squared_error(measured=points["measured"], forecast=points["mean"])
        / site.capacity**2
    )
    ends = points.assign(total=total).groupby("day")["total"].last()
    return (
        {"day": str(np.datetime64(int(str(day)), "D")), "cumulated_squared_error": v}
        for day, v in ends.items()
    )


def autocorrelation(site: Site, own: Scored) -> Rows:
    points = _nearest(own, 6).set_index("valid")
    points = points.reindex(range(points.index[0], points.index[-1] + 1, site.step))
    found = scores.error_autocorrelation(
        measured=points["measured"], forecast=points["mean"], lags=48 * HOUR // site.step
    )
    return (
        {"lag_hours": lag * site.step / HOUR, "autocorrelation": value}
        for lag, value in enumerate(found)
    )


def site_tables(site: Site, models: dict[str, Scored]) -> dict[str, pd.DataFrame]:
    found = {
        "scores": score_table(site, models, "lead_hours"),
        "by-forecast-day": score_table(site, models, "forecast_day"),
        "by-month": score_table(site, models, "month"),
        "excluded": pd.DataFrame(
            [{"model": n, "scored": len(own.points), **own.excluded} for n, own in models.items()]
        ),
        "brier": pd.DataFrame(brier(models)),
    }
    for_all = {
        "error-histogram": error_histograms,
        "cumulated": cumulated,
        "autocorrelation": autocorrelation,
    }
    for name, rows in (
        for_all | {"ranks": ranks, "spread-skill": spread_skill, "sharpness": sharpness}
    ).items():
        found[name] = pd.DataFrame(
            {"model": model, **row}
            for model, own in models.items()
            if len(own.points) and (name in for_all or len(own.forecasts.levels) > 1)
            for row in rows(site, own)
        )
    return found
