"""The steps of all of a site's forecasts that end within a span of time, as arrays."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.times import HORIZON


class StepTable(NamedTuple):
    valid: Ints
    model: Ints
    rows: Array  # the lead, the mean and the quantiles

    def between(self, first: int, last: int) -> "StepTable":
        leads = self.rows[:, 0]
        keep = (self.valid >= first) & (self.valid <= last) & (leads > 0) & (leads <= HORIZON)
        return StepTable._make(column[keep] for column in self)


class ForecastSteps:
    def __init__(self) -> None:
        self.reset()

    def reset(self, first: int = 1, last: int = 0) -> None:
        """Start again with no steps, and by default with an empty span."""
        self.first, self.last = first, last
        self._by_header: dict[bytes, StepTable] = {}  # those of one header are scored together

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for table in self._by_header.values() for column in table)

    def add(self, rows: Mapping[str, bytes], models: list[str]) -> None:
        """Take the steps within the span from `forecast/` rows that were not added before."""
        batches = defaultdict[bytes, dict[tuple[int, int], bytes]](dict)
        for name, value in rows.items():
            (issued, model), header_end = name.split("/", 1), 1 + 4 * value[0]
            batches[value[1:header_end]][int(issued), models.index(model)] = value[header_end:]
        for header, bodies in batches.items():
            steps = np.frombuffer(b"".join(bodies.values()), "<f4").reshape(-1, len(header) // 4)
            counts = [len(body) // len(header) for body in bodies.values()]
            issue, number = np.array(list(bodies)).repeat(counts, axis=0).T
            table = StepTable(issue + steps[:, 0].astype(np.int64), number, steps)
            table = table.between(self.first, self.last)
            if (earlier := self._by_header.get(header)) is not None:
                table = StepTable._make(map(np.concatenate, zip(earlier, table, strict=True)))
            self._by_header[header] = table

    def between(self, first: int, last: int) -> Iterator[tuple[int, Floats, StepTable]]:
        """For each kind of forecast: the length of its steps, its levels, and those steps."""
        for header, table in self._by_header.items():
            step, _, *percentiles = np.frombuffer(header, "<f4").tolist()
            yield int(step), np.divide(percentiles, 100), table.between(first, last)

    def forget_before(self, time: int) -> None:
        if time > self.first:
            self.first = time
            self._by_header = {h: t.between(time, self.last) for h, t in self._by_header.items()}
