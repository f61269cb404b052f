"""The day-ahead product: one market day, cut from a forecast."""

from datetime import date

import numpy as np

from sunvane.config.market import Market
from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.errors import InputError
from sunvane.core.site import Site, digits_for
from sunvane.core.times import forecast_steps, iso, market_day
from sunvane.messages import DayAhead, Fallback, Forecast, Override, quantile_name
from sunvane.models.forecast_arrays import ForecastArrays, averaged
from sunvane.products.bids import bid_level

MODEL = "day-ahead"
OVERRIDDEN = "day-ahead-override"


def _columns(curve: ForecastArrays, table: Floats) -> tuple[list[float], dict[str, list[float]]]:
    names = [quantile_name(round(100 * level)) for level in curve.levels]
    quantiles = np.sort(table[:, 1:], axis=1).T.tolist()
    return table[:, 0].tolist(), dict(zip(names, quantiles, strict=True))


def regridded(forecast: Forecast, ends: Ints, step: int, capacity: float) -> Forecast | None:
    """The forecast on other steps; None if it does not reach them all."""
    found = []
    for curve in (ForecastArrays.of(forecast), ForecastArrays.of(forecast, delivered=True)):
        table = averaged(curve.valid, curve.table, forecast.step_seconds, ends, step)
        if np.isnan(table).any():
            return None
        found.append(_columns(curve, table.round(digits_for(capacity)) + 0.0))
    valid = ints(forecast.valid_time)
    first, last = np.searchsorted(valid, [ends - step + 1, ends])
    guessed = [any((forecast.guessed or [])[a : b + 1]) for a, b in zip(first, last, strict=True)]
    return forecast.model_copy(
        update={
            "step_seconds": step,
            "valid_time": ends.tolist(),
            "mean": found[0][0],
            "quantiles": found[0][1],
            "delivered_mean": found[1][0],
            "delivered_quantiles": forecast.delivered_quantiles and found[1][1],
            "fallback": [
                next(filter(None, forecast.fallback[a : b + 1]), None)
                for a, b in zip(first, last, strict=True)
            ],
            "guessed": guessed if any(guessed) else None,
            "warnings": [
                w for w in forecast.warnings if w.start < ends[-1] and w.end > ends[0] - step
            ],
        }
    )


def freeze(market: Market, site: Site, forecast: Forecast, day: date) -> DayAhead | None:
    step, gate = market.step_of(site), market.gate_of(day)
    cut = regridded(forecast, market_day(day, market.timezone, step), step, site.capacity)
    if cut is None:
        return None
    level = bid_level(market.cost_long or 1, market.cost_short or 1)
    bid = ForecastArrays.of(cut, delivered=True).at(np.array([level]))[:, 0]
    older = Fallback.OLDER_FORECAST if forecast.issue_time < gate else None
    return DayAhead(
        **{**dict(cut), "fallback": [why or older for why in cut.fallback]},
        day=day,
        timezone=market.timezone,
        gate=gate,
        bid=bid.round(digits_for(site.capacity)).tolist(),
        bid_level=round(level, 6),
    )


def check_override(market: Market, plant: Site | Portfolio, change: Override) -> None:
    site = plant if isinstance(plant, Site) else plant.site
    step = market.step_of(site)
    steps = market_day(change.day, market.timezone, step)
    if change.time >= steps[0] - step:
        raise InputError(f"the market day {change.day} has begun")
    if change.day > market.open_day(change.time):
        raise InputError(f"the next day that is open is {market.open_day(change.time)}")
    if len(change.power) != len(change.valid_time) or len({*change.valid_time}) < len(change.power):
        raise InputError("give one power for each valid_time, and each valid_time once")
    if wrong := {*change.valid_time} - {*steps.tolist()}:
        raise InputError(f"{iso(min(wrong))} does not end a step of the market day {change.day}")
    limits = plant.most_power(ints(change.valid_time)).tolist()
    for end, power, limit in zip(change.valid_time, change.power, limits, strict=True):
        if not 0 <= power <= limit * (1 + 1e-9):
            raise InputError(
                f"power must be from 0 to {limit:g} {site.unit}, the most that the plant can make, "
                f"but is {power:g} for {iso(end)}"
            )


def overridden(site: Site, product: DayAhead, change: Override) -> DayAhead:
    """The trader's power becomes the bid and the delivered mean, and the distribution moves with it."""
    rows = np.searchsorted(product.valid_time, change.valid_time)
    bid, shift = floats(product.bid), np.zeros(len(product.bid))
    bid[rows] = change.power
    shift[rows] = bid[rows] - floats(product.delivered_mean)[rows]
    guessed = [own and row not in rows for row, own in enumerate(product.guessed or ())]
    moved = []
    for curve in (ForecastArrays.of(product), ForecastArrays.of(product, delivered=True)):
        top = max(site.max_power or site.capacity, curve.table.max(), *change.power)
        table = np.clip(curve.table + shift[:, None], 0, top)
        moved.append(_columns(curve, table.round(digits_for(site.capacity) + 3) + 0.0))
    return product.model_copy(
        update={
            "revision": product.revision + 1,
            "mean": moved[0][0],
            "quantiles": moved[0][1],
            "delivered_mean": moved[1][0],
            "delivered_quantiles": product.delivered_quantiles and moved[1][1],
            "bid": bid.tolist(),
            "guessed": guessed if any(guessed) else None,
            "overrides": [*product.overrides, change],
        }
    )


def for_scoring(site: Site, product: Forecast) -> Forecast:
    """On steps that whole readings make up: its own if they can be, and else the site's."""
    step, valid = product.step_seconds, product.valid_time
    if step % site.step == 0 and valid[0] % step == 0:
        return product
    start = valid[0] - step
    ends = forecast_steps(start, site.step, valid[-1] - start)
    return regridded(product, ends[ends - site.step >= start], site.step, site.capacity) or product
