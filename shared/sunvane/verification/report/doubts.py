"""Reasons to doubt a model's scores: a wrong unit or clock, hindsight, and fallbacks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sunvane.core.site import WATTS, Site
from sunvane.core.times import DAY, HOUR, format_duration
from sunvane.models import REFERENCES
from sunvane.models.history import TimeSeries
from sunvane.verification.pairs import Forecasts, ScoredModel, SiteResults, final_readings

_NOTABLE_SHARE = 0.25  # of a model's points, for fallbacks and flagged readings
_MIN_POINTS = 48  # for a judgement from errors
_FAR_ABOVE_CAPACITY = 2.0
_FAR_BELOW_READINGS = 0.2  # mean forecast over mean reading
_FOLLOWS_READINGS = 0.3  # a correlation
_BEYOND_NOWCAST = 6 * HOUR  # sooner, a forecast may follow the last reading closely, and lag it
_TOO_ACCURATE = 0.01  # RMSE over the readings' standard deviation
_SHIFT_GAIN = 0.25  # of the mean squared error


def _likely_unit(site: Site, factor: float) -> str:
    """What values may be in, if they are about `factor` times what the site's unit would give."""
    units = {name: WATTS[site.unit] / watts for name, watts in WATTS.items() if name != site.unit}
    units |= {"shares of capacity": 1 / site.capacity, "percent of capacity": 100 / site.capacity}
    misses = {name: abs(np.log(factor / own)) for name, own in units.items()}
    likely = [name for name, miss in misses.items() if miss < np.log(2)]
    return " or ".join(likely) or "another unit"


def wrong_scales(results: SiteResults) -> dict[str, str]:
    """For each model whose values cannot be in the site's unit, why not."""
    site, reasons = results.site, {}
    readings = final_readings(results.records.readings, keep_flagged=False)
    for name, forecasts in results.models.items():
        measured = readings.at(forecasts.valid)
        mean, measured = forecasts.mean[np.isfinite(measured)], measured[np.isfinite(measured)]
        if name in REFERENCES or measured.sum() <= 0 or mean.sum() <= 0:
            continue
        factor = mean.sum() / measured.sum()
        if np.quantile(mean, 0.9) > _FAR_ABOVE_CAPACITY * site.capacity:
            sign = "far above the capacity"
        elif (
            factor < _FAR_BELOW_READINGS
            and len(mean) >= _MIN_POINTS
            and min(mean.std(), measured.std()) > 0
            and np.corrcoef(mean, measured)[0, 1] > _FOLLOWS_READINGS
        ):
            sign = "far below the readings"
        else:
            continue
        unit = _likely_unit(site, factor)
        reasons[name] = f"its values are {sign}, so they may be in {unit} and not in {site.unit}"
    return reasons


def _repeats_later_forecasts(forecasts: Forecasts) -> bool:
    """Whether most long leads copy an issue a day or more later (Sperati et al., 2015, section 3).

    An honest forecast repeats itself too: until its next weather run, at zero and at full power,
    as a fallback, and where it is the same profile on every day. Those steps do not count.
    """
    steps = pd.DataFrame(
        {"issue": forecasts.issue, "valid": forecasts.valid, "mean": forecasts.mean}
    )[~forecasts.fallback].sort_values(["valid", "issue"])
    last = steps.groupby("valid")[["issue", "mean"]].transform("last")
    steps = steps.assign(time_of_day=steps["valid"] % DAY)
    telling = (
        (last["issue"] - steps["issue"] >= DAY)
        & steps["mean"].between(0, steps["mean"].max(), "neither")
        & ~steps.duplicated(["issue", "time_of_day", "mean"], keep=False)
    )
    # A climatology by season has few distinct values.
    diverse = steps["mean"][telling].nunique() > max(steps["valid"][telling].nunique() / 8, 24)
    return bool(diverse and (last["mean"] == steps["mean"])[telling].mean() > 0.5)


def _better_shift(site: Site, points: pd.DataFrame, readings: TimeSeries) -> int | None:
    """The seconds to add to the valid times, if that makes the errors far smaller."""
    shifts = np.unique(np.outer([-1, 0, 1], [site.step, HOUR, 2 * HOUR]))
    measured = readings.at(points["valid"].to_numpy()[:, None] + shifts)
    squared = (measured - points["mean"].to_numpy()[:, None]) ** 2
    squared = squared[np.isfinite(squared).all(axis=1)]
    if len(squared) < _MIN_POINTS:
        return None
    totals = squared.sum(axis=0)
    is_better = totals.min() < (1 - _SHIFT_GAIN) * totals[shifts == 0][0]
    return int(shifts[totals.argmin()]) if is_better else None


def doubts(results: SiteResults, name: str, model: ScoredModel) -> Iterator[str]:
    """Each is a sentence that follows the model's name and site."""
    if not len(model.points):
        return
    if (share := model.forecasts.fallback.mean()) > _NOTABLE_SHARE:
        yield f"{share:.0%} of its points are fallbacks, for want of weather or readings"
    if name in REFERENCES:  # they are made of past readings, which they repeat and lag by design
        return
    if _repeats_later_forecasts(results.models[name]):
        yield "its long leads repeat what later issues say, so it may have been made afterwards"
    far = model.points[model.points["lead_hours"] > _BEYOND_NOWCAST / HOUR]
    rmse = (far["error"] ** 2).mean() ** 0.5
    if len(far) >= _MIN_POINTS and rmse < _TOO_ACCURATE * far["measured"].std():
        yield "it matches the readings even at long leads, so it may have been made afterwards"
    readings = final_readings(results.records.readings, keep_flagged=False)
    if shift := _better_shift(results.site, far, readings):
        yield (
            f"it fits the readings {format_duration(abs(shift))} "
            f"{'later' if shift > 0 else 'earlier'} far better; "
            "check the time zones, and that each time is the end of its step"
        )


def reading_doubts(models: dict[str, ScoredModel]) -> Iterator[str]:
    """Each is a sentence that follows the site's name."""
    flagged = sum(model.excluded["flagged"] for model in models.values())
    sound = sum(model.scorable for model in models.values())
    if flagged > _NOTABLE_SHARE * (flagged + sound):
        yield (
            f"{flagged / (flagged + sound):.0%} of the points are left out for a flagged reading; "
            "check the meter, and the site's capacity and unit"
        )
