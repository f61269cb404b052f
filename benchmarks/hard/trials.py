"""Backtests of altered history, through the checks and the code that run live."""

import copy
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from targets import DATA, PERCENTS, coverage

from sunvane.backtesting import Backtest
from sunvane.backtesting.replay import SiteReplay
from sunvane.config import load_config
from sunvane.core.processes import cores, pool
from sunvane.core.times import parse_time
from sunvane.ingest.files import read_history
from sunvane.ingest.validation import Validator
from sunvane.models.forecast_arrays import ForecastArrays

LEVELS = PERCENTS / 100


class Row(NamedTuple):
    case: str
    figure: str
    value: str
    target: str = ""
    met: bool = True


def midnight(day):
    return parse_time(f"{day}T00:00Z")


@cache
def history(data):
    config = load_config(DATA / data / "sunvane.toml")
    read_history(config, validator := Validator(config))
    return validator


def scaled(run, factor):
    variables = {n: (np.array(v, float) * factor).tolist() for n, v in run.variables.items()}
    return run.model_copy(update={"variables": variables})


def _replayed(config, period, task):
    return list(SiteReplay(period.applied_to(config), period, task).forecasts())


class Outcome(NamedTuple):
    forecasts: list
    backtest: object

    def measured(self, site):
        return self.backtest.data[site].readings.final()

    def points(self, delivered=False):
        """A row for each step that has a reading. Quantiles and power are shares of capacity."""
        readings = {name: self.measured(name) for name in self.backtest.models}
        parts, quantiles = [], []
        for own in self.forecasts:
            curve, capacity = (
                ForecastArrays.of(own, delivered),
                self.backtest.config.sites[own.site].capacity,
            )
            power = readings[own.site].at(curve.valid) / capacity
            quantiles.append(curve.at(LEVELS) / capacity)
            columns = {"site": own.site, "model": own.model, "issue": own.issue_time}
            columns |= {"valid": curve.valid, "power": power, "mean": curve.mean / capacity}
            parts.append(pd.DataFrame(columns | {"label": own.fallback}))
        table = pd.concat(parts, ignore_index=True)
        table = table.join(pd.DataFrame(np.vstack(quantiles), columns=PERCENTS))
        return table.dropna(subset="power")


def loss(points):
    error = points["power"].to_numpy()[:, None] - points[PERCENTS].to_numpy()
    return np.maximum(LEVELS * error, (LEVELS - 1) * error).mean()


def held(points):
    return coverage(points["power"].to_numpy(), points[PERCENTS].to_numpy())


def backtest(
    data, start, end, *, models=("blend",), sites=None, refit="never", every=None, hours=24,
    run=None, sample=None, settings=None, preset="full",
):  # fmt: skip
    """`run` and `sample` alter each run and each site's reading, or drop it by returning None."""
    validator = copy.copy(history(data))
    config = validator.config
    altered = tuple(site.model_copy(update=settings or {}) for site in config.site)
    validator.config = config = config.changed(site=altered, preset=preset)
    validator.refused = []
    if run:
        validator.runs = list(filter(None, map(run, validator.runs)))
    if sample:
        validator.samples = {
            name: list(filter(None, (sample(name, own) for own in listed)))
            for name, listed in validator.samples.items()
        }
    prepared = Backtest(
        config, midnight(start), midnight(end), models=models, sites=sites, refit=refit,
        quantiles=99, horizon=f"{hours}h", issue=f"{every // 60}min" if every else "runs",
    )  # fmt: skip
    prepared.load(validator)
    with pool(cores()) as workers:
        parts = workers.map(partial(_replayed, prepared.config, prepared.period), prepared.tasks)
        return Outcome([forecast for part in parts for forecast in part], prepared)
