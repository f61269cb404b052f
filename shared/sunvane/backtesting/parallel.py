"""Runs a backtest's replays on all cores. Each writes a Parquet part, and the parts are joined."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sunvane.backtesting.market import MarketReplay, MarketTask
from sunvane.backtesting.pooling import PoolTask, replay_site_pool
from sunvane.backtesting.replay import Period, SiteReplay, SiteTask, replay_portfolio
from sunvane.config import Config
from sunvane.core.processes import cores, pool
from sunvane.messages import Fallback, Forecast, Tick, VendorForecast, quantile_name
from sunvane.messages.money import Money
from sunvane.messages.tables import forecast_schema, forecast_table, forecasts_in, seconds
from sunvane.models.history import ReadingBatch

_FORECASTS_IN_ROW_GROUP = 100


class _Setup(NamedTuple):
    """Sent to each worker once, since a large fleet's configuration is too much for every task."""

    config: Config
    period: Period
    schema: pa.Schema
    progress_file: Path  # holds the share that is done of each task


_setup: _Setup


def run_tasks(
    config: Config,
    period: Period,
    tasks: list[SiteTask],
    pools: list[PoolTask],
    markets: dict[str, MarketTask],
    wanted: list[tuple[str, str]],
    readings: dict[str, ReadingBatch],
    target: Path,
    progress: Callable[[float], None],
) -> tuple[list[str], dict[tuple[str, str], list[Money]]]:
    """Write the forecasts of each `wanted` site or portfolio and model.

    Returns what went wrong, and what the bids of each earned by day.
    """
    schema = forecast_schema([quantile_name(percent) for percent in config.forecast.quantiles])
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts") as folder:
        pooled = {(task.site, task.name): task for task in pools}
        keys = dict.fromkeys([*((task.site, task.model.name) for task in tasks), *pooled, *wanted])
        parts = {key: Path(folder, f"{number}.parquet") for number, key in enumerate(keys)}
        setup = _Setup(config, period, schema, Path(folder, "progress"))
        done = np.memmap(setup.progress_file, float, "w+", shape=len(tasks))

        def finish(futures: list[Future[Any]]) -> list[Any]:
            while (outcome := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                for future in outcome.done:
                    future.result()
                progress(float(done.mean()))
            return [future.result() for future in futures]

        workers = pool(min(cores(), len(tasks)), setup=partial(_set_up, setup))
        try:
            # Models that use weather take longest, so they start first.
            tasks = sorted(tasks, key=lambda t: t.model.default_fallback != Fallback.NO_WEATHER)
            outcomes = finish(
                [
                    workers.submit(_site, number, task, parts[task.site, task.model.name])
                    for number, task in enumerate(tasks)
                ]
            )
            ticks_of = {
                t.site: ticks for t, (_, ticks) in zip(tasks, outcomes, strict=True) if t.pooled
            }
            pooling = []
            for key, pool_task in pooled.items():
                if pool_task.site in config.sites:
                    models = {name: parts[site, name] for site, name in pool_task.inputs}
                    asked = pool_task, models, readings[key[0]], ticks_of[key[0]], parts[key]
                    pooling.append(workers.submit(_site_pool, *asked))
            finish(pooling)
            sums = []
            for name, model in (key for key in wanted if key[0] in config.portfolios):
                own_pool = pooled.get((name, model))
                each = [(member, model) for member in config.portfolios[name].members]
                members = [key for key in (own_pool.inputs if own_pool else each) if key in parts]
                inputs = {key[0]: (parts[key], readings[key[0]]) for key in members}
                vendors = own_pool.vendors if own_pool else None
                ticks = {site: ticks_of[site] for site in inputs} if config.is_pool(model) else None
                summed = name, model, inputs, vendors, ticks, parts[name, model]
                sums.append(workers.submit(_portfolio, *summed))
            finish(sums)
            bidding = [key for key in wanted if key[0] in markets]
            money = finish(
                [workers.submit(_market, k[0], markets[k[0]], parts[k]) for k in bidding]
            )
        except BaseException:
            workers.shutdown(kill_workers=True)
            raise
        workers.shutdown()
        with pq.ParquetWriter(draft := Path(folder, "all"), schema, compression="zstd") as writer:
            for table in (table for key in wanted for table in _row_groups(parts[key])):
                writer.write_table(table)
        draft.replace(target)
    progress(1)
    failures = [failure for failure, _ in outcomes if failure]
    return failures, {key: days for key, days in zip(bidding, money, strict=True) if days}


def _set_up(setup: _Setup) -> None:
    global _setup
    _setup = setup


def _row_groups(part: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(part) as file:
        yield from map(file.read_row_group, range(file.num_row_groups))


def _read(part: Path) -> Iterator[Forecast]:
    return (forecast for table in _row_groups(part) for forecast in forecasts_in(table, Forecast))


def padded_table(forecasts: list[Forecast], percents: tuple[int, ...]) -> pa.Table:
    """With a column for each of these quantiles, even for a point model."""
    empty = forecast_schema([quantile_name(percent) for percent in percents]).empty_table()
    return pa.concat_tables([empty, forecast_table(forecasts)], promote_options="default")


def _write(forecasts: Iterable[Forecast], part: Path) -> None:
    forecasts = iter(forecasts)
    with pq.ParquetWriter(part, _setup.schema, use_dictionary=False) as writer:
        while batch := list(islice(forecasts, _FORECASTS_IN_ROW_GROUP)):
            writer.write_table(padded_table(batch, _setup.config.forecast.quantiles))


def _complete(part: Path) -> Path:
    """Where a part also has the forecasts that only a pool needs."""
    return part.with_suffix(".complete")


def _write_kept(part: Path, keeps: Callable[[int], bool]) -> None:
    with pq.ParquetWriter(part, _setup.schema, use_dictionary=False) as writer:
        for table in _row_groups(_complete(part)):
            writer.write_table(
                table.filter(list(map(keeps, seconds(table, "issue_time").tolist())))
            )


def _site(number: int, task: SiteTask, part: Path) -> tuple[str | None, dict[int, Tick]]:
    """Returns what went wrong, and the replay's `ticks`."""
    period, done = _setup.period, np.memmap(_setup.progress_file, float)
    replay = SiteReplay(_setup.config, period, task)

    def forecasts() -> Iterator[Forecast]:
        for forecast in replay.forecasts():
            done[number] = (forecast.issue_time - period.start) / (period.end - period.start)
            yield forecast

    _write(forecasts(), _complete(part) if task.pooled else part)
    if task.pooled:
        _write_kept(part, lambda issue_time: issue_time not in replay.for_pool_only)
    done[number] = 1
    if not replay.failures:
        return None, replay.ticks
    count, first = len(replay.failures), replay.failures[0]
    return (
        f"{task.site}: {count} of {task.model.name}'s refits failed. The first: {first}",
        replay.ticks,
    )


def _site_pool(
    task: PoolTask,
    models: dict[str, Path],
    readings: ReadingBatch,
    ticks: dict[int, Tick],
    part: Path,
) -> None:
    forecasts = {name: _read(_complete(path)) for name, path in models.items()}
    _write(
        replay_site_pool(_setup.config, _setup.period, task, forecasts, readings, ticks),
        _complete(part),
    )
    _write_kept(part, _setup.period.keeps)


def _portfolio(
    name: str,
    model: str,
    members: dict[str, tuple[Path, ReadingBatch]],
    vendors: list[VendorForecast] | None,
    ticks: dict[str, dict[int, Tick]] | None,
    part: Path,
) -> None:
    config, period = _setup.config, _setup.period
    pooling = config.is_pool(model)
    forecasts = [_read(_complete(path) if pooling else path) for path, _ in members.values()]
    readings = {member: batch for member, (_, batch) in members.items()}
    sums = replay_portfolio(config, period, name, model, forecasts, readings, vendors, ticks)
    _write((total for total in sums if not pooling or period.keeps(total.issue_time)), part)


def _market(name: str, task: MarketTask, part: Path) -> list[Money]:
    replay = MarketReplay(_setup.config, _setup.period, name, task)
    _write(replay.publications(_read(part)), draft := part.with_suffix(".market"))
    draft.replace(part)
    return replay.money
