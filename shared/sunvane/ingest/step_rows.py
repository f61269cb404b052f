"""A meter's steps as state rows.

A step that is saved alone has a row of its own. Steps that are saved together, as those of a backlog or
a history are, share one row for each block of time, since on Kafka every row costs a record. A step's own
row is always the newer.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import orjson

from sunvane.core.times import ceil_to
from sunvane.ingest.step import Step
from sunvane.messages.state import State, stamp

_STEPS_IN_BLOCK, _MIN_TOGETHER = 32, 4
_MAX_BLOCK_BYTES = 64 << 10  # beyond it, a row for each step costs little more

_Block = dict[int, dict[str, Any]]  # by end


class StepRows:
    def __init__(self, rows: State, of: str, step: int) -> None:
        self._rows, self._span = rows, _STEPS_IN_BLOCK * step
        self._alone, self._together = (f"{kind}/{len(of)}/{of}/" for kind in ("bucket", "steps"))
        self._blocks: dict[int, _Block] = {}  # by their last end

    def _last_of_block(self, end: int) -> int:
        return ceil_to(end, self._span)

    def _block(self, last: int) -> _Block:
        if last not in self._blocks:
            self._blocks[last] = dict(self._rows.get_json(self._together + stamp(last), ()))
        return self._blocks[last]

    def get(self, end: int) -> Step | None:
        row = self._rows.get_json(self._alone + stamp(end))
        row = row or self._block(self._last_of_block(end)).get(end)
        return Step.from_row(end, row) if row else None

    def between(self, start: int, stop: int) -> list[Step]:
        """Those with start <= end < stop."""
        by_end: _Block = {}
        for _, block in self._rows.scan(self._together, stamp(start), stamp(stop + self._span)):
            by_end.update(orjson.loads(block))
        for end, row in self._rows.scan(self._alone, stamp(start), stamp(stop)):
            by_end[int(end)] = orjson.loads(row)
        return [Step.from_row(end, by_end[end]) for end in sorted(by_end) if start <= end < stop]

    def put(self, steps: Iterable[Step]) -> None:
        by_end = {step.end: step.to_row() for step in steps}
        for last, ends in groupby(sorted(by_end), self._last_of_block):
            new = {end: by_end[end] for end in ends}
            if len(new) >= _MIN_TOGETHER and self._put_block(last, self._block(last) | new):
                self._delete_own_rows(list(new))
            else:
                for end, row in new.items():
                    self._rows.put_json(self._alone + stamp(end), row)

    def delete(self, ends: Iterable[int]) -> None:
        for last, group in groupby(sorted(ends), self._last_of_block):
            self._delete_own_rows(gone := list(group))
            block = self._block(last)
            if block.keys() & gone:
                self._put_block(last, {end: row for end, row in block.items() if end not in gone})

    def _put_block(self, last: int, block: _Block) -> bool:
        """False if it is too large."""
        if not block:
            self._rows.delete(self._together + stamp(last))
        elif len(encoded := orjson.dumps(list(block.items()))) <= _MAX_BLOCK_BYTES:
            self._rows.put(self._together + stamp(last), encoded)
        else:
            return False
        self._blocks[last] = block
        return True

    def _delete_own_rows(self, ends: list[int]) -> None:
        """Only those that exist, since a deletion costs a record too."""
        for name, _ in self._rows.scan(self._alone, stamp(ends[0]), stamp(ends[-1] + 1)):
            if int(name) in ends:
                self._rows.delete(self._alone + name)
