"""The worker processes of `sunvane run`. Each runs the services for a share of the sites.

The main process keeps the API and the connectors. Workers follow edits of the configuration on its
topic, as the services on Kafka do, and report how their groups are doing.
"""

import logging
import multiprocessing
import os
import signal
import time
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sunvane.core.errors import InputError
from sunvane.core.processes import collect_less, cores, start_as_worker

if TYPE_CHECKING:
    from sunvane.config.loading import ConfigFiles
    from sunvane.ingest.validation import Clock
    from sunvane_services.hosting.host import Host

_SITES_FOR_A_WORKER = 50  # fewer are done before a process has started
_MAX_WORKERS = 8  # they take turns at writing the log, and each reads all of it
_REPORT_SECONDS = 0.5
_STOP_SECONDS = 18  # within the time that the host waits for its threads


def default_count(sites: int) -> int:
    return min(cores(), sites // _SITES_FOR_A_WORKER, _MAX_WORKERS)


class Setup(NamedTuple):
    path: Path
    files: "ConfigFiles"
    data: Path
    clock: "Clock"


class _Progress(NamedTuple):
    """Of one group in one worker, as its `Runner` has it."""

    handled: int
    errors: int
    failures: int
    trouble: str | None
    last_step: float


def supervise(host: "Host", setup: Setup, count: int) -> None:
    """Run `count` workers until the host stops. Raises if one of them ends before that."""
    context, processes = multiprocessing.get_context("spawn"), {}
    formatter = logging.root.handlers[0].formatter if logging.root.handlers else None
    reports: dict[Connection, dict[str, _Progress]] = {}
    try:
        for number in range(count):
            pipe, other_end = context.Pipe()
            arguments = other_end, os.getpid(), formatter, number, count
            process = context.Process(target=_work, args=arguments)
            process.start()
            other_end.close()
            processes[pipe], reports[pipe] = process, {}
        for pipe in processes:
            pipe.send(setup)
        while not host.stopping.is_set():
            ready = wait(list(processes), 0.1)
            for pipe in (pipe for pipe in processes if pipe in ready):
                try:
                    report = pipe.recv()
                except (EOFError, ConnectionError):
                    processes[pipe].join(1)
                    raise ChildProcessError(
                        f"a worker process ended with status {processes[pipe].exitcode}; "
                        "if that is -9, memory may be short"
                    ) from None
                if isinstance(report, Exception):
                    raise report
                reports[pipe] = report
                _show(host, list(reports.values()))
    finally:
        for pipe in processes:
            pipe.close()  # which tells the worker to stop
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes.values():
            process.join(max(0, deadline - time.monotonic()))
            process.kill()


def _show(host: "Host", reports: list[dict[str, _Progress]]) -> None:
    """The host's own runners of these groups stand still. Its probes and metrics read them."""
    for runner in host.runners:
        parts = [report[group] for report in reports if (group := runner.service.group) in report]
        if len(parts) == len(reports):
            runner.handled = sum(part.handled for part in parts)
            runner.errors = sum(part.errors for part in parts)
            runner.failures = sum(part.failures for part in parts)
            runner.trouble = next((part.trouble for part in parts if part.trouble), None)
            runner.last_step = min(part.last_step for part in parts)


def _work(
    pipe: Connection, parent: int, formatter: logging.Formatter | None, number: int, count: int
) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor may signal every process at once
    start_as_worker(parent, background=True)  # so that the API answers first
    logging.basicConfig()
    logging.root.handlers[0].setFormatter(formatter)
    with suppress(EOFError, ConnectionError):  # the main process is stopping
        try:
            _run_share(pipe, pipe.recv(), number, count)
        except (InputError, OSError) as error:  # others end the process with their traceback
            pipe.send(error)


def _run_share(pipe: Connection, setup: Setup, number: int, count: int) -> None:
    from sunvane.config import parse_config
    from sunvane.streams.sqlite import SqliteLog
    from sunvane.streams.sqlite_member import Share
    from sunvane_services.hosting.embedded import LOG_FILE
    from sunvane_services.hosting.host import Host
    from sunvane_services.hosting.reloading import Reloader

    path, (text, sites), data, clock = setup
    log = SqliteLog(data / LOG_FILE, Share(number, count))
    host = Host(parse_config(text, path, sites), log, data, clock, is_worker=True)
    try:
        reloader = Reloader(host, path, text, sites=sites)
        reloader.look()
        collect_less()
        host.start(share_thread=True)
        host.spawn("configuration", reloader.run)
        while not host.stopping.is_set():
            pipe.send(
                {
                    r.service.group: _Progress(
                        r.handled, r.errors, r.failures, r.trouble, r.last_step
                    )
                    for r in host.runners
                }
            )
            if pipe.poll(_REPORT_SECONDS):
                break
    finally:
        host.stop()
    if host.crash:
        raise host.crash
