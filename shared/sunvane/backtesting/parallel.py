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

from sunvane.backtesting.replay import Period, SiteReplay, SiteTask, replay_market, replay_portfolio
from sunvane.config import Config
from sunvane.core.processes import cores, pool
from sunvane.messages import Fallback, Forecast, quantile_name
from sunvane.messages.tables import forecast_schema, forecast_table, forecasts_in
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
    wanted: list[tuple[str, str]],
    readings: dict[str, ReadingBatch],
    target: Path,
    progress: Callable[[float], None],
) -> list[str]:
    """Write the forecasts of each `wanted` site or portfolio and model. Returns what went wrong."""
    schema = forecast_schema([quantile_name(percent) for percent in config.forecast.quantiles])
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts") as folder:
        keys = dict.fromkeys([*((task.site, task.model.name) for task in tasks), *wanted])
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
            failures = finish(
                [
                    workers.submit(_site, number, task, parts[task.site, task.model.name])
                    for number, task in enumerate(tasks)
                ]
            )
            sums = []
            for name, model in (key for key in wanted if key[0] in config.portfolios):
                members = [m for m in config.portfolios[name].members if (m, model) in parts]
                inputs = {member: (parts[member, model], readings[member]) for member in members}
                sums.append(workers.submit(_portfolio, name, model, inputs, parts[name, model]))
            finish(sums)
            if period.product:
                finish([workers.submit(_market, key[0], parts[key]) for key in wanted])
        finally:
            workers.shutdown(kill_workers=True)
        with pq.ParquetWriter(draft := Path(folder, "all"), schema, compression="zstd") as writer:
            for table in (table for key in wanted for table in _row_groups(parts[key])):
                writer.write_table(table)
        draft.replace(target)
    progress(1)
    return list(filter(None, failures))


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


def _site(number: int, task: SiteTask, part: Path) -> str | None:
    period, done = _setup.period, np.memmap(_setup.progress_file, float)
    replay = SiteReplay(_setup.config, period, task)

    def forecasts() -> Iterator[Forecast]:
        for forecast in replay.forecasts():
            done[number] = (forecast.issue_time - period.start) / (period.end - period.start)
            yield forecast

    _write(forecasts(), part)
    done[number] = 1
    if not replay.failures:
        return None
    count, first = len(replay.failures), replay.failures[0]
    return f"{task.site}: {count} of {task.model.name}'s refits failed. The first: {first}"


def _portfolio(
    name: str, model: str, members: dict[str, tuple[Path, ReadingBatch]], part: Path
) -> None:
    forecasts = [_read(path) for path, _ in members.values()]
    readings = {member: batch for member, (_, batch) in members.items()}
    _write(replay_portfolio(_setup.config, _setup.period, name, model, forecasts, readings), part)


def _market(name: str, part: Path) -> None:
    draft = part.with_suffix(".market")
    _write(replay_market(_setup.config, _setup.period, name, _read(part)), draft)
    draft.replace(part)
