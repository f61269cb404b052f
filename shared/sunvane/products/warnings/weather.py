"""Warnings that follow from the weather itself: storm, icing and snow.

Icing and snow rest on published rules alone. No data set here has such events to check them on, so
they change no forecast and are marked as not validated.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sunvane.core.arrays import Columns, Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import WarningName, WeatherWarning
from sunvane.models.base import ForecastContext, Prediction

_MIN_PROBABILITY = 0.1
_MIN_SHARE = 0.25  # of a farm that is shut down, or of the panels that are under snow
_MAX_GAP, _MAX_SNOW_GAP = 3 * HOUR, 18 * HOUR  # within one warning; that of snow spans a night
_TEMPERATURE_ERRORS = 1.5 * ndtri((np.arange(9) + 0.5) / 9)  # K, an assumed forecast error
_SPIN_UP = 3 * DAY  # ice and snow stay after the weather that brought them
_SATURATED, _MIN_PRECIPITATION = 95, 0.1  # % relative humidity; mm/h
_THAW, _THAW_FOR = 0.5, 6 * HOUR  # °C; when the Finnish Icing Atlas takes blades to be clear again
_ICING_FOR = 2 * HOUR
_LAPSE_RATE = 0.0065  # K/m, of the standard atmosphere
_SNOW_PER_RAIN = 1.0  # cm of snow for each mm of water


def _periods(
    name: WarningName, site: Site, valid: Ints, occurs: Mask, loss: Floats
) -> Iterator[WeatherWarning]:
    """One warning for each period of likely steps. `occurs` and `loss`, in power, are step × draw."""
    steps = np.flatnonzero((occurs.mean(axis=1) >= _MIN_PROBABILITY) & loss.any(axis=1))
    gap = _MAX_SNOW_GAP if name == "snow" else _MAX_GAP
    for period in np.split(steps, np.flatnonzero(np.diff(valid[steps]) > gap) + 1):
        if len(period):
            in_period = occurs[period].any(axis=0)
            worst = loss[period][:, in_period].max(axis=0).mean()
            yield WeatherWarning(
                name=name,
                start=int(valid[period[0]]) - site.step,
                end=int(valid[period[-1]]),
                probability=round(float(in_period.mean()), 2),
                size=round(-float(worst) / site.capacity, 3),
                validated=name == "storm",
            )


def storms(site: Site, valid: Ints, running: Floats | None) -> Iterator[WeatherWarning]:
    """Warnings for the periods in which high wind may shut down a quarter of the farm or more."""
    if running is not None:
        stopped = 1 - running[:, :, 1:].reshape(len(valid), -1)
        built = site.capacity * site.built_share(valid)[:, None]
        yield from _periods("storm", site, valid, stopped >= _MIN_SHARE, stopped * built)


def _weather(context: ForecastContext, valid: Ints, names: tuple[str, ...]) -> Floats:
    """Variable × step, each value from the newest run that has it."""
    table = np.full((len(names), len(valid)), np.nan)
    for source in reversed(context.sources):
        for run, steps, rows, _ in replace(context, valid=valid, sources=()).run_segments(source):
            for row, name in zip(table, names, strict=True):
                if name in run.values:
                    new = run.values[name][rows]
                    row[steps] = np.where(np.isnan(new), row[steps], new)
    return table


def icing(site: Site, temperature: Floats, humidity: Floats, rain: Floats) -> Mask:
    """Step × draw: frost at the hub in saturated air or in precipitation, until six hours of thaw."""
    at_hub = (temperature - _LAPSE_RATE * site.hub_height)[:, None] + _TEMPERATURE_ERRORS
    wet = (humidity >= _SATURATED) | (rain * HOUR / site.step >= _MIN_PRECIPITATION)
    growing, iced = wet[:, None] & (at_hub < 0), np.zeros(at_hub.shape, bool)
    if not growing.any():
        return iced
    icing_time, thaw_time = np.zeros((2, len(_TEMPERATURE_ERRORS)))
    for step in range(len(at_hub)):
        thaw_time = np.where(at_hub[step] <= _THAW, 0, thaw_time + site.step)
        icing_time = np.where(thaw_time >= _THAW_FOR, 0, icing_time + site.step * growing[step])
        iced[step] = icing_time >= _ICING_FOR
    return iced


def snow_cover(site: Site, valid: Ints, temperature: Floats, ghi: Floats, rain: Floats) -> Floats:
    """Step × draw: the share of the panels under snow, by pvlib's model of Marion et al. (2013)."""
    from pvlib.snow import coverage_nrel

    assert site.latitude is not None
    times = pd.to_datetime(valid, unit="s", utc=True)
    typical_tilt = min(abs(site.latitude), 35)
    tilt = typical_tilt if site.tilt is None or site.tracking != "fixed" else site.tilt
    covers = []
    for error in _TEMPERATURE_ERRORS:
        temp_air = np.nan_to_num(temperature + error, nan=5)
        snowfall = np.where(temp_air < 0, _SNOW_PER_RAIN * np.nan_to_num(rain), 0)
        series = (pd.Series(values, times) for values in (snowfall, np.nan_to_num(ghi), temp_air))
        covers.append(coverage_nrel(*series, tilt).to_numpy())
    return np.column_stack(covers)


def _all_values(runs: list[Columns], name: str) -> Floats:
    return np.concatenate([[], *(values[name] for values in runs if name in values)])


def cold_weather(context: ForecastContext, prediction: Prediction) -> Iterator[WeatherWarning]:
    """Icing for wind, and snow for solar. The size is the power at stake."""
    site, steps = context.site, context.valid
    runs = [run.values for run in context.history.runs]
    # Both need cold and water, and most days or feeds lack one.
    if not (
        (_all_values(runs, "temp_air") < 5).any()
        and (
            (_all_values(runs, "precipitation") > 0).any()
            or (_all_values(runs, "relative_humidity") >= _SATURATED).any()
        )
    ):
        return
    valid = np.concatenate([np.arange(steps[0] - _SPIN_UP, steps[0], site.step), steps])
    other_name = "ghi" if site.kind == "solar" else "relative_humidity"
    temp_air, other, rain = _weather(context, valid, ("temp_air", other_name, "precipitation"))
    if site.kind == "wind":
        iced = icing(site, temp_air, other, rain)[-len(steps) :]
        yield from _periods("icing", site, steps, iced, iced * prediction.mean[:, None])
    elif ((rain > 0) & (temp_air < 3)).any():  # above 3 °C, no draw of the temperature is below 0
        cover = snow_cover(site, valid, temp_air, other, rain)[-len(steps) :]
        loss = cover * prediction.mean[:, None]
        yield from _periods("snow", site, steps, cover >= _MIN_SHARE, loss)
