"""The Parquet archive: `KIND/SITE/TIME-NUMBER.parquet`, written once and never changed."""

import io
import logging
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sunvane.core.arrays import Array
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import format_duration, iso
from sunvane.messages.tables import READING_COLUMNS, RUN_COLUMNS, seconds
from sunvane.models.history import ReadingBatch, SiteData, WeatherRun
from sunvane.products.base import Publication
from sunvane.storage.folder import Folder, safe_name

logger = logging.getLogger(__name__)

FORMAT = 1
INDEX, LOADED = "archive.json", "loaded.json"
_MAX_FILES_AHEAD = 10  # how many later files are searched for duplicates
INPUT_KINDS = ("readings", "nwp", "availability")  # the other kinds are names of publications


class DamagedFileError(InputError):
    """A file of the archive cannot be read."""


class Archive:
    def __init__(self, location: str) -> None:
        self.folder = Folder(location)

    def index(self) -> dict[str, Any]:
        """The archive's format, and each site's kind, unit and step."""
        stored = self.folder.read(INDEX)
        try:
            index: Any = (
                orjson.loads(stored) if stored is not None else {"format": FORMAT, "sites": {}}
            )
            newer_format = index["format"] != FORMAT
            if not (
                newer_format
                or all(site.keys() >= {"kind", "unit", "step"} for site in index["sites"].values())
            ):
                raise ValueError("a site lacks its kind, unit or step")
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.folder}/{INDEX} is damaged ({error}). Put it back from a backup; or, if no "
                "site's kind, unit or step has changed, delete it and it is written again"
            ) from None
        if newer_format:
            raise InputError(
                f"{self.folder}: archive format {index['format']} is from a later Sunvane"
            )
        return dict(index)

    def save_index(self, index: dict[str, Any]) -> None:
        if (data := orjson.dumps(index, option=orjson.OPT_INDENT_2)) != self.folder.read(INDEX):
            self.folder.write(INDEX, data)

    def register(
        self, sites: Sequence[Site], portfolios: Sequence[Site] = (), save: bool = True
    ) -> None:
        """Record each site's kind, unit and step. Refuse a change, which would mix unlike data."""
        index = self.index()
        for kind, site in [*((s.kind, s) for s in sites), *(("portfolio", p) for p in portfolios)]:
            current = {"kind": kind, "unit": site.unit, "step": format_duration(site.step)}
            for name, before in index["sites"].setdefault(site.id, current).items():
                if current[name] != before:
                    remedy = "give the site a new id and load its history again"
                    if name == "step" and kind != "portfolio":
                        remedy = "shorten it with `sunvane sites step`"
                    raise InputError(
                        f"site {site.id!r}: {name} is {current[name]}, but its data in {self.folder} has "
                        f"{before}. Set it back, or {remedy}"
                    )
        if save:
            self.save_index(index)

    def loaded_sites(self) -> set[str]:
        """The sites whose `[history]` has been loaded."""
        try:
            return set(orjson.loads(self.folder.read(LOADED) or b"[]"))
        except (ValueError, TypeError):
            # An inbox ignores a load that it has already had, so loading again does no harm.
            logger.warning("%s/%s is damaged, so the history is read again", self.folder, LOADED)
            return set()

    def set_loaded(self, sites: set[str]) -> None:
        self.folder.write(LOADED, orjson.dumps(sorted(sites)))

    def reaches(self, site: str) -> int | None:
        """When the newest archived reading or run of a site's inbox became known."""
        folders = [f"{kind}/{safe_name(site)}" for kind in ("readings", "nwp")]
        last = [f"{folder}/{name}" for folder in folders for name in self.folder.names(folder)[-1:]]
        return max(
            (int(seconds(self.table(name), "available_at").max()) for name in last), default=None
        )

    def write_new(
        self, publication: Publication[Any], site: str, number: int, time: int, messages: list[Any]
    ) -> None:
        """Write the messages that no other file holds. After a restore, the archive may be ahead."""
        folder, target = f"{publication.name}/{safe_name(site)}", _file_name(time, number)
        names = self.folder.names(folder)
        start = bisect_left(names, _file_time(min(message.issue_time for message in messages)))
        later = [name for name in names[start:] if name != target]
        archived = {
            publication.identity(message)
            for name in later[:_MAX_FILES_AHEAD]
            for message in publication.from_table(self.table(f"{folder}/{name}"))
        }
        if new := [m for m in messages if publication.identity(m) not in archived]:
            self.write(publication.name, site, number, time, [publication.to_table(new)])

    def write(self, kind: str, site: str, number: int, time: int, tables: list[pa.Table]) -> None:
        self.folder.write(f"{kind}/{safe_name(site)}/{_file_name(time, number)}", parquet(tables))

    def read(self, kind: str, site: str) -> pa.Table | None:
        """All that a site's inbox held of one kind, in order; None if there is nothing."""
        folder = f"{kind}/{safe_name(site)}"
        tables = [self.table(f"{folder}/{name}") for name in self.folder.names(folder)]
        return pa.concat_tables(tables, promote_options="default") if tables else None

    def table(self, name: str) -> pa.Table:
        data = pa.BufferReader(self.folder.read(name) or b"")
        try:
            return pq.ParquetFile(data).read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise DamagedFileError(
                f"{self.folder}/{name} is damaged ({error}); put it back from a backup, or move it away"
            ) from None

    def around(
        self, kind: str, site: str, time: int
    ) -> tuple[Iterator[pa.Table], Iterator[pa.Table]]:
        """The files around an issue time: one iterator that goes backwards, and one forwards.

        Both include the file that holds that time. A file is named after its latest issue time.
        """
        folder = f"{kind}/{safe_name(site)}"
        names = self.folder.names(folder)
        start = bisect_left(names, _file_time(time))
        end = bisect_left(names, _file_time(time + 1)) + 1
        return (
            (self.table(f"{folder}/{name}") for name in reversed(names[:end])),
            (self.table(f"{folder}/{name}") for name in names[start:]),
        )

    def records(self, site: Site) -> dict[str, SiteData]:
        """The archived readings and weather runs of a site and of its neighbours."""
        readings, weather = self.read("readings", site.id), self.read("nwp", site.id)
        return {
            name: SiteData(_readings(_rows_of(readings, name)), _runs(_rows_of(weather, name)))
            for name in (site.id, *site.neighbours)
        }

    def site_data(self, site: str, since: int) -> SiteData:
        """A site's readings and runs, without its neighbours', back to about `since`."""

        def rows(kind: str) -> pa.Table | None:
            # Files of input are named after their receipt, which on the data clock tells nothing.
            folder, tables = f"{kind}/{safe_name(site)}", []
            for name in reversed(self.folder.names(folder)):
                table = self.table(f"{folder}/{name}")
                if seconds(table, "available_at").max() < since:
                    break
                tables.append(_rows_of(table, site))
            return pa.concat_tables(tables[::-1], promote_options="default") if tables else None

        return SiteData(_readings(rows("readings")), _runs(rows("nwp")))


