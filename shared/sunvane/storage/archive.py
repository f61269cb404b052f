"""The Parquet archive: `KIND/SITE/TIME-NUMBER.parquet`, or `MONTH.HASH.parquet` once compacted.

A month's file holds daily files under their names, and readers get them one by one as before. So it
does not matter to them whether a month is compacted, or half way there.
"""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.core.arrays import Array
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import format_duration, iso
from sunvane.messages.state import END
from sunvane.messages.tables import READING_COLUMNS, RUN_COLUMNS, seconds
from sunvane.models.history import ReadingBatch, SiteData, WeatherRun
from sunvane.products.base import Publication
from sunvane.storage import layout
from sunvane.storage.folder import Folder, safe_name

logger = logging.getLogger(__name__)

FORMAT = 2  # 1 had neither packed forecasts nor files of a month
INDEX, LOADED = "archive.json", "loaded.json"
_MAX_FILES_AHEAD = 10  # how many later files are searched for duplicates
INPUT_KINDS = ("readings", "nwp", "availability")  # the other kinds are names of publications
DAILY_FILE = "sunvane:file"  # in a month's file, the column that says where each row came from


class DamagedFileError(InputError):
    """A file of the archive cannot be read."""


class MissingFileError(DamagedFileError):
    """It was listed, and then compacted or deleted."""


