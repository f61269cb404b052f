"""Members' forecasts and readings, added up."""

from collections import Counter
from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from sunvane.config.portfolio import Member, Portfolio
from sunvane.core.arrays import Floats, Ints, ints
from sunvane.core.site import digits_for
from sunvane.core.times import DAY, HORIZON, forecast_steps
from sunvane.messages import Contribution, Fallback, Forecast, quantile_name
from sunvane.messages.flags import FAULTS, Flag
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.products.portfolio.dependence import FACTORS, Dependence
from sunvane.scores.quantile import at_levels

_DRAWS = 1024


@cache
def _factors() -> Floats:
    """Evenly spread normal draws, the same every time, so that a forecast follows from its inputs."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return np.asarray(ndtri(qmc.Sobol(FACTORS, seed=0).random(_DRAWS)).T)


def _draw_levels(loadings: Floats) -> Floats:
    """Member × draw. Each member gets every level once, so its distribution is kept exactly."""
    unshared = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1, keepdims=True), 0))
    noise = np.random.default_rng(0).standard_normal((len(loadings), _DRAWS))
    normal = loadings @ _factors()[: loadings.shape[1]] + unshared * noise
    return np.asarray((normal.argsort(axis=1).argsort(axis=1) + 0.5) / _DRAWS)


def on_steps(
    member: Member, forecast: Forecast | None, ends: Ints, step: int, delivered: bool = False
) -> ForecastArrays:
    """A member's forecast in the portfolio's steps and unit, and 0 while it is no member.

    A step that it lacks gets the same time on its last day, or else anything up to its capacity.
    """
    levels = np.linspace(0.01, 0.99, 21)
    values = member.site.capacity * np.tile([1 / 3, *levels**2], (len(ends), 1))
    if forecast:
        curve, last = ForecastArrays.of(forecast, delivered), forecast.valid_time[-1]
        days_back = np.maximum(-((last - ends) // DAY), 0)
        resampled = averaged(
            curve.valid, curve.table, forecast.step_seconds, ends - DAY * days_back, step
        )
        levels, values = (
            curve.levels,
            np.where(np.isnan(resampled), curve.table.mean(axis=0), resampled),
        )
    values = values * (member.factor * member.belongs(ends))[:, None]
    return ForecastArrays(ends, values[:, 0], levels, values[:, 1:])


def _added(curves: list[ForecastArrays], draws: Floats, levels: Floats) -> Floats:
    total = np.zeros((len(curves[0].valid), _DRAWS), np.float32)
    for curve, wanted in zip(curves, draws, strict=True):
        if len(curve.levels):
            total += at_levels(curve.quantiles.astype(np.float32), curve.levels, wanted)
        else:
            total += curve.mean[:, None]
    even = (np.arange(_DRAWS) + 0.5) / _DRAWS
    return at_levels(np.sort(total, axis=1).astype(float), even, levels)


def add_forecasts(
    portfolio: Portfolio,
    forecasts: Mapping[str, Forecast],
    late: Collection[str],
    dependence: Dependence,
    now: int,
    percents: tuple[int, ...],
    horizon: int = HORIZON,
) -> Forecast:
    """Means add. Quantiles come from draws that give members their levels together."""
    site, members = portfolio.site, portfolio.members
    ends, digits = forecast_steps(now, site.step, horizon), digits_for(site.capacity)
    draws, names = _draw_levels(dependence.loadings), list(map(quantile_name, percents))

    def total(delivered: bool, spread: bool) -> tuple[list[float], dict[str, list[float]]]:
        curves = [
            on_steps(member, forecasts.get(name), ends, site.step, delivered)
            for name, member in members.items()
        ]
        mean = np.sum([curve.mean for curve in curves], axis=0).round(digits + 3).tolist()
        if not spread:
            return mean, {}
        table = _added(curves, draws, np.array(percents) / 100).round(digits)
        return mean, dict(zip(names, table.T.tolist(), strict=True))

    given = forecasts.values()
    spread = any(part.quantiles for part in given)
    mean, quantiles = total(False, spread)
    limited = any(part.delivered_quantiles or part.delivered_mean != part.mean for part in given)
    delivered_mean, delivered_quantiles = total(True, spread) if limited else (mean, None)
    models = {part.model for part in given}
    run, source = min(
        ((part.weather_run, part.weather_source) for part in given if part.weather_run),
        default=(None, None),
    )
    return Forecast.model_construct(
        site=site.id,
        model=models.pop() if len(models) == 1 else "mixed",
        model_version=None,
        issue_time=now,
        weather_source=source,
        weather_run=run,
        weather_age_seconds=now - run if run else None,
        unit=site.unit,
        step_seconds=site.step,
        valid_time=ends.tolist(),
        mean=mean,
        quantiles=quantiles,
        delivered_mean=delivered_mean,
        delivered_quantiles=delivered_quantiles,
        fallback=_fallbacks(portfolio, forecasts, late, ends),
        memory=dependence.memory,
        guessed=_guessed(portfolio, forecasts, ends),
        members=[
            Contribution(
                site=name,
                issue_time=forecasts[name].issue_time if name in forecasts else None,
                late=name in late,
                loadings=loadings,
            )
            for (name, member), loadings in zip(
                members.items(), dependence.loadings.tolist(), strict=True
            )
            if member.belongs_within(now, now + horizon)
        ],
    )


def _fallbacks(
    portfolio: Portfolio, forecasts: Mapping[str, Forecast], late: Collection[str], ends: Ints
) -> list[str | None]:
    """A late member always shows. Members' own fallbacks show if they are more than a negligible share."""
    capacities = [Counter[str]() for _ in ends]
    for name, member in portfolio.members.items():
        part, labels = forecasts.get(name), np.full(len(ends), Fallback.LATE_MEMBER, object)
        if part and name not in late:
            if not any(part.fallback) and part.valid_time[-1] >= ends[-1]:
                continue
            labels = np.array([*part.fallback, Fallback.OLDER_FORECAST], object)
            labels = labels[np.searchsorted(ints(part.valid_time), ends)]
        for step in np.flatnonzero(member.belongs(ends) & labels.astype(bool)):
            capacities[step][labels[step]] += member.capacity  # type: ignore[assignment]
    negligible = (1 - portfolio.table.min_coverage) * portfolio.site.capacity
    return [
        Fallback.LATE_MEMBER
        if Fallback.LATE_MEMBER in counts
        else counts.most_common(1)[0][0]
        if counts.total() > negligible
        else None
        for counts in capacities
    ]