def parquet(tables: list[pa.Table]) -> bytes:
    data = io.BytesIO()
    pq.write_table(pa.concat_tables(tables, promote_options="default"), data, compression="zstd")
    return data.getvalue()


def _file_name(time: int, number: int) -> str:
    return f"{_file_time(time)}-{number:08d}.parquet"


def _file_time(time: int) -> str:
    return iso(time).replace(":", "")


def _rows_of(table: pa.Table | None, site: str) -> pa.Table | None:
    return table.filter(pc.equal(table["site"], site)) if table else None


def _readings(table: pa.Table | None) -> ReadingBatch:
    if not table:
        return ReadingBatch.of([])
    return ReadingBatch(
        seconds(table, "interval_end"),
        table["power"].to_numpy() / table["available_share"].to_numpy(),
        table["revision"].to_numpy(),
        table["flags"].to_numpy(),
        seconds(table, "available_at"),
        {n: table[n].to_numpy() for n in table.column_names if n not in READING_COLUMNS},
    )


def _runs(table: pa.Table | None) -> list[WeatherRun]:
    if not table:
        return []
    issue, valid, available = (
        seconds(table, n) for n in ("issue_time", "valid_time", "available_at")
    )
    columns: dict[str, Array] = {
        name: table[name].to_numpy() for name in sorted(set(table.column_names) - set(RUN_COLUMNS))
    }
    starts = np.flatnonzero(
        np.diff(table["delivery"].to_numpy(), prepend=-1) | np.diff(issue, prepend=0)
    )
    sources = table["source"].take(starts).to_pylist()
    return [
        WeatherRun(
            source,
            int(issue[a]),
            int(available[a]),
            valid[a:b],
            {
                name: column[a:b]
                for name, column in columns.items()
                if not np.isnan(column[a:b]).all()
            },
        )
        for source, a, b in zip(sources, starts, [*starts[1:], len(valid)], strict=True)
    ]
