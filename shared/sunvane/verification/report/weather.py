"""Scores weather sources against a site's own sensors, as in Perez et al. (2013)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.ingest.survey import plausible_ghi
from sunvane.models.features import predictors
from sunvane.models.history import SiteData, TimeSeries


def _persistence(site: Site, variable: str, sensor: TimeSeries, issue: Ints, valid: Ints) -> Floats:
    """The mean of the day before the run. For irradiance, that day's clear-sky index persists."""

    def scale(times: Ints) -> Floats:
        return sun.clear_sky(site, times) if variable == "ghi" else np.ones(len(times))

    def day_sums(values: Floats) -> Floats:
        running = np.append(0, np.cumsum(values))
        return np.asarray(running[last] - running[first])

    first, last = np.searchsorted(sensor.time, [issue - DAY, issue], "right")
    possible = day_sums(scale(sensor.time))
    return scale(valid) * day_sums(sensor.power) / np.where(possible > 0, possible, np.nan)


def _forecasts(site: Site, records: SiteData, variable: str, start: int, end: int) -> pd.DataFrame:
    """The variable in every run that became available from `start` to `end`."""
    rows = [
        (run.source, run.issue_time, valid, value)
        for run in records.runs
        if start <= run.available_at <= end
        and variable in (columns := predictors(site, run.valid, run.values))
        for valid, value in zip(run.valid.tolist(), columns[variable].tolist(), strict=True)
    ]
    return pd.DataFrame(rows, columns=["source", "issue", "valid", "value"]).dropna()


def _variable_scores(
    site: Site, variable: str, sensor: TimeSeries, forecasts: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    forecasts["forecast_day"] = -((forecasts["issue"] - forecasts["valid"]) // DAY)
    for day, rows in forecasts[forecasts["forecast_day"].between(1, 3)].groupby("forecast_day"):
        table = rows.pivot_table("value", "valid", "source", "last").dropna()
        table = table[np.isfinite(sensor.at(table.index.to_numpy()))]
        if table.empty:
            continue
        valid, issue = table.index.to_numpy(), rows.groupby("valid")["issue"].max()[table.index]
        measured = sensor.at(valid)
        reference = _persistence(site, variable, sensor, issue.to_numpy(), valid)
        sources = {str(source): table[source].to_numpy() for source in table}
        if len(sources) > 1:
            sources["average of sources"] = table.mean(axis=1).to_numpy()
        for source, forecast in (sources | {"persistence": reference}).items():
            pair, mean = {"measured": measured, "forecast": forecast}, measured.mean()
            yield {
                "variable": variable,
                "source": source,
                "forecast_day": day,
                "n": int(np.isfinite(forecast).sum()),
                "relative_rmse": scores.normalised(score=scores.rmse(**pair), by=mean),
                "relative_mae": scores.normalised(score=scores.mae(**pair), by=mean),
                "relative_mbe": scores.normalised(score=scores.mbe(**pair), by=mean),
                "ksi": scores.ksi(**pair),
                "mse_skill": scores.mse_skill(**pair, reference=reference),
            }


def source_scores(site: Site, records: SiteData, start: int, end: int) -> pd.DataFrame:
    """By forecast day, on the points that all sources share. Relative scores are over the measured mean."""
    rows: list[dict[str, Any]] = []
    for variable in records.readings.measured:
        sensor = records.readings.weather(variable)
        if variable == "ghi" and site.kind == "solar":
            keep = plausible_ghi(site, sensor.time, sensor.power)
            keep &= sun.scored_hours(site, sensor.time)
            sensor = TimeSeries(sensor.time[keep], sensor.power[keep])
        elif not variable.startswith("speed_"):
            continue
        if len(sensor) and len(forecasts := _forecasts(site, records, variable, start, end)):
            rows += _variable_scores(site, variable, sensor, forecasts)
    return pd.DataFrame(rows)
