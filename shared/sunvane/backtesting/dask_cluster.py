"""Runs a backtest's jobs on a Dask cluster. Parts travel with the jobs, so no disk is shared."""

import importlib
import pickle
import platform
import tempfile
import threading
import time
import warnings
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from sunvane.backtesting.jobs import Job, Outcome, Progress, Workspace
from sunvane.backtesting.replay import Period
from sunvane.config import Config
from sunvane.core.errors import InputError, shown
from sunvane.core.processes import one_thread

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 300  # enough for a cluster that starts its workers on demand
_JOBS_PER_WORKER = 2  # the scheduler holds a job's data until it is done, so few are sent ahead
_PACKAGES = ("sunvane", "distributed", "numpy", "scipy", "pandas", "pyarrow", "sklearn", "pvlib")
_one_job_at_a_time = threading.Lock()  # models need not be safe in threads


def versions() -> dict[str, str]:
    """Of what a result depends on."""
    python = ".".join(platform.python_version_tuple()[:2])
    return {"Python": python} | {n: importlib.import_module(n).__version__ for n in _PACKAGES}


def _require_same_versions(who: str, theirs: dict[str, str] | Exception) -> None:
    if isinstance(theirs, Exception):
        raise InputError(f"{who} cannot load Sunvane ({theirs}); install it there as it is here")
    differences = [
        f"{name} {theirs.get(name)} in place of {version}"
        for name, version in versions().items()
        if theirs.get(name) != version
    ]
    if differences:
        raise InputError(f"{who} has {', '.join(differences)}; install the same versions as here")


@lru_cache(maxsize=1)
def _unpacked(setup: bytes) -> Any:
    return pickle.loads(zlib.decompress(setup))


def _work(setup: bytes, packed_job: bytes, files: list[bytes]) -> tuple[Outcome, bytes]:
    """On a worker. It depends on no other task, so Dask can simply repeat it if the worker is lost."""
    with _one_job_at_a_time, tempfile.TemporaryDirectory(prefix="sunvane-") as folder:
        job: Job = pickle.loads(packed_job)
        one_thread()
        inputs = [part._replace(path=Path(folder, str(n))) for n, part in enumerate(job.inputs)]
        for part, data in zip(inputs, files, strict=True):
            part.path.write_bytes(data)
        (config, period), target = _unpacked(setup), Path(folder, "target")
        outcome = job.work(Workspace(config, period, inputs, target, lambda share: None))
        return outcome, target.read_bytes()


class DaskCluster:
    """Connects when it is made, and checks the scheduler and the workers that it has."""

    def __init__(self, address: str, config: Config, period: Period) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("a backtest on Dask needs the `dask` extra; install it") from None
        self._address, self._setup, self._checked = address, (config, period), set[str]()
        try:
            if not (isinstance(address, str) and address.strip()):
                raise ValueError("give an address such as tcp://HOST:8786")
            self._client: Any = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"no Dask scheduler answers at {shown(address)}: {error}") from None
        try:
            try:
                with self._asking_the_scheduler():
                    theirs = self._client.run_on_scheduler(versions)
            except ImportError as error:
                theirs = error
            _require_same_versions(f"the Dask scheduler at {address}", theirs)
            self._count_workers()
        except BaseException:
            self.close()
            raise

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"the Dask scheduler at {self._address} was lost")

    @contextmanager
    def _asking_the_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a client that has closed itself raises errors of many kinds
            if isinstance(error, OSError) or self._client.status != "running":
                raise self._lost() from error
            raise

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except ImportError as error:
            raise InputError(
                f"a Dask worker lacks a model's code ({error}); install it there as it is here"
            ) from None
        except KilledWorker as error:
            raise ChildProcessError(
                f"{error.allowed_failures + 1} Dask workers in turn died on one job, the last being "
                f"{error.last_worker.address}; see its log, and whether it has enough memory"
            ) from None
        except CancelledError as error:
            raise self._lost() from error

    def _count_workers(self) -> int:
        """Also checks those that have joined since the last call."""
        with self._asking_the_scheduler():
            present = self._client.nthreads()
            new = [address for address in present if address not in self._checked]
            answers = self._client.run(versions, workers=new, on_error="return") if new else {}
        for address, theirs in answers.items():
            if not isinstance(theirs, OSError):  # which means that it has just been lost
                _require_same_versions(f"the Dask worker at {address}", theirs)
                self._checked.add(address)
        return len(present)

    def _submit(self, setup: bytes, job: Job) -> Any:
        import cloudpickle

        files = [part.path.read_bytes() for part in job.inputs]
        with self._asking_the_scheduler(), warnings.catch_warnings():
            # Its advice is to scatter the data, which would then be lost with a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_work, setup, cloudpickle.dumps(job), files, pure=False)

    def run(self, stage: list[Job], progress: Progress) -> list[Outcome]:
        import cloudpickle

        setup = zlib.compress(cloudpickle.dumps(self._setup))
        waiting, running = deque(range(len(stage))), dict[int, Any]()
        outcomes, staffed_at = dict[int, Outcome](), time.monotonic()
        while waiting or running:
            # In this order, so that no result is taken from a worker that is not yet checked.
            done = [number for number, future in running.items() if future.done()]
            if workers := self._count_workers():
                staffed_at = time.monotonic()
            elif time.monotonic() > staffed_at + NO_WORKER_SECONDS:
                raise ConnectionError(
                    f"the Dask scheduler at {self._address} has had no worker for "
                    f"{NO_WORKER_SECONDS} s"
                )
            for number in done:
                outcomes[number], data = self._result(running.pop(number))
                stage[number].target.write_bytes(data)
            while waiting and len(running) < _JOBS_PER_WORKER * (workers + 1):
                number = waiting.popleft()
                running[number] = self._submit(setup, stage[number])
            progress(len(outcomes) / len(stage))
            time.sleep(0 if done else 0.1)
        return [outcomes[number] for number in range(len(stage))]

    def close(self) -> None:
        """The scheduler then drops the jobs that have not started."""
        self._client.close()
