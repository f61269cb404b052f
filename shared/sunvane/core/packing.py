"""Tables of forecast power as small integers, which compress well, and back to the same bits.

A row is a step and a column a quantile. Neighbouring quantiles are close, and so are successive
forecasts of one step, so only the differences are kept.
"""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Ints

_DECIMALS = range(-4, 10)  # from a gigawatt in watts to a kilowatt in megawatts
_SAMPLE = 251  # values that the decimals are chosen on; a prime, so that it meets every column
_MAX_INTEGER = 2**40


class Packed(NamedTuple):
    decimals: int
    differences: Ints  # zigzag-coded: 0, -1, 1, -2 become 0, 1, 2, 3
    corrections: Array  # to add to each value's bits; 0 unless it has more decimals, or is NaN


def _integers(values: Array, decimals: int) -> Ints:
    with np.errstate(all="ignore"):
        scaled = np.rint(values.astype(float) * 10.0**decimals)
        return np.where(np.abs(scaled) < _MAX_INTEGER, scaled, 0).astype(np.int64)


def _bits(integers: Ints, decimals: int, size: int) -> Array:
    # One operation on exact operands, which IEEE 754 rounds alike on every machine.
    values = integers / float(10**decimals) if decimals >= 0 else integers * float(10**-decimals)
    return values.astype(f"f{size}", copy=False).view(f"i{size}")


def _decimals_of(values: Array) -> int:
    """The fewest that hold most values. The choice changes only the size, never the result."""
    values = values[np.isfinite(values) & (values != 0)]
    sample = values[np.arange(_SAMPLE) * len(values) // _SAMPLE] if len(values) else values
    size = values.itemsize
    held = [
        (_bits(_integers(sample, d), d, size) == sample.view(f"i{size}")).sum() for d in _DECIMALS
    ]
    return next(d for d, count in zip(_DECIMALS, held, strict=True) if count >= 0.8 * max(held))


def pack(values: Array, valid: Ints, copies: int = 0) -> Packed:
    """From float64 or float32 rows, and each row's valid time.

    The last `copies` columns are taken from as many before them, which they mostly repeat.
    """
    decimals = _decimals_of(values)
    integers = _integers(values, decimals)
    corrections = values.view(f"i{values.itemsize}") - _bits(integers, decimals, values.itemsize)
    own = values.shape[1] - copies
    integers[:, own:] -= integers[:, own - copies : own]
    integers[:, :own] = np.diff(integers[:, :own], axis=1, prepend=0)
    order = np.argsort(valid, kind="stable")
    repeats = np.flatnonzero(np.diff(valid[order]) == 0)
    integers[order[repeats + 1]] -= integers[order[repeats]]
    return Packed(decimals, (integers << 1) ^ (integers >> 63), corrections)


def unpack(packed: Packed, valid: Ints, copies: int = 0) -> Array:
    """The inverse of `pack`, for all the rows or for all those of some valid times."""
    decimals, coded, corrections = packed
    integers = (coded >> 1) ^ -(coded & 1)
    order = np.argsort(valid, kind="stable")
    in_order = integers[order]
    sums, first = in_order.cumsum(axis=0), np.searchsorted(valid[order], valid[order])
    integers[order] = sums - (sums - in_order)[first]
    own, size = coded.shape[1] - copies, corrections.itemsize
    integers[:, :own] = integers[:, :own].cumsum(axis=1)
    integers[:, own:] += integers[:, own - copies : own]
    values: Array = (_bits(integers, decimals, size) + corrections).view(f"f{size}")
    return values
