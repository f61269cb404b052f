"""A process of its own for fits, so that they hold up no forecast and their crash takes down nothing."""

import logging
import os
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial

from sunvane.messages import Activation
from sunvane.processes import pool
from sunvane_services.training.fitting import Job, train


def _log_like(formatter: logging.Formatter | None) -> None:
    logging.basicConfig()
    logging.root.handlers[0].setFormatter(formatter)
    logging.captureWarnings(True)


class Worker:
    def __init__(self) -> None:
        formatter = logging.root.handlers[0].formatter if logging.root.handlers else None
        self._setup = partial(_log_like, formatter)
        self._pool: ProcessPoolExecutor | None = None
        self._pid: int | None = None
        self._closed = False

    def __call__(self, job: Job) -> Activation:
        for _ in range(2):
            if self._closed:
                break
            try:
                if self._pool is None:
                    self._pool = pool(1, background=True, setup=self._setup)
                    self._pid = self._pool.submit(os.getpid).result()
                return self._pool.submit(train, job).result()
            except BrokenProcessPool:
                self._pool = self._pid = None
        if self._closed:
            raise InterruptedError("training was stopped, and starts again with the service")
        return job.failed("the training process died twice; it may be short of memory")

    def close(self) -> None:
        """Abandon the fit in hand. Its request is not committed, so it is made again."""
        self._closed = True
        if self._pid:
            with suppress(OSError):
                os.kill(self._pid, 15)
