"""Array types, and the conversions to and from JSON's lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Array = NDArray[Any]
Columns = dict[str, Floats]


def floats(values: Sequence[float | None]) -> Floats:
    """None becomes NaN."""
    return np.array(values, dtype=np.float64)


def ints(values: Sequence[int]) -> Ints:
    return np.array(values, dtype=np.int64)


def nullable(values: Floats) -> list[float | None]:
    """NaN becomes None, since JSON has no NaN."""
    listed: list[float | None] = values.tolist()
    return [None if v != v else v for v in listed] if np.isnan(values).any() else listed
