"""The Parquet archive: `KIND/SITE/TIME-NUMBER.parquet`, written once and never changed."""

import io
import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal, TypeVar

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sunvane.arrays import Array, Ints, ints
from sunvane.errors import InputError
from sunvane.files import Folder, safe_name
from sunvane.history import Ledger, Records, Run
from sunvane.messages import Availability, Forecast, Readings, Weather
from sunvane.site import Site
from sunvane.times import format_duration, iso

FORMAT = 1
F = TypeVar("F", bound=Forecast)
Kind = Literal["readings", "nwp", "availability", "forecasts", "official", "day-ahead"]
_TIME = pa.timestamp("ms", tz="UTC")
RUN_COLUMNS = ("site", "source", "issue_time", "valid_time", "available_at", "delivery")
READING_COLUMNS = (
    "site",
    "interval_end",
    "power",
    "revision",
    "flags",
    "available_at",
    "available_share",
)


def time_column(times: Sequence[int] | Ints) -> pa.Array:
    return pa.array(np.asarray(times, dtype=np.int64) * 1000, _TIME)


def seconds(table: pa.Table, name: str) -> Ints:
    return np.asarray(table[name].cast(_TIME).cast(pa.int64()).to_numpy() // 1000)


def _numbers(values: Sequence[float | None]) -> pa.Array:
    return pa.array(values, pa.float64())


def readings_table(message: Readings) -> pa.Table:
    return pa.table(
        {
            "site": [message.of] * len(message.power),
            "interval_end": time_column(message.interval_end),
            "power": _numbers(message.power),
            "revision": message.revision,
            "flags": message.flags,
            "available_share": _numbers(message.available_share or [1] * len(message.power)),
            "available_at": time_column(message.known_times()),
            **{name: _numbers(values) for name, values in message.measured.items()},
        }
    )


def weather_table(message: Weather, delivery: int) -> pa.Table:
    """`delivery` tells apart two versions of one run."""
    rows = len(message.valid_time)
    return pa.table(
        {
            "site": [message.of] * rows,
            "source": [message.source] * rows,
            "issue_time": time_column([message.issue_time] * rows),
            "valid_time": time_column(message.valid_time),
            "available_at": time_column([message.available_at] * rows),
            "delivery": [delivery] * rows,
            **{name: _numbers(values) for name, values in message.variables.items()},
        }
    )


def availability_table(message: Availability) -> pa.Table:
    limit = message.limit
    return pa.table(
        {
            "site": [message.site],
            "start": time_column([limit.start]),
            "end": time_column([limit.end]),
            "available_capacity": _numbers([limit.available_capacity]),
            "set_point": _numbers([limit.set_point]),
            "id": [limit.id],
            "revision": [limit.revision],
            "available_at": time_column([message.available_at]),
        }
    )


def forecast_schema(quantiles: Sequence[str]) -> pa.Schema:
    text, number = pa.string(), pa.float64()
    return pa.schema(
        [
            ("site", text),
            ("model", text),
            ("issue_time", _TIME),
            ("valid_time", _TIME),
            ("mean", number),
            *((name, number) for name in quantiles),
            ("delivered_mean", number),
            ("fallback", text),
            ("model_version", text),
            ("weather_source", text),
            ("weather_run", _TIME),
            ("unit", text),
            ("details", text),  # on a forecast's first row: the rest of its message, as JSON
        ]
    )


def forecast_table(messages: Sequence[Forecast]) -> pa.Table:
    """A row for each step. A point model's quantiles are null."""
    names = sorted({name for message in messages for name in message.quantiles})
    schema = forecast_schema(names)
    owner = np.repeat(np.arange(len(messages)), [len(message.mean) for message in messages])
    columns = {
        "valid_time": time_column([time for message in messages for time in message.valid_time]),
        "mean": _numbers([mean for message in messages for mean in message.mean]),
        "delivered_mean": _numbers([mean for m in messages for mean in m.delivered_mean]),
        "fallback": pa.array(
            [why for message in messages for why in message.fallback], pa.string()
        ),
    }
    details: list[str | None] = [None] * len(owner)
    in_columns = {*schema.names, "quantiles"}
    for message, row in zip(messages, np.flatnonzero(np.diff(owner, prepend=-1)), strict=True):
        details[row] = message.model_dump_json(exclude=in_columns)
    columns["details"] = pa.array(details, pa.string())
    for name in names:
        parts = [m.quantiles.get(name, np.full(len(m.mean), np.nan)) for m in messages]
        columns[name] = pa.array(np.concatenate(parts), from_pandas=True)
    for column in schema:
        if column.name not in columns:
            kind = pa.timestamp("s", tz="UTC") if column.type == _TIME else column.type
            each = pa.array([getattr(message, column.name) for message in messages], kind)
            columns[column.name] = each.cast(column.type).take(owner)
    return pa.table([columns[name] for name in schema.names], schema=schema)


def forecasts_in(table: pa.Table, kind: type[F]) -> Iterator[F]:
    """The messages that `forecast_table` was given."""
    starts = np.flatnonzero(table["details"].is_valid()).tolist()
    names = [name for name in table.column_names if re.fullmatch(r"q\d\d", name)]
    numbers = {name: table[name].to_numpy() for name in ("mean", "delivered_mean", *names)}
    valid, fallback = seconds(table, "valid_time"), table["fallback"].to_pylist()
    heads = table.drop_columns([*numbers, "valid_time", "fallback"]).take(ints(starts)).to_pylist()
    for head, (a, b) in zip(heads, pairwise([*starts, len(table)]), strict=True):
        steps = {name: column[a:b].tolist() for name, column in numbers.items()}
        yield kind.model_validate(
            head
            | orjson.loads(head["details"])
            | {name: steps.pop(name) for name in ("mean", "delivered_mean")}
            | {"valid_time": valid[a:b].tolist(), "fallback": fallback[a:b]}
            | {"quantiles": {name: own for name, own in steps.items() if not math.isnan(own[0])}}
        )


class Archive:
    def __init__(self, location: str) -> None:
        self.folder = Folder(location)

    def register(self, sites: Sequence[Site], portfolios: Sequence[Site] = ()) -> None:
        """Note what each site's numbers mean, and refuse a change that would mix two meanings."""
        stored = self.folder.read("archive.json")
        index = orjson.loads(stored or orjson.dumps({"format": FORMAT, "sites": {}}))
        if index["format"] != FORMAT:
            raise InputError(
                f"{self.folder}: archive format {index['format']} is from a later Sunvane"
            )
        for kind, site in [*((s.kind, s) for s in sites), *(("portfolio", p) for p in portfolios)]:
            now = {"kind": kind, "unit": site.unit, "step": format_duration(site.step)}
            for name, before in index["sites"].setdefault(site.id, now).items():
                if now[name] != before:
                    raise InputError(
                        f"site {site.id!r}: {name} is {now[name]}, but its data in {self.folder} has "
                        f"{before}. Set it back, or give the site a new id and load its history again"
                    )
        if (data := orjson.dumps(index, option=orjson.OPT_INDENT_2)) != stored:
            self.folder.write("archive.json", data)

    def loaded_sites(self) -> set[str]:
        """The sites whose `[history]` has been loaded."""
        return set(orjson.loads(self.folder.read("loaded.json") or b"[]"))

    def mark_loaded(self, sites: set[str]) -> None:
        self.folder.write("loaded.json", orjson.dumps(sorted(self.loaded_sites() | sites)))

    def write(self, kind: Kind, site: str, number: int, time: int, tables: list[pa.Table]) -> None:
        data = io.BytesIO()
        pq.write_table(
            pa.concat_tables(tables, promote_options="default"), data, compression="zstd"
        )
        name = f"{_file_time(time)}-{number:08d}.parquet"
        self.folder.write(f"{kind}/{safe_name(site)}/{name}", data.getvalue())

    def read(self, kind: Kind, site: str) -> pa.Table | None:
        """All that a site's inbox held of one kind, in order; None if there is nothing."""
        folder = f"{kind}/{safe_name(site)}"
        tables = [self._table(f"{folder}/{name}") for name in self.folder.names(folder)]
        return pa.concat_tables(tables, promote_options="default") if tables else None

    def _table(self, name: str) -> pa.Table:
        try:
            data = pa.BufferReader(self.folder.read(name) or b"")
            return pq.ParquetFile(data).read(use_threads=False)
        except pa.ArrowException as error:
            raise InputError(f"{self.folder}/{name}: not readable: {error}") from None

    def around(
        self, kind: Kind, site: str, time: int
    ) -> tuple[Iterator[pa.Table], Iterator[pa.Table]]:
        """Files of forecasts from the one that reaches an issue time: backwards, and forwards.

        Such a file is named after the latest issue time so far.
        """
        folder = f"{kind}/{safe_name(site)}"
        names = self.folder.names(folder)
        start = bisect_left(names, _file_time(time))
        end = bisect_left(names, _file_time(time + 1)) + 1
        return (
            (self._table(f"{folder}/{name}") for name in reversed(names[:end])),
            (self._table(f"{folder}/{name}") for name in names[start:]),
        )

    def records(self, site: Site) -> dict[str, Records]:
        """What the site's inbox held about itself and about each neighbour."""
        readings, weather = self.read("readings", site.id), self.read("nwp", site.id)
        return {
            name: Records(_ledger(_about(readings, name)), _runs(_about(weather, name)))
            for name in (site.id, *site.neighbours)
        }


def _file_time(time: int) -> str:
    return iso(time).replace(":", "")


def _about(table: pa.Table | None, site: str) -> pa.Table | None:
    return table.filter(pc.equal(table["site"], site)) if table else None


def _ledger(table: pa.Table | None) -> Ledger:
    if not table:
        return Ledger.of([])
    return Ledger(
        seconds(table, "interval_end"),
        table["power"].to_numpy() / table["available_share"].to_numpy(),
        table["revision"].to_numpy(),
        table["flags"].to_numpy(),
        seconds(table, "available_at"),
        {n: table[n].to_numpy() for n in table.column_names if n not in READING_COLUMNS},
    )


def _runs(table: pa.Table | None) -> list[Run]:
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
        Run(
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