class Archive:
    def __init__(self, location: str, pack: bool = True) -> None:
        """Without `pack`, forecasts are written as plain tables. Both are always read."""
        self.folder, self._pack, self._upgraded = Folder(location), pack, False

    def index(self) -> dict[str, Any]:
        """The archive's format, and each site's kind, unit and step."""
        stored = self.folder.read(INDEX)
        try:
            index: Any = (
                orjson.loads(stored) if stored is not None else {"format": FORMAT, "sites": {}}
            )
            newer_format = index["format"] not in (1, FORMAT)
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
            self.save_index(index | {"format": FORMAT})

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
        newest = (
            table
            for kind in ("readings", "nwp")
            for _, table in islice(self._days(kind, site, backwards=True), 1)
        )
        return max((int(seconds(table, "available_at").max()) for table in newest), default=None)

    def write_new(
        self, publication: Publication[Any], site: str, number: int, time: int, messages: list[Any]
    ) -> None:
        """Write the messages that no other file holds. After a restore, the archive may be ahead."""
        start = _file_time(min(message.issue_time for message in messages))
        days = self._days(publication.name, site, start)
        later = (table for name, table in days if name != _file_name(time, number))
        archived = {
            publication.identity(message)
            for table in islice(later, _MAX_FILES_AHEAD)
            for message in publication.from_table(table)
        }
        if new := [m for m in messages if publication.identity(m) not in archived]:
            self.write(publication.name, site, number, time, [publication.to_table(new)])

    def write(self, kind: str, site: str, number: int, time: int, tables: list[pa.Table]) -> None:
        self.put(f"{kind}/{safe_name(site)}/{_file_name(time, number)}", joined(tables))

    def put(self, path: str, table: pa.Table) -> None:
        """Write one file."""
        if not self._upgraded:  # first, so that an earlier release never meets the new layout
            try:
                index = self.index()
            except InputError as error:  # so that the archiver waits, and refuses no record
                raise OSError(str(error)) from None
            if index["format"] < FORMAT:
                self.save_index(index | {"format": FORMAT})
            self._upgraded = True
        self.folder.write(path, layout.encode(table, self._pack))

    def table(self, path: str) -> pa.Table:
        """One file, as a plain table."""
        if (data := self.folder.read(path)) is None:
            raise MissingFileError(f"{self.folder}/{path} is missing")
        try:
            return layout.decode(data)
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise DamagedFileError(
                f"{self.folder}/{path} is damaged ({error}); put it back from a backup, or move it away"
            ) from None

    def files(self, kind: str, site: str) -> list[str]:
        """The paths of a site's files of one kind, in order."""
        folder = f"{kind}/{safe_name(site)}"
        return [f"{folder}/{name}" for name in self.folder.names(folder)]

    def tables(self, kind: str, site: str, start: int = 0) -> Iterator[pa.Table]:
        """Each daily file in order, from the one that holds the issue time `start`."""
        return (table for _, table in self._days(kind, site, _file_time(start)))

    def read(self, kind: str, site: str) -> pa.Table | None:
        """All that a site's inbox held of one kind, in order; None if there is nothing."""
        tables = list(self.tables(kind, site))
        return joined(tables) if tables else None

    def _days(
        self, kind: str, site: str, start: str = "", stop: str = END, backwards: bool = False
    ) -> Iterator[tuple[str, pa.Table]]:
        """The daily files with start <= name < stop, each read when it is reached."""
        missed: set[str] = set()
        while True:
            months = [
                m for m in by_month(self.files(kind, site)) if start[:7] <= month_of(m[0]) < stop
            ]
            try:
                for paths in reversed(months) if backwards else months:
                    days = self._month(paths)
                    for name in sorted((n for n in days if start <= n < stop), reverse=backwards):
                        yield name, self._loaded(days[name])
                        start, stop = (start, name) if backwards else (f"{name}\0", stop)
                return
            except MissingFileError as error:  # its rows have moved, so list the files again
                if str(error) in missed:
                    raise
                missed.add(str(error))

    def _month(self, paths: list[str]) -> dict[str, pa.Table | str]:
        """A month's daily files by name: their rows if they are compacted, or else their paths.

        A daily file wins, since it is either the same or was written again after a restore.
        """
        days: dict[str, pa.Table | str] = {}
        for table in map(self.table, filter(is_compacted, paths)):
            codes = table[DAILY_FILE].combine_chunks().dictionary_encode().indices.to_numpy()
            starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
            for a, b in pairwise([*starts, len(table)]):
                days[table[DAILY_FILE][a].as_py()] = table[a:b].drop_columns(DAILY_FILE)
        return days | {_name_of(path): path for path in paths if not is_compacted(path)}

    def _loaded(self, day: pa.Table | str) -> pa.Table:
        return self.table(day) if isinstance(day, str) else day

    def compact(self, paths: list[str]) -> None:
        """Replace the files of one month by one. Any number of processes may do so at once.

        A file is deleted only after its rows have been read back from another, whose name follows
        from what it holds.
        """
        days = {name: self._loaded(day) for name, day in sorted(self._month(paths).items())}
        month = joined([t.append_column(DAILY_FILE, pa.repeat(n, len(t))) for n, t in days.items()])
        digest = hashlib.sha256("/".join(days).encode()).hexdigest()[:12]
        target = f"{paths[0].rpartition('/')[0]}/{month_of(paths[0])}.{digest}.parquet"
        self.put(target, month)
        self.folder.sync(target)
        if not self.table(target).select(month.column_names).equals(month):
            raise DamagedFileError(
                f"{self.folder}/{target} differs from what was written; move it away"
            )
        for path in reversed(paths):  # daily files last, since they win over an older month's file
            if path != target:
                self.folder.delete(path)

    def around(
        self, kind: str, site: str, time: int
    ) -> tuple[Iterator[pa.Table], Iterator[pa.Table]]:
        """The files around an issue time: one iterator that goes backwards, and one forwards.

        Both include the file that holds that time. A file is named after its latest issue time.
        """
        later = _file_time(time + 1)
        back = chain(
            islice(self._days(kind, site, later), 1),
            self._days(kind, site, stop=later, backwards=True),
        )
        return (table for _, table in back), self.tables(kind, site, time)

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
            tables = []
            for _, table in self._days(kind, site, backwards=True):
                if seconds(table, "available_at").max() < since:
                    break
                tables.append(_rows_of(table, site))
            return joined(tables[::-1]) if tables else None

        return SiteData(_readings(rows("readings")), _runs(rows("nwp")))


def joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="default")


def _name_of(path: str) -> str:
    return path.rpartition("/")[2]


def month_of(path: str) -> str:
    return _name_of(path)[:7]


def by_month(paths: list[str]) -> list[list[str]]:
    return [list(month) for _, month in groupby(paths, month_of)]


def is_compacted(path: str) -> bool:
    return _name_of(path)[7:8] == "."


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
