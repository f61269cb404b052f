"""A process of its own for fits, so that they hold up no forecast and their crash takes down nothing."""

import logging
from contextlib import suppress
from functools import partial

from sunvane.core.processes import IsolatedWorker
from sunvane.messages import Activation
from sunvane_services.training.fitting import Job, train


def _log_like(formatter: logging.Formatter | None) -> None:
    logging.basicConfig()
    logging.root.handlers[0].setFormatter(formatter)
    logging.captureWarnings(True)


class Worker:
    def __init__(self) -> None:
        formatter = logging.root.handlers[0].formatter if logging.root.handlers else None
        self._process = IsolatedWorker(background=True, setup=partial(_log_like, formatter))
        self._closed = False

    def __call__(self, job: Job) -> Activation:
        for _ in range(2):
            with suppress(ChildProcessError):
                if not self._closed:
                    return self._process.run(partial(train, job))
        if self._closed:
            raise InterruptedError("training was stopped, and starts again with the service")
        return job.refit.failed("the training process died twice; it may be short of memory")

    def close(self) -> None:
        """Abandon the fit in hand. Its request is not committed, so it is made again."""
        self._closed = True
        self._process.kill()
