"""Messages as Arrow tables, in the layout of the archive and of `forecasts.parquet`."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa

from sunvane.core.arrays import Ints, ints
from sunvane.messages import Availability, Forecast, Readings, Weather

F = TypeVar("F", bound=Forecast)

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


def _quantile(name: str, messages: Sequence[Forecast], field: str) -> pa.Array:
    parts = [(getattr(m, field) or {}).get(name) or np.full(len(m.mean), np.nan) for m in messages]
    return pa.array(np.concatenate(parts, dtype=float), from_pandas=True)


def forecast_table(messages: Sequence[Forecast], delivered: bool = False) -> pa.Table:
    """A row for each step. A point model's quantiles are null.

    Delivered quantiles are in `details`, or with `delivered` in columns such as `delivered_q50`.
    """
    names = sorted({name for message in messages for name in message.quantiles})
    schema = forecast_schema(names)
    message_index = np.repeat(np.arange(len(messages)), [len(message.mean) for message in messages])
    columns = {
        "valid_time": time_column([time for message in messages for time in message.valid_time]),
        "mean": _numbers([mean for message in messages for mean in message.mean]),
        "delivered_mean": _numbers([mean for m in messages for mean in m.delivered_mean]),
        "fallback": pa.array(
            [label for message in messages for label in message.fallback], pa.string()
        ),
    }
    details: list[str | None] = [None] * len(message_index)
    in_columns = {*schema.names, "quantiles"}
    for message, row in zip(
        messages, np.flatnonzero(np.diff(message_index, prepend=-1)), strict=True
    ):
        moved = {"delivered_quantiles"} if delivered and message.delivered_quantiles else set()
        details[row] = message.model_dump_json(exclude=in_columns | moved)
    columns["details"] = pa.array(details, pa.string())
    for name in names:
        columns[name] = _quantile(name, messages, "quantiles")
    limited = {name for m in messages if delivered for name in m.delivered_quantiles or ()}
    for name in sorted(limited):
        columns[f"delivered_{name}"] = _quantile(name, messages, "delivered_quantiles")
        field = pa.field(f"delivered_{name}", pa.float64())
        schema = schema.insert(schema.get_field_index("fallback"), field)
    for column in schema:
        if column.name not in columns:
            kind = pa.timestamp("s", tz="UTC") if column.type == _TIME else column.type
            each = pa.array([getattr(message, column.name) for message in messages], kind)
            columns[column.name] = each.cast(column.type).take(message_index)
    return pa.table([columns[name] for name in schema.names], schema=schema)


def forecasts_in(table: pa.Table, kind: type[F]) -> Iterator[F]:
    """The messages that `forecast_table` was given."""
    starts = np.flatnonzero(table["details"].is_valid()).tolist()
    names = [name for name in table.column_names if re.fullmatch(r"(delivered_)?q\d\d", name)]
    numbers = {name: table[name].to_numpy() for name in ("mean", "delivered_mean", *names)}
    valid, fallback = seconds(table, "valid_time"), table["fallback"].to_pylist()
    headers = (
        table.drop_columns([*numbers, "valid_time", "fallback"]).take(ints(starts)).to_pylist()
    )
    for header, (a, b) in zip(headers, pairwise([*starts, len(table)]), strict=True):
        steps = {
            name: column[a:b].tolist()
            for name, column in numbers.items()
            if not math.isnan(column[a])
        }
        yield kind.model_validate(
            header
            | {
                "delivered_quantiles": {
                    n[-3:]: steps[n] for n in steps if n.startswith("delivered_q")
                }
            }
            | orjson.loads(header["details"])
            | {name: steps[name] for name in ("mean", "delivered_mean")}
            | {"valid_time": valid[a:b].tolist(), "fallback": fallback[a:b]}
            | {"quantiles": {name: steps[name] for name in steps if name.startswith("q")}}
        )


def forecast_frame(messages: Sequence[Forecast]) -> pd.DataFrame:
    """A row for each step, in the layout of a backtest's forecasts."""
    frame: pd.DataFrame = forecast_table(messages).drop_columns("details").to_pandas()
    limited = (name for m in messages for name in m.delivered_quantiles or ())
    extra: dict[str, list[object]] = {
        f"delivered_{name}": [
            value
            for m in messages
            for value in (m.delivered_quantiles or m.quantiles).get(name, [None] * len(m.mean))
        ]
        for name in sorted(set(limited))
    }
    if any(m.guessed for m in messages):
        extra["guessed"] = [flag for m in messages for flag in m.guessed or [False] * len(m.mean)]
    return pd.concat([frame, pd.DataFrame(extra, frame.index)], axis=1)
