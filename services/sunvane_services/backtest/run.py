"""Runs a backtest's tasks on all cores, and gathers their forecasts in one file."""

import tempfile
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait
from functools import partial
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sunvane.archive import forecast_schema
from sunvane.messages import quantile_name
from sunvane.processes import SPAWN, cores, pool
from sunvane_services.backtest.replay import Task, replay

_done: "Synchronized[int]"


def run_tasks(tasks: list[Task], target: Path, progress: Callable[[int], None]) -> None:
    """Write every task's forecasts to `target`. `progress` hears how many events are done."""
    schema = forecast_schema([quantile_name(percent) for percent in tasks[0].percents])
    done = SPAWN.Value("q", 0)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts") as folder:
        parts = [Path(folder, f"{number}.parquet") for number in range(len(tasks))]
        workers = pool(min(cores(), len(tasks)), setup=partial(_share, done))
        try:
            # Models that use weather take longest, so they start first.
            order = sorted(range(len(tasks)), key=lambda i: tasks[i].model.gap != "no-weather")
            running = {workers.submit(_run, tasks[i], parts[i], schema) for i in order}
            while running:
                finished, running = wait(running, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                progress(done.value)
        finally:
            done.value = -1  # tells workers to give up, if this was an error or Ctrl-C
            workers.shutdown(cancel_futures=True)
        with pq.ParquetWriter(draft := Path(folder, "all"), schema, compression="zstd") as writer:
            for part in parts:
                with pq.ParquetFile(part) as file:
                    for group in range(file.num_row_groups):
                        writer.write_table(file.read_row_group(group))
        draft.replace(target)


def _share(done: "Synchronized[int]") -> None:
    global _done
    _done = done


def _count() -> None:
    with _done.get_lock():
        if _done.value < 0:
            raise InterruptedError
        _done.value += 1


def _run(task: Task, part: Path, schema: pa.Schema) -> None:
    with pq.ParquetWriter(part, schema, use_dictionary=False) as writer:
        for table in replay(task, _count):
            columns = [
                table[f.name] if f.name in table.column_names else pa.nulls(len(table), f.type)
                for f in schema
            ]
            writer.write_table(pa.table(columns, schema=schema))
