"""What one forecast worked out from its fit and its runs, kept for the next one."""

from collections.abc import Callable, Hashable, Sequence
from operator import is_
from typing import TypeVar, cast

from sunvane.core.memory import size_of

T = TypeVar("T")


class Memo:
    """It saves time, and must change no result: a restarted service begins with an empty one."""

    def __init__(self) -> None:
        self._used: dict[Hashable, tuple[Sequence[object], object]] = {}
        self._unused: dict[Hashable, tuple[Sequence[object], object]] = {}

    def get(self, key: Hashable, inputs: Sequence[object], build: Callable[[], T]) -> T:
        """What `build` gives, which may depend only on `key` and on these very objects."""
        entry = self._used.get(key) or self._unused.pop(key, None)
        if entry is None or len(entry[0]) != len(inputs) or not all(map(is_, entry[0], inputs)):
            entry = inputs, build()
        self._used[key] = entry
        return cast(T, entry[1])

    @property
    def nbytes(self) -> int:
        return sum(size_of(value) for _, value in (self._unused | self._used).values())

    def forget_unused(self) -> None:
        """Keep only what was asked for since the last call."""
        self._used, self._unused = {}, self._used
