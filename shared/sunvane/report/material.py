"""What a report needs of one site."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.archive import Archive, forecast_table, forecasts_in, seconds
from sunvane.desk.day_ahead import MODEL, OVERRIDDEN, for_scoring
from sunvane.history import Ledger, Records, Series
from sunvane.messages import DayAhead, Forecast
from sunvane.report.pairs import Forecasts
from sunvane.site import Site


class Material(NamedTuple):
    site: Site
    models: dict[str, Forecasts]
    records: Records

    @classmethod
    def of(cls, site: Site, tables: dict[str, pa.Table], records: Records) -> "Material":
        return cls(
            site, {name: Forecasts.of(own) for name, own in tables.items() if len(own)}, records
        )


def day_ahead_material(site: Site, tables: dict[str, pa.Table], records: Records) -> Material:
    """Market days and readings, on the longer of their two steps."""
    days = {
        name: [for_scoring(site, own) for own in forecasts_in(table, Forecast)]
        for name, table in tables.items()
    }
    step = max(own.step_seconds for listed in days.values() for own in listed)
    if step > site.step:
        power = records.ledger.as_of(2**62, keep_flagged=True)
        ends = power.time[power.time % step == 0]
        flags = Series(power.time, records.ledger.latest_flags().astype(float))
        raised = np.nan_to_num(flags.at(ends[:, None] - np.arange(0, step, site.step))).astype(
            np.int64
        )
        ledger = Ledger(
            ends,
            power.means(ends, step, site.step),
            0 * ends,
            np.bitwise_or.reduce(raised, axis=1),
            ends,
        )
        site, records = site.model_copy(update={"step": step}), Records(ledger, [])
    return Material.of(
        site, {name: forecast_table(own) for name, own in days.items() if own}, records
    )


def archived_material(
    archive: Archive, site: Site, start: int, end: int, day_ahead: bool
) -> Material | None:
    """Of the forecasts issued in [start, end)."""
    table = archive.read("day-ahead" if day_ahead else "forecasts", site.id)
    if table:
        issue = seconds(table, "issue_time")
        table = table.filter((issue >= start) & (issue < end))
    if not table:
        return None
    records = archive.records(site)[site.id]
    if not day_ahead:
        models = table["model"].unique().to_pylist()
        return Material.of(
            site, {m: table.filter(pc.equal(table["model"], m)) for m in models}, records
        )
    products = list(forecasts_in(table, DayAhead))
    tables = {MODEL: forecast_table([own for own in products if not own.revision])}
    if any(own.revision for own in products):  # days that nobody changed count as they stood
        tables[OVERRIDDEN] = forecast_table(list({own.day: own for own in products}.values()))
    return day_ahead_material(site, tables, records)
