"""A forecast on other steps than its own, such as a market's."""

import numpy as np

from sunvane.core.arrays import Floats, Ints, ints
from sunvane.core.site import Site, digits_for
from sunvane.core.times import forecast_steps
from sunvane.messages import Forecast, quantile_name
from sunvane.models.forecast_arrays import ForecastArrays, averaged


def power_fields(forecast: Forecast, available: Floats, delivered: Floats) -> dict[str, object]:
    """New means and quantiles for a forecast, from two tables of step × (mean, its quantiles)."""
    names = [quantile_name(round(100 * level)) for level in ForecastArrays.of(forecast).levels]

    def quantiles(table: Floats) -> dict[str, list[float]]:
        return dict(zip(names, np.sort(table[:, 1:], axis=1).T.tolist(), strict=True))

    return {
        "mean": available[:, 0].tolist(),
        "quantiles": quantiles(available),
        "delivered_mean": delivered[:, 0].tolist(),
        "delivered_quantiles": forecast.delivered_quantiles and quantiles(delivered),
    }


def regridded(forecast: Forecast, ends: Ints, step: int, capacity: float) -> Forecast | None:
    """The forecast on the steps that end at `ends`; None if it does not cover them all."""
    tables = []
    for arrays in (ForecastArrays.of(forecast), ForecastArrays.of(forecast, delivered=True)):
        table = averaged(arrays.valid, arrays.table, forecast.step_seconds, ends, step)
        if np.isnan(table).any():
            return None
        tables.append(table.round(digits_for(capacity)) + 0.0)  # adding 0 turns -0.0 into 0.0
    first, last = np.searchsorted(ints(forecast.valid_time), [ends - step + 1, ends])
    overlaps = [slice(a, b + 1) for a, b in zip(first, last, strict=True)]
    guessed = [any((forecast.guessed or [])[steps]) for steps in overlaps]
    return forecast.model_copy(
        update={
            "step_seconds": step,
            "valid_time": ends.tolist(),
            **power_fields(forecast, *tables),
            "fallback": [next(filter(None, forecast.fallback[steps]), None) for steps in overlaps],
            "guessed": guessed if any(guessed) else None,
            "member_power": {},
            "warnings": [
                w for w in forecast.warnings if w.start < ends[-1] and w.end > ends[0] - step
            ],
        }
    )


def for_scoring(site: Site, product: Forecast) -> Forecast:
    """On the market's steps if each is made of whole readings, and otherwise on the site's."""
    step, valid = product.step_seconds, product.valid_time
    if step % site.step == 0 and valid[0] % step == 0:
        return product
    start = valid[0] - step
    ends = forecast_steps(start, site.step, valid[-1] - start)
    return regridded(product, ends[ends - site.step >= start], site.step, site.capacity) or product
