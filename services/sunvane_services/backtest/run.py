"""Runs a backtest's tasks on all cores, and gathers their forecasts in one file."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from itertools import islice
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sunvane.config.market import Market
from sunvane.config.portfolio import Portfolio
from sunvane.core.processes import SPAWN, cores, pool
from sunvane.core.site import Site
from sunvane.messages import Forecast, quantile_name
from sunvane.messages.tables import forecast_schema, forecast_table, forecasts_in
from sunvane.models.history import ReadingBatch
from sunvane_services.backtest.preparing import Backtest
from sunvane_services.backtest.products import market_days, portfolio_forecasts
from sunvane_services.backtest.replay import Task, replay

_FORECASTS_IN_GROUP = 100
_done: "Synchronized[int]"


def run_tasks(backtest: Backtest, target: Path, progress: Callable[[int], None]) -> None:
    """Write every forecast that was asked for to `target`. `progress` hears how many events are done."""
    config, percents = backtest.config, backtest.percents
    schema = forecast_schema([quantile_name(percent) for percent in percents])
    done = SPAWN.Value("q", 0)

    def finish(running: set[Future[None]]) -> None:
        while running:
            finished, running = wait(running, 0.2, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            progress(done.value)

    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts") as folder:
        sums = [
            (name, model) for name in config.portfolios for model in backtest.wanted.get(name, ())
        ]
        keys = [*((task.site.id, task.model.name) for task in backtest.tasks), *sums]
        parts = {key: Path(folder, f"{number}.parquet") for number, key in enumerate(keys)}
        workers = pool(min(cores(), len(backtest.tasks)), setup=partial(_share, done))
        try:
            # Models that use weather take longest, so they start first.
            tasks = sorted(
                backtest.tasks, key=lambda task: task.model.default_fallback != "no-weather"
            )
            finish(
                {workers.submit(_replay, t, parts[t.site.id, t.model.name], schema) for t in tasks}
            )
            adding = set()
            for name, model in sums:
                portfolio = config.portfolios[name]
                files = [parts[site, model] for site in portfolio.members if (site, model) in parts]
                ledgers = {site: backtest.records[site].ledger for site in portfolio.members}
                asked = percents, backtest.period.horizon, parts[name, model], schema
                adding.add(workers.submit(_add, portfolio, files, ledgers, *asked))
            finish(adding)
            parts = {key: part for key, part in parts.items() if key[0] in backtest.wanted}
            if backtest.period.day_ahead:
                finish(
                    {
                        workers.submit(
                            _freeze, config.markets[name], config.subjects[name], part, schema
                        )
                        for (name, _), part in parts.items()
                    }
                )
        finally:
            done.value = -1  # tells workers to give up, if this was an error or Ctrl-C
            workers.shutdown(cancel_futures=True)
        with pq.ParquetWriter(draft := Path(folder, "all"), schema, compression="zstd") as writer:
            for part in parts.values():
                for table in _tables(part):
                    writer.write_table(table)
        draft.replace(target)


def _share(done: "Synchronized[int]") -> None:
    global _done
    _done = done


def _count() -> None:
    with _done.get_lock():
        if _done.value < 0:
            raise InterruptedError
        _done.value += 1


def _tables(part: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(part) as file:
        yield from map(file.read_row_group, range(file.num_row_groups))


def _read(part: Path) -> Iterator[Forecast]:
    return (forecast for table in _tables(part) for forecast in forecasts_in(table, Forecast))


def _write(forecasts: Iterable[Forecast], part: Path, schema: pa.Schema) -> None:
    forecasts = iter(forecasts)
    with pq.ParquetWriter(part, schema, use_dictionary=False) as writer:
        while batch := list(islice(forecasts, _FORECASTS_IN_GROUP)):
            table = forecast_table(batch)
            columns = [
                table[f.name] if f.name in table.column_names else pa.nulls(len(table), f.type)
                for f in schema
            ]
            writer.write_table(pa.table(columns, schema=schema))


def _replay(task: Task, part: Path, schema: pa.Schema) -> None:
    _write(replay(task, _count), part, schema)


def _add(
    portfolio: Portfolio,
    files: list[Path],
    ledgers: dict[str, ReadingBatch],
    percents: tuple[int, ...],
    horizon: int,
    part: Path,
    schema: pa.Schema,
) -> None:
    _write(
        portfolio_forecasts(portfolio, map(_read, files), ledgers, percents, horizon), part, schema
    )


def _freeze(market: Market, site: Site, part: Path, schema: pa.Schema) -> None:
    _write(market_days(market, site, _read(part)), frozen := part.with_suffix(".days"), schema)
    frozen.replace(part)
