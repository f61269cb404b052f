"""Limits on what a process keeps in memory only to save time."""

import mmap
import threading

_OVERHEAD = 200  # bytes that Python needs for an array and its name, roughly


def size_of(value: object) -> int:
    """Of an array, or of those in a tuple. What is mapped from a file does not count."""
    if isinstance(value, tuple):
        return sum(map(size_of, value))
    is_mapped = isinstance(getattr(value, "base", None), mmap.mmap)
    return _OVERHEAD + (0 if is_mapped else int(getattr(value, "nbytes", 0)))


class Budget:
    """Memory that the sites' caches of one kind share.

    Whoever comes first keeps its part. Sites are served in turn, so evicting the least recently
    used would always evict the one that is needed next.
    """

    def __init__(self) -> None:
        self.used = 0  # bytes
        self.lock = threading.RLock()  # the garbage collector may drop a claim at any moment


class Claim:
    """One cache's part of a budget. It is given back when the cache is dropped."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._size = budget, 0

    def resize(self, size: int, limit_mb: float) -> bool:
        """Whether there is room for `size` bytes. If not, the cache must be emptied."""
        with self._budget.lock:
            fits = self._budget.used - self._size + size <= limit_mb * 1e6
            change, self._size = size * fits - self._size, size * fits
            self._budget.used += change
        return fits

    def __del__(self) -> None:
        self.resize(0, 0)
