"""The bounds of a pooled forecast, and what of it will reach the grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from sunvane.config.portfolio import Portfolio
from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, ints
from sunvane.core.site import Site, digits_for
from sunvane.messages import Forecast, Limit
from sunvane.models.availability import by_minute, delivered
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.models.restrictions import restricted_power


def _most_power(site: Site, ends: Ints, limits: Sequence[Limit] = ()) -> Floats:
    share, set_point = by_minute(site, limits, ends)
    available = site.most_power(ends) * ~sun.night(site, ends)
    return np.asarray(np.minimum(available[:, None] * share, set_point).mean(axis=1))


def _members_most_power(
    portfolio: Portfolio, ends: Ints, limits: Mapping[str, Sequence[Limit]]
) -> Floats:
    total = np.zeros(len(ends))
    for name, member in portfolio.members.items():
        parts = ends[:, None] - np.arange(0, portfolio.site.step, member.site.step)
        power = _most_power(member.site, parts.ravel(), limits.get(name, ())).reshape(parts.shape)
        total += member.factor * power.mean(axis=1) * member.belongs(ends)
    return total


def most_power(
    plant: Site | Portfolio, ends: Ints, limits: Mapping[str, Sequence[Limit]]
) -> Floats:
    """In each step, under each site's limits, and with none from solar plants at night."""
    if isinstance(plant, Site):
        return _most_power(plant, ends, limits.get(plant.id, ()))
    return _members_most_power(plant, ends, limits)


def upper_bound(plant: Site | Portfolio, own: Forecast) -> Floats:
    """The most power in each step, with none from solar plants at night.

    Without `max_power`, an own forecast may know from the readings that a plant exceeds its capacity.
    """
    stated = most_power(plant, ints(own.valid_time), {})
    return np.asarray(np.maximum(stated.round(9), ForecastArrays.of(own).table.max(axis=1)))


def _with_delivered(forecast: Forecast, table: Floats) -> Forecast:
    table = np.minimum(table.round(9), ForecastArrays.of(forecast).table) + 0.0
    quantiles = dict(zip(sorted(forecast.quantiles), table[:, 1:].T.tolist(), strict=True))
    fields = {"delivered_mean": table[:, 0].tolist(), "delivered_quantiles": quantiles}
    return forecast.model_copy(update=fields)


def _limited_like(own: Forecast, pooled: ForecastArrays) -> Floats:
    """Read the pool's delivered power off the own forecast's curve from available to delivered power.

    The curve goes on at its last slope, which is 0 under a set point and a share under an outage.
    """
    available, limited = ForecastArrays.of(own).table, ForecastArrays.of(own, delivered=True).table
    points = slice(1 if own.quantiles else 0, None)
    table = pooled.table
    for step in np.flatnonzero((limited != available).any(axis=1)):
        before, first = np.unique(np.append(0, available[step, points]), return_index=True)
        after = np.append(0, limited[step, points])[first]
        if len(before) > 1:
            slope = np.clip((after[-1] - after[-2]) / (before[-1] - before[-2]), 0, 1)
            beyond = slope * np.maximum(table[step] - before[-1], 0)
            quantiles = (np.interp(table[step], before, after) + beyond)[1:]
            kept = quantiles.sum() / max(table[step, 1:].sum(), 1e-12)
            table[step] = [
                min(kept * table[step, 0], max(quantiles[-1], after[-1] + beyond[0])),
                *quantiles,
            ]
    return table


def delivered_by_portfolio(
    portfolio: Portfolio,
    forecast: Forecast,
    members_sum: Forecast,
    limits: Mapping[str, Sequence[Limit]],
) -> Forecast:
    """Limited as the sum of the members' forecasts is, and never above what their limits allow."""
    if not members_sum.delivered_quantiles and members_sum.delivered_mean == members_sum.mean:
        return forecast
    pooled = ForecastArrays.of(forecast)
    allowed, stated = (_members_most_power(portfolio, pooled.valid, each) for each in (limits, {}))
    ceiling = np.where(allowed < stated, allowed, np.inf)
    return _with_delivered(
        forecast, np.minimum(_limited_like(members_sum, pooled), ceiling[:, None])
    )


def delivered_by_site(
    site: Site, forecast: Forecast, own: Forecast, limits: Sequence[Limit]
) -> Forecast:
    """After the restriction that the own forecast has found, and then the announced limits."""
    limits = [limit for limit in limits if limit.end > forecast.issue_time - site.step]
    if not (own.restriction or limits):
        return forecast
    valid, mean, levels, quantiles = arrays = ForecastArrays.of(forecast)
    partial = own.restriction and own.restriction.kind == "partial-outage"
    if own.restriction and not partial:
        mean, quantiles = restricted_power(site, own.restriction, valid, mean, quantiles, levels)
    table = np.column_stack(delivered(site, limits, valid, mean, quantiles, levels))
    if partial:
        # Its readings are not flagged and have pulled the forecasts down, so its share would count twice.
        table = np.minimum(table, _limited_like(own, arrays).round(digits_for(site.capacity)))
    return _with_delivered(forecast, table)
