"""Prepares market products and archived forecasts for scoring."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.core.site import Site
from sunvane.messages import DayAhead, Forecast
from sunvane.messages.tables import forecast_table, forecasts_in, seconds
from sunvane.models.history import ReadingBatch, SiteData, TimeSeries
from sunvane.products.day_ahead import MODEL, OVERRIDDEN, for_scoring
from sunvane.verification.pairs import SiteResults, final_readings


def _resampled(site: Site, readings: ReadingBatch, step: int) -> ReadingBatch:
    """Means over a longer step, each with the flags of all the readings within it."""
    power = final_readings(readings)
    ends = power.time[power.time % step == 0]
    flags = TimeSeries(power.time, readings.latest_flags().astype(float))
    within = np.nan_to_num(flags.at(ends[:, None] - np.arange(0, step, site.step)))
    joined = np.bitwise_or.reduce(within.astype(np.int64), axis=1)
    return ReadingBatch(ends, power.means(ends, step, site.step), 0 * ends, joined, ends)


def product_results(site: Site, tables: dict[str, pa.Table], records: SiteData) -> SiteResults:
    """A market product's forecasts by model, and the readings, on the longer of their two steps."""
    models = {
        name: [for_scoring(site, forecast) for forecast in forecasts_in(table, Forecast)]
        for name, table in tables.items()
    }
    step = max(forecast.step_seconds for forecasts in models.values() for forecast in forecasts)
    if step > site.step:
        records = SiteData(_resampled(site, records.ledger, step), [])
        site = site.model_copy(update={"step": step})
    tables = {name: forecast_table(forecasts) for name, forecasts in models.items() if forecasts}
    return SiteResults.of(site, tables, records)


def archived_results(
    site: Site, table: pa.Table, records: SiteData, start: int, end: int, day_ahead: bool
) -> SiteResults | None:
    """The archived forecasts that were issued in [start, end); None if there are none."""
    issue = seconds(table, "issue_time")
    if not (table := table.filter((issue >= start) & (issue < end))):
        return None
    if not day_ahead:
        names = table["model"].unique().to_pylist()
        tables = {name: table.filter(pc.equal(table["model"], name)) for name in names}
        return SiteResults.of(site, tables, records)
    versions = list(forecasts_in(table, DayAhead))
    tables = {MODEL: forecast_table([version for version in versions if not version.revision])}
    if any(version.revision for version in versions):  # days with no override count as they stood
        latest = {version.day: version for version in versions}
        tables[OVERRIDDEN] = forecast_table(list(latest.values()))
    return product_results(site, tables, records)
