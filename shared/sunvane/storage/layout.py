"""The archive's Parquet files, in which forecasts are packed. docs/archive.md gives the layout."""

import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sunvane.core import packing
from sunvane.core.arrays import Array, Ints
from sunvane.messages.tables import seconds

_NAMES, _DECIMALS, _DIFFERENCES, _CORRECTIONS = _PACKED = (
    "packed_columns",
    "packed_decimals",
    "packed_differences",
    "packed_corrections",
)
_POWER = re.compile(r"(delivered_)?(mean|q\d\d)")
_ITEMS = ".list.element"  # Parquet's path to the values of a list


def encode(table: pa.Table, pack: bool) -> bytes:
    """With `pack`, a table of forecasts is packed. Any other is written as it is."""
    data, options = io.BytesIO(), {}
    if pack and (names := _power_columns(table)):
        table = _packed(table, names)
        plain = [name for name in table.column_names if name not in (*_PACKED[2:], "details")]
        options = {
            "use_dictionary": [*plain, _CORRECTIONS + _ITEMS],
            # Each byte of the integers goes with its like, and most of them are zero.
            "column_encoding": {_DIFFERENCES + _ITEMS: "BYTE_STREAM_SPLIT"},
            "data_page_version": "1.0",  # the later one leaves the lists' lengths uncompressed
            "store_schema": False,
            "write_statistics": ["issue_time", "valid_time"],
        }
    pq.write_table(table, data, compression="zstd", write_page_checksum=True, **options)
    return data.getvalue()


def decode(data: bytes) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
    table = file.read(use_threads=False)
    packed = _DIFFERENCES in table.column_names and pa.types.is_list(table[_DIFFERENCES].type)
    return _unpacked(table) if packed else table


def _power_columns(table: pa.Table) -> list[str]:
    """Quantiles, the mean, and then the same of delivered power. None unless they are forecasts."""
    names = sorted(filter(_POWER.fullmatch, table.column_names), key=lambda n: ("mean" in n, n))
    names.sort(key=lambda name: name.startswith("delivered_"))
    forecasts = {"model", "valid_time", "mean", "delivered_mean"} <= set(table.column_names)
    return names if forecasts and len(table) else []


def _copies(names: list[str]) -> int:
    delivered = sum(name.startswith("delivered_") for name in names)
    return min(delivered, len(names) - delivered)


def _rows_by_model(table: pa.Table) -> list[Ints]:
    models = table["model"].combine_chunks().dictionary_encode()
    codes = models.indices.to_numpy()
    return [np.flatnonzero(codes == code) for code in range(len(models.dictionary))]


def _lists(matrix: Array) -> pa.Array:
    return pa.ListArray.from_arrays(np.arange(0, matrix.size + 1, matrix.shape[1]), matrix.ravel())


def _packed(table: pa.Table, names: list[str]) -> pa.Table:
    values = np.column_stack([table[name].to_numpy() for name in names])  # null becomes NaN
    valid, decimals = seconds(table, "valid_time"), np.empty(len(table), np.int8)
    differences, corrections = np.empty((2, *values.shape), np.int64)
    for rows in _rows_by_model(table):
        packed = packing.pack(values[rows], valid[rows], _copies(names))
        decimals[rows], differences[rows], corrections[rows] = packed
    columns = (
        pa.repeat(",".join(names), len(table)),
        decimals,
        *map(_lists, (differences, corrections)),
    )
    table = table.drop_columns(names)
    return pa.table([*table.columns, *columns], [*table.column_names, *_PACKED])


def _unpacked(table: pa.Table) -> pa.Table:
    names = table[_NAMES][0].as_py().split(",")
    differences, corrections = (
        table[name].combine_chunks().flatten().to_numpy().reshape(len(table), len(names))
        for name in (_DIFFERENCES, _CORRECTIONS)
    )
    valid, decimals = seconds(table, "valid_time"), table[_DECIMALS].to_numpy()
    values = np.empty(differences.shape, order="F")
    for rows in _rows_by_model(table):
        packed = packing.Packed(int(decimals[rows[0]]), differences[rows], corrections[rows])
        values[rows] = packing.unpack(packed, valid[rows], _copies(names))
    # Back in the order of `forecasts.parquet`, where power follows the valid time.
    power = sorted(names, key=lambda name: (name.startswith("delivered_"), name[-4:] != "mean"))
    rest = [name for name in table.column_names if name not in _PACKED]
    after = rest.index("valid_time") + 1
    columns = {name: table[name] for name in rest}
    columns |= {name: pa.array(values[:, n], from_pandas=True) for n, name in enumerate(names)}
    return pa.table({name: columns[name] for name in (*rest[:after], *power, *rest[after:])})
