"""Prepares market products and archived forecasts for scoring."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.core.site import Site
from sunvane.messages import Forecast
from sunvane.messages.tables import forecast_table, forecasts_in, seconds
from sunvane.models.history import ReadingBatch, SiteData, TimeSeries
from sunvane.products.base import MarketProduct
from sunvane.products.regridding import for_scoring
from sunvane.verification.pairs import SiteResults, final_readings


def _resampled(site: Site, readings: ReadingBatch, step: int) -> ReadingBatch:
    """Means over a longer step, each with the flags of all the readings within it."""
    power = final_readings(readings)
    ends = power.time[power.time % step == 0]
    flags = TimeSeries(power.time, readings.latest_flags().astype(float))
    within = np.nan_to_num(flags.at(ends[:, None] - np.arange(0, step, site.step)))
    joined = np.bitwise_or.reduce(within.astype(np.int64), axis=1)
    return ReadingBatch(ends, power.means(ends, step, site.step), 0 * ends, joined, ends)


def _on_common_step(
    site: Site, models: dict[str, list[Forecast]], records: SiteData
) -> SiteResults:
    """Forecasts and readings on the longer of their two steps."""
    steps = [forecast.step_seconds for forecasts in models.values() for forecast in forecasts]
    if (step := max(steps, default=0)) > site.step:
        records = SiteData(_resampled(site, records.readings, step), [])
        site = site.model_copy(update={"step": step})
    tables = {name: forecast_table(forecasts) for name, forecasts in models.items() if forecasts}
    return SiteResults.of(site, tables, records)


def product_results(site: Site, tables: dict[str, pa.Table], records: SiteData) -> SiteResults:
    """From each model's forecasts on a market's steps, as a backtest makes them."""
    models = {
        name: [for_scoring(site, forecast) for forecast in forecasts_in(table, Forecast)]
        for name, table in tables.items()
    }
    return _on_common_step(site, models, records)


def archived_results(
    site: Site,
    table: pa.Table,
    records: SiteData,
    start: int,
    end: int,
    product: MarketProduct[Any] | None = None,
) -> SiteResults | None:
    """What an archived table of forecasts, or of a product, holds of the issues in [start, end)."""
    issue = seconds(table, "issue_time")
    if not (table := table.filter((issue >= start) & (issue < end))):
        return None
    if product is None:
        names = table["model"].unique().to_pylist()
        tables = {name: table.filter(pc.equal(table["model"], name)) for name in names}
        return SiteResults.of(site, tables, records)
    models, latest = {label: list[Forecast]() for label in product.score_labels}, {}
    for message in product.from_table(table):
        if labelled := product.scored_as(site, message):
            label, forecast = labelled
            models[label].append(forecast)
            latest[message.day] = forecast
    for label in product.replaceable_labels:
        if models[label]:  # days that were not revised count as they stood
            models[label] = list(latest.values())
    return _on_common_step(site, models, records)