def _guessed(
    portfolio: Portfolio, forecasts: Mapping[str, Forecast], ends: Ints
) -> list[bool] | None:
    """The steps at which more than half of the capacity rests on no data."""
    balance = np.zeros(len(ends))
    for name, member in portfolio.members.items():
        part = forecasts.get(name)
        guessed = np.full(len(ends), part is None)
        if part and part.guessed:
            rows = np.searchsorted(part.valid_time, ends)
            guessed = np.array(part.guessed).take(rows, mode="clip")
        balance += member.capacity * member.belongs(ends) * np.where(guessed, 1, -1)
    return (balance > 0).tolist() if (balance > 0).any() else None


def add_readings(
    portfolio: Portfolio, readings: Mapping[str, tuple[TimeSeries, TimeSeries]], ends: Ints
) -> tuple[Floats, Ints]:
    """Power and flags of the sum, from each member's power and flags. NaN while members are missing.

    If the sound members make up `min_coverage` of the capacity, they stand for the whole.
    """
    total, sound_total, capacity, sound_capacity = np.zeros((4, len(ends)))
    flags = np.zeros(len(ends), np.int64)
    for name, member in portfolio.members.items():
        parts = ends[:, None] - np.arange(0, portfolio.site.step, member.site.step)
        power, bits = (series.at(parts) for series in readings[name])
        belongs = member.belongs(ends)
        member_power = np.where(belongs, member.factor * power.mean(axis=1), 0)
        raised = np.bitwise_or.reduce(np.nan_to_num(bits).astype(np.int64), axis=1) * belongs
        sound = belongs & np.isfinite(member_power) & (raised & FAULTS == 0)
        total, flags = total + member_power, flags | raised
        sound_total += np.where(sound, member_power, 0)
        capacity += member.capacity * belongs
        sound_capacity += member.capacity * sound
    enough = (sound_capacity >= portfolio.table.min_coverage * capacity) & (capacity > 0)
    whole = sound_total * (capacity / np.where(enough, sound_capacity, 1))
    flags = np.where(enough, 0, flags | np.isnan(total) * int(Flag.INCOMPLETE))
    return np.where(enough, whole, np.where(capacity > 0, total, np.nan)), flags


def summed_readings(portfolio: Portfolio, members: Mapping[str, ReadingBatch]) -> ReadingBatch:
    """The sum of the members' final readings."""
    final = {}
    for name, batch in members.items():
        power = batch.final()
        final[name] = power, TimeSeries(power.time, batch.latest_flags().astype(float))
    step = portfolio.site.step
    ends = np.unique(-(-np.concatenate([power.time for power, _ in final.values()]) // step) * step)
    total, flags = add_readings(portfolio, final, ends)
    keep = np.isfinite(total)
    return ReadingBatch(ends[keep], total[keep], 0 * ends[keep], flags[keep], ends[keep])
