"""Worker processes that never outlive their parent."""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

T = TypeVar("T")


def one_thread() -> None:
    """Keep numeric libraries to one thread: results then repeat, and cores are shared by process."""
    from threadpoolctl import threadpool_limits

    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # for libraries not yet loaded, and for child processes
    threadpool_limits(1)


def collect_less() -> None:
    """For a service that has started: each full garbage collection walks every site's objects."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def lower_priority(steps: int) -> None:
    """Call it before starting threads: on Linux, each has a priority of its own."""
    if hasattr(os, "nice"):
        os.nice(steps)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool(size: int, background: bool = False, setup: Callable[[], None] | None = None) -> Any:
    """An executor. Unlike the standard one, it works from notebooks and from scripts without a guard."""
    from loky import ProcessPoolExecutor

    # loky would take the imports of a first task for a leak, and replace the worker.
    keep_workers = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
    arguments = os.getpid(), background, setup
    return ProcessPoolExecutor(
        size, initializer=start_as_worker, initargs=arguments, env=keep_workers
    )


class IsolatedWorker:
    """One process for work that may crash or hang. It is started when first needed, and again after."""

    def __init__(self, background: bool = False, setup: Callable[[], None] | None = None) -> None:
        self._settings = background, setup
        self._pool: Any = None
        self._lock = threading.Lock()

    def run(self, work: Callable[[], T], timeout: float | None = None) -> T:
        """Raises ChildProcessError if the process dies or overruns."""
        from loky.process_executor import ShutdownExecutorError

        with self._lock:
            try:
                if self._pool is None:
                    self._pool = pool(1, *self._settings)
                    self._pool.submit(
                        os.getpid
                    ).result()  # so that the timeout leaves out its start
                result: T = self._pool.submit(work).result(timeout)
                return result
            except (
                BrokenProcessPool,
                ShutdownExecutorError,
                TimeoutError,
                KeyboardInterrupt,
            ) as error:
                self.kill()
                self._pool = None
                if isinstance(error, KeyboardInterrupt):
                    raise
                raise ChildProcessError from error

    def kill(self) -> None:
        """From any thread, and also while the process is still starting."""
        if workers := self._pool:
            workers.shutdown(wait=False, kill_workers=True)


def start_as_worker(parent: int, background: bool, setup: Callable[[], None] | None = None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    one_thread()
    if background:
        lower_priority(5)
    threading.Thread(target=_exit_with, args=[parent], daemon=True).start()
    if setup:
        setup()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
