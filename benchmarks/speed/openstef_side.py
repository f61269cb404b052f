"""Runs in OpenSTEF's own environment: fits each of its models, with default settings.

It prints a line of results, and then makes one 72 h forecast for each model that is named on its input
and prints its CPU time.
"""

import json
import logging
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path

import pandas as pd
from openstef_core.datasets import TimeSeriesDataset
from openstef_core.types import LeadTime, Q
from openstef_models.presets import ForecastingWorkflowConfig, create_forecasting_workflow
from openstef_models.presets.forecasting_workflow import LocationConfig

HOUR = timedelta(hours=1)


def trial(model: str, table: pd.DataFrame, asked: dict) -> tuple[dict, Callable[[], object]]:
    start = pd.Timestamp(asked["start"])
    config = ForecastingWorkflowConfig(
        model_id=model,
        model=model,
        quantiles=[Q(level) for level in asked["levels"]],
        sample_interval=HOUR,
        horizons=[LeadTime(72 * HOUR)],
        mlflow_storage=None,
        wind_speed_column=asked["wind"],
        radiation_column="ghi",
        temperature_column="temp_air",
        location=LocationConfig(**asked["place"]),
    )
    workflow, began = create_forecasting_workflow(config), time.perf_counter()
    workflow.fit(TimeSeriesDataset(table[:start], HOUR))
    fit = time.perf_counter() - began

    ahead = table[start - 14 * 24 * HOUR :]
    found = workflow.predict(TimeSeriesDataset(ahead, HOUR), start + HOUR).data
    live = ahead[: start + 72 * HOUR].assign(load=ahead["load"][:start])
    quantiles = found[[Q(level).format() for level in asked["levels"]]].reindex(
        ahead[start + HOUR :].index
    )
    figures = {"fit": fit, "quantiles": quantiles.clip(0, 1).to_numpy().tolist()}
    return figures, lambda: workflow.predict(TimeSeriesDataset(live, HOUR), start + HOUR)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folder = Path(sys.argv[1])
    table = pd.read_csv(folder / "table.csv", index_col=0, parse_dates=True)
    asked = json.loads((folder / "asked.json").read_text())
    found = {model: trial(model, table, asked) for model in asked["models"]}
    print(json.dumps({model: figures for model, (figures, _) in found.items()}), flush=True)
    for line in sys.stdin:
        began = time.process_time()
        found[line.strip()][1]()
        print(time.process_time() - began, flush=True)
