"""Runs a backtest's jobs stage by stage, on all cores or on a cluster, and joins their parts."""

import tempfile
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from sunvane.backtesting import jobs
from sunvane.backtesting.dask_cluster import DaskCluster
from sunvane.backtesting.jobs import Job, Outcome, Part, Progress, Workspace
from sunvane.backtesting.market import MarketTask
from sunvane.backtesting.pooling import Key, PoolTask, plan_sums
from sunvane.backtesting.replay import Period, SiteTask
from sunvane.config import Config
from sunvane.core.processes import cores, pool
from sunvane.messages import Fallback
from sunvane.messages.money import Money
from sunvane.models.history import ReadingBatch

_Stage = dict[Key, tuple[Callable[[Workspace], Outcome], list[Key]]]  # work, and what it reads

# Sent to each process once, since a large fleet's configuration is too much for every job.
_setup: tuple[Config, Period]


def _set_up(config: Config, period: Period) -> None:
    global _setup
    _setup = config, period


def _work(job: Job, progress_file: Path, number: int) -> Outcome:
    report = partial(np.memmap(progress_file, float).__setitem__, number)
    outcome = job.work(Workspace(*_setup, job.inputs, job.target, report))
    report(1)
    return outcome


class _Processes:
    """Workers on this machine, which share its disk."""

    def __init__(self, config: Config, period: Period, size: int) -> None:
        self._pool = pool(size, setup=partial(_set_up, config, period))

    def run(self, stage: list[Job], progress: Progress) -> list[Outcome]:
        path = stage[0].target.with_suffix(".progress")
        shares = np.memmap(path, float, "w+", shape=len(stage))
        try:
            futures = [self._pool.submit(_work, job, path, n) for n, job in enumerate(stage)]
            while (state := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
                progress(float(shares.mean()))
            return [future.result() for future in futures]
        except BaseException:
            self._pool.shutdown(kill_workers=True)
            raise

    def close(self) -> None:
        self._pool.shutdown()


def run_tasks(
    config: Config,
    period: Period,
    tasks: list[SiteTask],
    pools: list[PoolTask],
    markets: dict[str, MarketTask],
    wanted: list[Key],
    readings: dict[str, ReadingBatch],
    target: Path,
    progress: Progress,
    dask: str | None = None,
) -> tuple[list[str], dict[Key, list[Money]]]:
    """Write the forecasts of each `wanted` site or portfolio and model.

    `dask` is a scheduler's address. Returns what went wrong, and what each one's bids earned by day.
    """
    workers = (
        _Processes(config, period, min(cores(), len(tasks)))
        if dask is None
        else DaskCluster(dask, config, period)
    )
    with (
        tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts") as folder,
        closing(workers),
    ):
        paths, parts = (Path(folder, f"{n}.parquet") for n in count()), dict[Key, Part]()

        def run(stage: _Stage, report: Progress = lambda share: progress(1)) -> dict[Key, Outcome]:
            listed = [
                Job(work, [parts[key] for key in inputs], next(paths))
                for work, inputs in stage.values()
            ]
            outcomes = dict(zip(stage, workers.run(listed, report) if stage else [], strict=True))
            for (key, outcome), job in zip(outcomes.items(), listed, strict=True):
                if key in parts:
                    parts[key].path.unlink()
                parts[key] = Part(job.target, outcome.for_pool_only)
            return outcomes

        # Models that use weather take longest, so they start first.
        tasks = sorted(tasks, key=lambda task: task.model.default_fallback != Fallback.NO_WEATHER)
        replays = run(
            {(t.site, t.model.name): (partial(jobs.forecast_site, t), []) for t in tasks}, progress
        )
        ticks = {t.site: replays[t.site, t.model.name].ticks for t in tasks if t.pooled}

        pooling: _Stage = {}
        for task in (task for task in pools if task.site in config.sites):
            work = partial(jobs.pool_site, task, readings[task.site], ticks[task.site])
            pooling[task.site, task.name] = work, task.inputs
        run(pooling)

        adding: _Stage = {}
        for total in plan_sums(config, wanted, pools, parts):
            members = {site: readings[site] for site, _ in total.inputs}
            their_ticks = {site: ticks[site] for site in members} if total.pools else None
            work = partial(jobs.add_up, total, members, their_ticks)
            adding[total.portfolio, total.name] = work, total.inputs
        run(adding)

        bidding = [key for key in wanted if key[0] in markets]
        traded = run({k: (partial(jobs.trade, k[0], markets[k[0]]), [k]) for k in bidding})

        schema = jobs.schema_of(config.forecast.quantiles)
        with pq.ParquetWriter(draft := Path(folder, "all"), schema, compression="zstd") as writer:
            for table in (table for key in wanted for table in parts[key].tables()):
                writer.write_table(table)
        draft.replace(target)
    progress(1)
    failures = [outcome.failure for outcome in replays.values() if outcome.failure]
    return failures, {key: outcome.money for key, outcome in traded.items() if outcome.money}
