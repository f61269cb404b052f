"""Loaded models, kept in temporary files that are mapped into memory.

A large fleet's models take most of its memory, and each is used for a moment at a time. Mapped from
a file, they stay in the system's cache while there is room, and are read from disk when there is not.
"""

import logging
import mmap
import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import IO
from weakref import WeakSet

import numpy as np

from sunvane.models.forecasting import FittedModel

logger = logging.getLogger(__name__)

_FILE_BYTES = 32 << 20  # a file is gone once none of its models is in use
_ALIGNMENT = 64
_MIN_ARRAY_BYTES = 1024  # a smaller one would gain nothing


class PagedModels:
    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._maps = WeakSet[mmap.mmap]()
        self._newest: tuple[IO[bytes], mmap.mmap] | None = None
        self._warned = False

    def page(self, fitted: FittedModel) -> FittedModel:
        """The same model, with its arrays in a file. If that cannot be written, it stays as it is."""
        large = {name: a for name, a in fitted.learned.items() if a.nbytes >= _MIN_ARRAY_BYTES}
        try:
            with self._lock:
                paged = {name: self._write(np.ascontiguousarray(a)) for name, a in large.items()}
        except OSError as error:
            if not self._warned:
                logger.warning("%s: %s; models are kept in memory", self._folder, error)
            self._warned, self._newest = True, None
            return fitted
        return replace(fitted, learned=fitted.learned | paged)

    def _write(self, array: np.ndarray) -> np.ndarray:
        if not self._newest or self._newest[0].tell() + array.nbytes > len(self._newest[1]):
            self._open(max(_FILE_BYTES, array.nbytes))
        assert self._newest
        file, mapped = self._newest
        start = file.tell()
        # Through the file, since a full disk would end a process that wrote to the map.
        file.write(array.tobytes())
        file.seek(-array.nbytes % _ALIGNMENT, 1)
        file.flush()
        return np.ndarray(array.shape, array.dtype, mapped, start)

    def _open(self, size: int) -> None:
        self.close()
        file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        file.truncate(size)
        self._newest = file, mmap.mmap(file.fileno(), size)
        self._maps.add(self._newest[1])

    def release(self) -> None:
        """Hand the pages that were read back to the system's cache."""
        if hasattr(mmap, "MADV_DONTNEED"):
            with self._lock:
                for mapped in self._maps:
                    mapped.madvise(mmap.MADV_DONTNEED)

    def close(self) -> None:
        """Models that are in use stay readable."""
        if self._newest:
            self._newest[0].close()
        self._newest = None
