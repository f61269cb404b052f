"""Many of a site's `forecast/` rows in one, at about a sixth of their size, and back to the same bytes.

A packed row is a line of JSON and then compressed parts: the leads, any corrections, and one for
each byte of the differences. Bytes of the same rank are alike, so they compress better apart.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise

import numpy as np
import orjson

from sunvane.core import packing
from sunvane.core.arrays import Array, Ints
from sunvane.core.compression import compressed, decompressed

_MAX_BYTES = 256 << 10  # of rows in one, so that it fits a message even if nothing compresses


def pack_rows(rows: Mapping[str, bytes]) -> Iterator[bytes]:
    """`rows` are named `ISSUE/MODEL`. Each packed row has one model, and any that repeats it."""
    same = defaultdict[tuple[str, bytes], list[str]](list)
    for name, value in sorted(rows.items(), key=lambda row: ("/official" not in row[0], row[0])):
        same[name[:10], value].append(name)
    series = defaultdict[tuple[str, bytes], list[list[str]]](list)
    for (_, value), names in same.items():
        series[names[0][10:], value[: 1 + 4 * value[0]]].append(names)
    for (_, header), forecasts in series.items():
        count = max(_MAX_BYTES // max(len(rows[names[0]]) for names in forecasts), 1)
        for start in range(0, len(forecasts), count):
            part = forecasts[start : start + count]
            yield _packed(header, part, [rows[names[0]][len(header) :] for names in part])


def _valid_times(names: list[list[str]], counts: list[int], leads: Array) -> Ints:
    issued: Ints = np.repeat([int(first[:10]) for first, *_ in names], counts)
    return issued + leads.astype(np.int64)


def _packed(header: bytes, names: list[list[str]], bodies: list[bytes]) -> bytes:
    steps = np.frombuffer(b"".join(bodies), "<f4").reshape(-1, header[0])
    counts = [len(body) // (4 * header[0]) for body in bodies]
    power = np.roll(steps[:, 1:], -1, axis=1)  # the mean goes after the quantiles
    decimals, differences, corrections = packing.pack(
        power, _valid_times(names, counts, steps[:, 0])
    )
    ranks = range(0, int(differences.max(initial=0)).bit_length(), 8)
    arrays = (
        steps[:, 0],
        corrections.astype("<i4") if corrections.any() else np.empty(0),
        *((differences >> n).astype("u1") for n in ranks),
    )
    parts = [compressed(array.tobytes()) for array in arrays]
    index = [header.hex(), names, counts, decimals, [len(part) for part in parts]]
    return b"".join([orjson.dumps(index), b"\n", *parts])


def unpack_rows(value: bytes, span: tuple[int, int] | None = None) -> dict[str, bytes]:
    """With a `span`, rows have only the steps from its first valid time to its last, which is quick."""
    line, _, data = value.partition(b"\n")
    text, names, counts, decimals, lengths = orjson.loads(line)
    header = bytes.fromhex(text)
    first_column, corrected, *planes = (
        decompressed(data[a:b]) for a, b in pairwise(accumulate(lengths, initial=0))
    )
    leads, width = np.frombuffer(first_column, "<f4"), header[0] - 1
    valid = _valid_times(names, counts, leads)
    rows = (
        np.flatnonzero((valid >= span[0]) & (valid <= span[1])) if span else np.arange(len(valid))
    )
    differences = np.zeros((len(rows), width), np.int64)
    for rank, plane in enumerate(planes):
        differences |= (
            np.frombuffer(plane, "u1").reshape(-1, width)[rows].astype(np.int64) << 8 * rank
        )
    corrections = np.zeros(differences.shape, "<i4")
    if corrected:
        corrections = np.frombuffer(corrected, "<i4").reshape(-1, width)[rows]
    power = packing.unpack(packing.Packed(decimals, differences, corrections), valid[rows])
    steps = np.column_stack([leads[rows], power[:, -1], power[:, :-1]]).astype("<f4").tobytes()
    ends = (4 * header[0] * np.searchsorted(rows, list(accumulate(counts, initial=0)))).tolist()
    parts = zip(names, pairwise(ends), strict=True)
    return {name: header + steps[a:b] for same, (a, b) in parts for name in same}
