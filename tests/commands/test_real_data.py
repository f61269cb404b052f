"""Backtests of the public data sets, counted as `benchmarks/targets.py` describes."""

import pandas as pd
import pytest
from targets import CATANIA, GEFCOM2012, TRIALS, figures

from support.commands import sunvane

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "site", "start"),
    [
        ("catania", "catania", "2010-06-01"),
        ("gefcom2012-wind", "farm-2", "2010-01-01"),
        ("gefcom2014-wind", "wind-07", "2012-06-01"),
        ("gefcom2014-solar", "solar-1", "2012-10-01"),
        ("pvod", "station04", "2018-11-01"),
    ],
)
def test_every_model_runs_and_the_official_one_beats_the_references(
    data, tmp_path, name, site, start
):
    period = ("--from", start, "--to", start[:8] + "21", "--sites", site, "--horizon", "24h")
    done = sunvane("backtest", data / name / "sunvane.toml", *period, "--out", tmp_path)
    assert "refused" not in done.stderr
    assert "model-error" not in set(pd.read_parquet(tmp_path / "forecasts.parquet")["fallback"])
    crps = (
        pd.read_csv(tmp_path / "scores.csv")
        .query("lead_hours == 'all'")
        .set_index("model")["ncrps"]
    )
    assert crps["blend"] < crps[["persistence", "climatology", "new-reference"]].min()


def test_catania_reaches_the_papers_scores(data, tmp_path):
    found = figures(CATANIA.run(["anen", "qr"], tmp_path))
    assert set(found["n"]) == {13_113}
    assert found.loc["anen", "crps/mean"] <= 0.15
    assert found.loc["anen", "mae/mean"] <= 0.20
    assert found.loc["qr", "crps/mean"] <= 0.15
    assert found.loc["qr", "mae/mean"] < 0.20


def test_blend_stays_near_its_published_score_on_catania(data, tmp_path):
    found = figures(TRIALS["catania"].run(["blend"], tmp_path))
    assert found.loc["blend", "crps/mean"] == pytest.approx(0.1303, rel=0.01)
    assert 0.77 < found.loc["blend", "coverage"] < 0.83


def test_nn_does_as_well_as_a_plain_network_on_catania(data, tmp_path):
    assert figures(TRIALS["catania"].run(["nn"], tmp_path)).loc["nn", "mae/mean"] <= 0.225


def test_ann_glm_reaches_its_target_on_gefcom2012(data, tmp_path):
    found = figures(GEFCOM2012.run(["ann-glm"], tmp_path))
    assert found.loc["ann-glm", "n"] == 4 * 156 * 48
    assert found.loc["ann-glm", "rmse"] <= 0.178
