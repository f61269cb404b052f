"""What a report needs of one site."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.core.site import Site
from sunvane.messages import DayAhead, Forecast
from sunvane.messages.tables import forecast_table, forecasts_in, seconds
from sunvane.models.history import ReadingBatch, SiteData, TimeSeries
from sunvane.products.day_ahead import MODEL, OVERRIDDEN, for_scoring
from sunvane.verification.report.pairs import Forecasts


class SiteResults(NamedTuple):
    site: Site
    models: dict[str, Forecasts]
    records: SiteData

    @classmethod
    def of(cls, site: Site, tables: dict[str, pa.Table], records: SiteData) -> "SiteResults":
        return cls(
            site, {name: Forecasts.of(own) for name, own in tables.items() if len(own)}, records
        )


def day_ahead_material(site: Site, tables: dict[str, pa.Table], records: SiteData) -> SiteResults:
    """Market days and readings, on the longer of their two steps."""
    days = {
        name: [for_scoring(site, own) for own in forecasts_in(table, Forecast)]
        for name, table in tables.items()
    }
    step = max(own.step_seconds for listed in days.values() for own in listed)
    if step > site.step:
        power = records.ledger.as_of(2**62, keep_flagged=True)
        ends = power.time[power.time % step == 0]
        flags = TimeSeries(power.time, records.ledger.latest_flags().astype(float))
        raised = np.nan_to_num(flags.at(ends[:, None] - np.arange(0, step, site.step))).astype(
            np.int64
        )
        ledger = ReadingBatch(
            ends,
            power.means(ends, step, site.step),
            0 * ends,
            np.bitwise_or.reduce(raised, axis=1),
            ends,
        )
        site, records = site.model_copy(update={"step": step}), SiteData(ledger, [])
    return SiteResults.of(
        site, {name: forecast_table(own) for name, own in days.items() if own}, records
    )


def archived_material(
    site: Site, table: pa.Table, records: SiteData, start: int, end: int, day_ahead: bool
) -> SiteResults | None:
    """Of the archived forecasts that were issued in [start, end)."""
    issue = seconds(table, "issue_time")
    if not (table := table.filter((issue >= start) & (issue < end))):
        return None
    if not day_ahead:
        models = table["model"].unique().to_pylist()
        return SiteResults.of(
            site, {m: table.filter(pc.equal(table["model"], m)) for m in models}, records
        )
    products = list(forecasts_in(table, DayAhead))
    tables = {MODEL: forecast_table([own for own in products if not own.revision])}
    if any(own.revision for own in products):  # days that nobody changed count as they stood
        tables[OVERRIDDEN] = forecast_table(list({own.day: own for own in products}.values()))
    return day_ahead_material(site, tables, records)
