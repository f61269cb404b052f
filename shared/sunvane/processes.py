"""Worker processes that never outlive their parent."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

SPAWN = multiprocessing.get_context("spawn")


def one_thread() -> None:
    """Keep numeric libraries to one thread: results then repeat, and cores are shared by process."""
    from threadpoolctl import threadpool_limits

    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # for libraries not yet loaded, and for child processes
    threadpool_limits(1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool(
    size: int, background: bool = False, setup: Callable[[], None] | None = None
) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(size, SPAWN, _begin, (background, setup))


def _begin(background: bool, setup: Callable[[], None] | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    one_thread()
    if background and hasattr(os, "nice"):
        os.nice(5)
    threading.Thread(target=_follow_parent, daemon=True).start()
    if setup:
        setup()


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
