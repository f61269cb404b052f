import os
import threading
import time
from functools import partial

import pytest

from sunvane.core.processes import IsolatedWorker


def test_a_worker_that_is_killed_while_it_starts_does_no_work():
    worker = IsolatedWorker(setup=partial(time.sleep, 600))
    threading.Timer(1, worker.kill).start()
    with pytest.raises(ChildProcessError):
        worker.run(os.getpid)


def test_a_worker_that_overruns_is_replaced():
    worker = IsolatedWorker()
    first = worker.run(os.getpid)
    with pytest.raises(ChildProcessError):
        worker.run(partial(time.sleep, 600), timeout=0.1)
    assert worker.run(os.getpid) != first
    worker.kill()
