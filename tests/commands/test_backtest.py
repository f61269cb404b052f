import subprocess
import sys

import pandas as pd
import pytest

from sunvane.core.times import DAY
from support.commands import sunvane
from support.fleet import T0, WIND, write_project

PERIOD = ("--from", "2025-04-25", "--to", "2025-04-28")


@pytest.fixture
def config(tmp_path):
    return write_project(tmp_path, [{**WIND, "id": "=hill"}], T0 - 20 * DAY, T0)


def test_the_three_files_have_the_documented_layout(config, tmp_path):
    with (tmp_path / "readings.csv").open("a") as file:
        file.write("=hill,yesterday,3\n")
    options = ("--models", "persistence,peen", "--quantiles", "9", "--horizon", "24h")
    done = sunvane("backtest", config, *PERIOD, *options, "--out", tmp_path / "out")
    assert "peen" in done.stdout
    assert "line 482" in done.stderr
    assert "yesterday" in (tmp_path / "out/rejected.jsonl").read_text()

    forecasts = pd.read_parquet(tmp_path / "out/forecasts.parquet")
    levels = [f"q{level}" for level in range(10, 100, 10)]
    assert list(forecasts)[:14] == ["site", "model", "issue_time", "valid_time", "mean", *levels]
    assert forecasts.groupby("model")["q50"].count().to_dict() == {"peen": 72, "persistence": 0}

    scores = pd.read_csv(tmp_path / "out/scores.csv").set_index(["model", "lead_hours"])
    assert set(scores["site"]) == {"'=hill"}
    power = pd.read_csv(tmp_path / "readings.csv").set_index("interval_end")["power"]
    own = forecasts[forecasts["model"] == "persistence"]
    error = power[own["valid_time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ")].to_numpy() - own["mean"]
    total = scores.loc["persistence", "all"]
    assert total[["n", "nbias", "nmae", "ncrps"]].tolist() == pytest.approx(
        [72, error.mean() / 10, error.abs().mean() / 10, error.abs().mean() / 10]
    )
    assert "Sunvane" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((*PERIOD, "--models", "anne"), "did you mean 'anen'"),
        ((*PERIOD, "--readings", "nowhere.csv"), "nowhere.csv"),
        (("--from", "2020-01-01", "--to", "2020-02-01"), "runs arrive from 2025-04-11"),
    ],
)
def test_a_mistake_gets_a_message(config, tmp_path, options, cause):
    assert cause in sunvane("backtest", config, *options, "--out", tmp_path, expect=2).stderr


def test_help_does_not_import_the_numeric_stack():
    command = [sys.executable, "-X", "importtime", "-m", "sunvane_services", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "typer" in done.stderr
    assert "numpy" not in done.stderr
