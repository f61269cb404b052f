"""A backtest's units of work. Each reads the Parquet parts of earlier ones, and writes its own."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sunvane.backtesting.market import MarketReplay, MarketTask
from sunvane.backtesting.pooling import PoolTask, SumTask, replay_site_pool
from sunvane.backtesting.replay import Period, SiteReplay, SiteTask, replay_portfolio
from sunvane.config import Config
from sunvane.messages import Forecast, Tick, quantile_name
from sunvane.messages.money import Money
from sunvane.messages.tables import forecast_schema, forecast_table, forecasts_in, seconds
from sunvane.models.history import ReadingBatch

_FORECASTS_IN_ROW_GROUP = 100
Progress = Callable[[float], None]  # is told the share that is done


class Part(NamedTuple):
    """The forecasts of one model at one site or portfolio."""

    path: Path
    for_pool_only: frozenset[int] = frozenset()  # issue times that the result leaves out

    def tables(self, complete: bool = False) -> Iterator[pa.Table]:
        left_out = [] if complete else list(self.for_pool_only)
        with pq.ParquetFile(self.path) as file:
            for table in map(file.read_row_group, range(file.num_row_groups)):
                if left_out:
                    table = table.filter(~np.isin(seconds(table, "issue_time"), left_out))
                yield table

    def forecasts(self, complete: bool = False) -> Iterator[Forecast]:
        return (one for table in self.tables(complete) for one in forecasts_in(table, Forecast))


class Workspace(NamedTuple):
    """What a job is given, on the machine where it runs."""

    config: Config
    period: Period
    inputs: list[Part]
    target: Path
    progress: Progress

    def write(self, forecasts: Iterable[Forecast]) -> None:
        forecasts, percents = iter(forecasts), self.config.forecast.quantiles
        with pq.ParquetWriter(self.target, schema_of(percents), use_dictionary=False) as writer:
            while batch := list(islice(forecasts, _FORECASTS_IN_ROW_GROUP)):
                writer.write_table(padded_table(batch, percents))


class Outcome(NamedTuple):
    for_pool_only: frozenset[int] = frozenset()
    ticks: dict[int, Tick] = {}
    failure: str | None = None
    money: list[Money] = []


class Job(NamedTuple):
    work: Callable[[Workspace], Outcome]
    inputs: list[Part]
    target: Path


def schema_of(percents: tuple[int, ...]) -> pa.Schema:
    return forecast_schema([quantile_name(percent) for percent in percents])


def padded_table(forecasts: list[Forecast], percents: tuple[int, ...]) -> pa.Table:
    """With a column for each of these quantiles, even for a point model."""
    empty = schema_of(percents).empty_table()
    return pa.concat_tables([empty, forecast_table(forecasts)], promote_options="default")


def forecast_site(task: SiteTask, space: Workspace) -> Outcome:
    period, replay = space.period, SiteReplay(space.config, space.period, task)

    def forecasts() -> Iterator[Forecast]:
        for forecast in replay.forecasts():
            space.progress((forecast.issue_time - period.start) / (period.end - period.start))
            yield forecast

    space.write(forecasts())
    failure = None
    if replay.failures:
        count, first = len(replay.failures), replay.failures[0]
        failure = f"{task.site}: {count} of {task.model.name}'s refits failed. The first: {first}"
    return Outcome(frozenset(replay.for_pool_only), replay.ticks, failure)


def pool_site(
    task: PoolTask, readings: ReadingBatch, ticks: dict[int, Tick], space: Workspace
) -> Outcome:
    inputs = zip(task.inputs, space.inputs, strict=True)
    models = {name: part.forecasts(complete=True) for (_, name), part in inputs}
    space.write(replay_site_pool(space.config, space.period, task, models, readings, ticks))
    return Outcome(frozenset(time for time in ticks if not space.period.keeps(time)))


def add_up(
    task: SumTask,
    readings: dict[str, ReadingBatch],
    ticks: dict[str, dict[int, Tick]] | None,
    space: Workspace,
) -> Outcome:
    config, period = space.config, space.period
    forecasts = [part.forecasts(complete=task.pools) for part in space.inputs]
    sums = replay_portfolio(
        config, period, task.portfolio, task.name, forecasts, readings, task.vendors, ticks
    )
    space.write(total for total in sums if not task.pools or period.keeps(total.issue_time))
    return Outcome()


def trade(name: str, task: MarketTask, space: Workspace) -> Outcome:
    replay, [part] = MarketReplay(space.config, space.period, name, task), space.inputs
    space.write(replay.publications(part.forecasts()))
    return Outcome(money=replay.money)
