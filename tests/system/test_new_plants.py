"""New plants join a simulated fleet, live and in a backtest; and the trial on public data."""

import pandas as pd
import pytest
from new_plants import TRIALS
from targets import figures

from sunvane.backtesting import Backtest
from sunvane.backtesting.replay import SiteReplay
from sunvane.config import load_config
from sunvane.core.times import DAY, iso, parse_time
from sunvane.engine import fleet
from sunvane.ingest.files import read_history
from sunvane.ingest.validation import Validator
from sunvane.models.fleet import pooled
from sunvane.storage.model_store import ModelStore
from sunvane_services.training.fleet import fleet_model
from support.fleet import WIND, readings, run, runs, write_project

SUNDAY = parse_time("2025-04-27T00:00Z")
CUTOFF = fleet.cutoff_at(SUNDAY)
OLD = {**WIND, "id": "old", "models": ["persistence"]}
SMALL = {**WIND, "id": "small", "capacity": 50, "unit": "kW"}
TABLES = {
    "forecast": {"every": "24h", "models": ["blend"]},
    "model.blend": {"effort": 0.1},
    "training": {"warm_up": "0h", "fleet_only_below_kw": 100},
}


@pytest.fixture
def fleet_fits(monkeypatch):
    """The outcome of each fit of a fleet model."""
    fits, real = [], pooled.fit
    monkeypatch.setattr(pooled, "fit", lambda *given: fits.append(real(*given)) or fits[-1])
    return fits


def project(folder, end):
    """`old` has a history, and the others' readings begin two days before `SUNDAY`."""
    path = write_project(folder, [OLD, WIND, SMALL], CUTOFF - 23 * DAY, end, **TABLES)
    rows = pd.read_csv(folder / "readings.csv")
    kept = (rows["site"] == "old") | (rows["interval_end"] > iso(SUNDAY - 2 * DAY))
    rows[kept].to_csv(folder / "readings.csv", index=False)
    return load_config(path)


def test_a_backtest_of_the_new_plants_alone_equals_the_live_path(start, tmp_path, fleet_fits):
    end = SUNDAY + 2 * DAY
    config = project(tmp_path / "all", end)
    backtest = Backtest(config, SUNDAY, end, sites=["hill", "small"], refit="weekly")
    read_history(config, validator := Validator(config))
    backtest.load(validator)
    assert len(fleet_fits) == 1
    timetable = backtest.period.applied_to(config)
    replays = (SiteReplay(timetable, backtest.period, task) for task in backtest.tasks)
    replayed = {(f.site, f.issue_time): f for replay in replays for f in replay.forecasts()}

    system = start(project(tmp_path / "live", SUNDAY)).load()
    for site in config.site:  # so `old` is ahead of the others when they refit
        for day in range(SUNDAY, end, DAY):
            system.http.post("/api/v1/nwp", json=run(site, day))
            system.post("readings", readings(site, day, day + DAY))
    live = {(f.site, f.issue_time): f for f in system.forecasts(model="blend")}
    assert len(live) == len(replayed) == 4
    for key, forecast in live.items():
        assert forecast.model_version == replayed[key].model_version
        assert forecast.quantiles == replayed[key].quantiles
        assert set(forecast.fallback) == {"fleet-model"}
    assert len(fleet_fits) == 2  # for two sites and two refits of each
    store = ModelStore(str(tmp_path / "models"))
    alone = {key[0]: store.load(f.model_version).learned["fleet/alone"] for key, f in live.items()}
    assert alone == {"hill": False, "small": True}


def test_an_archive_that_is_behind_counts_as_far_as_it_reaches(start, tmp_path, fleet_fits):
    sites, reached = [OLD, {**OLD, "id": "other"}], CUTOFF - 2 * DAY
    config = load_config(write_project(tmp_path / "p", sites, reached - 22 * DAY, reached))
    asked = str(tmp_path / "archive"), fleet.candidates(config, "wind"), CUTOFF
    system = start(config)
    assert fleet_model(*asked) is None
    system.load()
    assert fleet_model(*asked)["days"].tolist() == [22, 22]
    assert fleet_model(*asked) is fleet_fits[1]

    old = config.sites["old"]
    for day, weather in enumerate(runs(old, reached, CUTOFF + 2 * DAY)):
        system.http.post("/api/v1/nwp", json=weather)
        system.post("readings", readings(old, reached + day * DAY, reached + (day + 1) * DAY))
    next((tmp_path / "archive" / "readings" / "other").iterdir()).write_bytes(b"damaged")
    caught_up = fleet_model(*asked)
    assert caught_up["sites"].tolist() == ["old"]
    assert caught_up["days"] == pytest.approx([24 - 1 / 24])
    assert len(fleet_fits) == 3


@pytest.mark.slow
def test_new_wind_farms_meet_their_target(data, tmp_path):
    scored = figures(TRIALS["gefcom2014-wind"].run(tmp_path)).loc["blend"]
    assert scored["n"] == 3 * 28 * 24
    assert scored["pinball"] <= 0.0430
    assert 0.72 <= scored["coverage"] <= 0.88
