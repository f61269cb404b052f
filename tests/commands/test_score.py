import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sunvane
from sunvane.config import load_config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, iso
from sunvane_services.cli import app
from support.fleet import SITES, SOLAR, T0, WIND, reading, readings, runs, write_project
from support.system import System

START = T0 - 30 * DAY


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def config(tmp_path):
    return write_project(tmp_path, [WIND], START, T0)


def vendor(name, noise, by_time=False):
    """Daily 48-hour forecasts: the truth with noise, which may be the same for every issue."""
    truth, rng = (
        {r["interval_end"]: r["power"] for r in readings(SITES["wind"], START, T0 + DAY)},
        np.random.default_rng(0),
    )
    fixed = dict(zip(truth, rng.normal(0, noise, len(truth)), strict=True))
    return pd.DataFrame(
        {
            "site": "hill",
            "model": name,
            "issue_time": iso(issue),
            "valid_time": (valid := iso(issue + lead * HOUR)),
            "mean": truth[valid] + (fixed[valid] if by_time else rng.normal(0, noise)),
        }
        for issue in range(START, T0, DAY)
        for lead in range(1, 49)
    )


def score(config, table, *options):
    table.to_csv(config.parent / "given.csv", index=False)
    return command(
        "score", config, config.parent / "given.csv", "--out", config.parent / "out", *options
    )


def test_vendors_are_ranked_on_the_points_that_they_share(config, tmp_path):
    good, poor = vendor("good", 0.5), vendor("poor", 2).iloc[48:]
    good = good.assign(q10=good["mean"] - 0.64, q50=good["mean"], q90=good["mean"] + 0.64)
    done = score(config, pd.concat([good, poor]))
    said = " ".join(done.stdout.split())
    assert all(
        words in said for words in ("good is best", "than poor", "is significant", "is calibrated")
    )
    assert "repeat" not in done.stderr
    totals = (
        pd.read_csv(tmp_path / "out/scores.csv").query("lead_hours == 'all'").set_index("model")
    )
    assert totals["n"].tolist() == [29 * 48 - 24] * 2
    assert totals["nrmse"].tolist() == pytest.approx([0.05, 0.2], rel=0.06)
    left_out = pd.read_csv(tmp_path / "out/tables/excluded.csv").set_index("model").loc["good"]
    assert left_out[["no reading", "not forecast by every model"]].tolist() == [24, 48]
    score(config, good, "--first-14-days")
    assert pd.read_csv(tmp_path / "out/scores.csv")["n"][0] == 14 * 48 - 24


def test_long_leads_that_repeat_later_short_ones_get_a_warning(config):
    assert "long leads repeat" in score(config, vendor("late", 1, by_time=True)).stderr


def test_a_file_in_kilowatts_is_not_ranked_and_the_verdict_says_why(config):
    wrong = vendor("wrong", 0.5).head(96)
    done = score(config, pd.concat([vendor("right", 1).head(96), wrong.eval("mean = 1000 * mean")]))
    assert "Only right can be ranked" in done.stdout
    assert "wrong is not ranked: its values are far above the capacity" in done.stdout
    assert "may be in kW and not in MW" in done.stderr


@pytest.mark.parametrize("form", ["csv", "parquet", "quarter-hours"])
def test_fallback_labels_in_a_file_give_the_backtests_warning(config, form):
    table = vendor("v", 1).head(96).assign(fallback=["untrained", None, "stale-weather", "no"] * 24)
    table = table.astype(dict.fromkeys(["issue_time", "valid_time"], "datetime64[ns, UTC]"))
    if form == "quarter-hours":
        ends = [table["valid_time"] - pd.Timedelta(minutes=15 * n) for n in range(4)]
        table = pd.concat([table.assign(valid_time=end) for end in ends], ignore_index=True)
    table.to_csv(path := config.parent / "given.csv", index=False)
    warnings = sunvane.score(config, path if form == "csv" else table).warnings
    assert warnings == [
        "v at hill: 50% of its points are fallbacks, for want of weather or readings."
    ]


def test_a_calm_hour_prints_dashes_for_what_cannot_be_computed(config):
    pd.DataFrame([reading(START + HOUR, 0)]).to_csv(config.parent / "readings.csv", index=False)
    done = score(config, vendor("v", 1).head(1).assign(mean=0), "--costs", "10,30")
    assert "v has a CRPS of 0.00%" in done.stdout
    assert "nan" not in done.stdout


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"site": "dale"}, "line 2: unknown site 'dale'"),
        ({"q10": 5, "q90": 4}, "quantiles cross"),
        ({"valid_time": iso(START + 1800)}, "not the end of one of the site's steps"),
        ({"valid_time": iso(START + HOUR)}, "appears twice"),
    ],
)
def test_a_faulty_file_is_named(config, change, cause):
    with pytest.raises(InputError, match=f"given.csv: .*{cause}"):
        score(config, vendor("v", 1).head(3).assign(**change))


def test_each_weather_source_and_their_average_is_scored_against_the_sites_sensor(tmp_path):
    config = write_project(tmp_path, [SOLAR], START, T0, **{"nwp.other": {}})
    weather, power = pd.read_csv(tmp_path / "nwp.csv"), pd.read_csv(tmp_path / "readings.csv")
    sensor = 0.8 * weather.groupby("valid_time")["ghi"].last()
    power.assign(ghi=power["interval_end"].map(sensor)).to_csv(
        tmp_path / "readings.csv", index=False
    )
    pd.concat([weather, weather.assign(source="other", ghi=0.6 * weather["ghi"])]).to_csv(
        tmp_path / "nwp.csv", index=False
    )
    score(config, vendor("v", 1).assign(site="field"))
    found = (
        pd.read_csv(tmp_path / "out/tables/weather-sources.csv")
        .query("forecast_day == 1")
        .set_index("source")
    )
    names = ["gfs", "other", "average of sources"]
    assert found.loc[names, "relative_mbe"].tolist() == pytest.approx([0.25, -0.25, 0], abs=1e-6)
    assert found.loc["average of sources", "mse_skill"] == pytest.approx(1)


def test_a_running_systems_archive_gives_the_scores_that_it_published(open_embedded, tmp_path):
    path = write_project(
        tmp_path / "p", [WIND], T0 - DAY, T0, forecast={"models": ["persistence"], "every": "24h"}
    )
    system, hill = System(load_config(path), open_embedded(), tmp_path), SITES["wind"]
    for day, run in enumerate(runs(hill, T0, T0 + 4 * DAY)):
        system.post("nwp", run)
        system.post("readings", readings(hill, T0 + day * DAY, T0 + day * DAY + DAY))
    system.post("nwp", runs(hill, T0 + 5 * DAY, T0 + 6 * DAY))
    command("report", path, "--data", tmp_path, "--out", tmp_path / "out")
    total, live = pd.read_csv(tmp_path / "out/scores.csv").iloc[0], system.score("persistence")
    assert (total["n"], total["mae"]) == (live.n, pytest.approx(live.mae, abs=1e-5))
