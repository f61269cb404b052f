"""What an ensemble run says of its own uncertainty: its spread, and five representative members."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.models import plant
from sunvane.models.base import ForecastContext, RunModel
from sunvane.models.history import WeatherRun
from sunvane.weather.catalogue import (
    MEMBER_LEVELS,
    height_of,
    member_quantiles,
    spread_name,
    statistic_of,
)

# Members share some errors, such as the terrain that their grid misses. It is assumed, and not
# fitted, that these are half the variance of a forecast's error at lead 0, and do not grow.
REMAINING_ERROR = 0.7  # as a share of that error's standard deviation


class EnsembleModel(RunModel):
    """A model that uses ensemble statistics. Its high-wind shutdown follows the members too."""


def variable_with_spread(site: Site, run: WeatherRun) -> str | None:
    """`ghi`, or the wind speed nearest to the hub, among those whose spread the run has."""
    means = run.speeds if site.kind == "wind" else run.values.keys() & {"ghi"}
    names = [name for name in means if spread_name(name) in run.values]
    return min(names, key=lambda name: abs(height_of(name) - site.hub_height), default=None)


def mean_of(run: WeatherRun, variable: str) -> Floats:
    return run.values["ghi"] if variable == "ghi" else run.speeds[variable]


def spread_of(run: WeatherRun, variable: str) -> Floats:
    """NaN where it is 0: members that agree exactly are copies, and no sign of certainty."""
    spread = run.values[spread_name(variable)]
    return np.where(spread > 0, spread, np.nan)


def members(site: Site, run: WeatherRun) -> Floats:
    """Equally likely irradiances or hub speeds, as member × step; NaN where the run has none.

    They are the run's member quantiles, or else those of a normal distribution with its spread.
    """
    ratios = np.full((len(MEMBER_LEVELS), len(run.valid)), np.nan)
    if (variable := variable_with_spread(site, run)) is None:
        return ratios
    mean, spread = mean_of(run, variable), spread_of(run, variable)
    ratios = 1 + ndtri(MEMBER_LEVELS)[:, None] * spread / np.where(mean > 0, mean, np.nan)
    for name, quantiles in member_quantiles(run.values).items():
        if name in run.speeds if site.kind == "wind" else name == "ghi":
            mean = mean_of(run, name)
            given = quantiles / np.where((mean > 0) & np.isfinite(spread), mean, np.nan)
            ratios = np.where(np.isfinite(given).all(axis=0), given, ratios)
    return np.asarray(np.maximum(ratios, 0) * plant.driver(site, run))


def without_statistics(context: ForecastContext) -> ForecastContext:
    """With the site's ensemble runs reduced to their means."""
    runs = [
        replace(run, values={n: c for n, c in run.values.items() if not statistic_of(n)})
        if any(map(statistic_of, run.values))
        else run
        for run in context.history.runs
    ]
    return replace(context, history=replace(context.history, runs=runs))
