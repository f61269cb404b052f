"""One site's forecasts and readings at any time: from the view, and before that from the archive."""

from collections.abc import Iterator
from datetime import date
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.config import OFFICIAL
from sunvane.core.arrays import nullable
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, day_span
from sunvane.messages import Availability, Forecast
from sunvane.messages.http import AvailabilityEntry
from sunvane.messages.state import END, State, StateStore, stamp
from sunvane.messages.tables import forecasts_in, seconds
from sunvane.products.base import MarketProduct, P
from sunvane.storage.archive import Archive
from sunvane_services.gateway.view import KEPT_READINGS, readings_between

_MAX_FILES = 10  # that one search reads, such as for a model that has stopped issuing


def _of_model(table: pa.Table, model: str) -> pa.Table:
    return table if model == OFFICIAL else table.filter(pc.equal(table["model"], model))


def _archive_kind(model: str) -> str:
    return "official" if model == OFFICIAL else "forecasts"


class Past:
    def __init__(self, site: Site, rows: StateStore, archive: Archive) -> None:
        self.site, self.state, self._rows, self._archive = site, State(site.id, rows), rows, archive

    def _issue_times_in_view(self, model: str) -> list[int]:
        prefix = f"forecast/{model}/"
        names = (
            name[len(prefix) :] for name in self._rows.names(self.site.id, prefix, f"{prefix}:")
        )
        return [int(name) for name in names if name.isdecimal()]

    def _from_view(self, model: str, issue_time: int) -> Forecast | None:
        stored = self.state.get(f"forecast/{model}/{stamp(issue_time)}")
        return Forecast.model_validate_json(stored) if stored else None

    def forecast(self, model: str = OFFICIAL, as_of: int | None = None) -> Forecast | None:
        """The last forecast issued by `as_of`."""
        as_of = 2**33 if as_of is None else as_of
        in_view = [time for time in self._issue_times_in_view(model) if time <= as_of]
        if in_view and (forecast := self._from_view(model, in_view[-1])):
            return forecast
        for table in islice(
            self._archive.around(_archive_kind(model), self.site.id, as_of)[0], _MAX_FILES
        ):
            issues = seconds(table := _of_model(table, model), "issue_time")
            if (issues <= as_of).any():
                return next(
                    forecasts_in(table.filter(issues == issues[issues <= as_of].max()), Forecast)
                )
        return None

    def forecasts(self, model: str, start: int, end: int) -> Iterator[Forecast]:
        """The forecasts issued in [start, end), in order."""
        in_view = self._issue_times_in_view(model)
        archived_until = min([end, *in_view[:1]])
        if start < archived_until:
            for table in self._archive.around(_archive_kind(model), self.site.id, start)[1]:
                issues = seconds(table := _of_model(table, model), "issue_time")
                if (wanted := (issues >= start) & (issues < archived_until)).any():
                    yield from forecasts_in(table.filter(wanted).sort_by("issue_time"), Forecast)
                elif (issues >= archived_until).any():
                    break
        yield from filter(None, (self._from_view(model, t) for t in in_view if start <= t < end))

    def market_day(
        self, product: MarketProduct[P], day: date | None, revision: int | None
    ) -> P | None:
        """By default the latest day, and its last revision."""
        prefix = f"{product.name}/"
        names = self._rows.names(self.site.id, prefix, prefix + END)
        if day is None:
            if not names:
                return None
            day = date.fromisoformat(names[-1].split("/")[1])
        in_view = {int(n.split("/")[2]): n for n in names if n.startswith(f"{prefix}{day}/")}
        row = in_view.get(max(in_view, default=0) if revision is None else revision)
        if row and (stored := self.state.get(row)):
            return product.decode(stored)
        # The forecast that a day is cut from may be as old as the horizon.
        earliest = day_span(day, "UTC")[0] - product.days_ahead * DAY - HORIZON
        count = _MAX_FILES + product.revised_for.days
        files = islice(self._archive.tables(product.name, self.site.id, earliest), count)
        # Few of the rows are of this day, and those of forecasts have no such column.
        tables = (
            t.filter(pc.equal(t["day"], day)) if "day" in t.column_names else t for t in files
        )
        archived = [
            message
            for table in tables
            for message in product.from_table(table)
            if message.day == day and revision in (None, message.revision)
        ]
        return archived[-1] if archived else None

    def availability(self) -> list[AvailabilityEntry]:
        """The highest revision of each entry, by start and id. Cancelled ones are left out."""
        table = self._archive.read("availability", self.site.id)
        entries = [AvailabilityEntry(**row) for row in (table.to_pylist() if table else ())]
        for _, value in self.state.scan("availability/"):
            notice = Availability.model_validate_json(value)
            entries.append(
                AvailabilityEntry(**dict(notice.limit), available_at=notice.available_at)
            )
        entries.sort(key=lambda entry: entry.revision)
        newest = {(entry.start, entry.id): entry for entry in entries}
        return [
            entry
            for _, entry in sorted(newest.items())
            if entry.available_capacity is not None or entry.set_point is not None
        ]

    def readings(self, after: int, until: int) -> list[tuple[int, float | None, int]]:
        """Each reading's interval end, power and flags."""
        by_end = {}
        in_view = self.state.get_json("status", {}).get("clock", until) - KEPT_READINGS
        if after < in_view and (table := self._archive.read("readings", self.site.id)):
            ends = seconds(table, "interval_end")
            of_site = np.asarray(pc.equal(table["site"], self.site.id))
            table = table.filter(of_site & (ends > after) & (ends <= until)).sort_by("revision")
            columns = nullable(table["power"].to_numpy()), table["flags"].to_pylist()
            by_end = {
                row[0]: row
                for row in zip(seconds(table, "interval_end").tolist(), *columns, strict=True)
            }
        by_end |= {row[0]: row for row in readings_between(self.state, after, until)}
        return [by_end[end] for end in sorted(by_end)]
