import re
import shutil

from typer.testing import CliRunner

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR
from sunvane_services.cli import app
from support.fleet import SITES, T0, WIND, make_config, readings, run, write_project
from support.system import System

HILL = SITES["wind"]


def days(system, first, last):
    for day in range(T0 + first * DAY, T0 + last * DAY, DAY):
        system.http.post("/api/v1/nwp", json=run(HILL, day))
        system.post("readings", readings(HILL, day, day + DAY))
    return system


def test_a_new_site_says_that_it_is_untrained_and_then_refits_daily(start):
    system = days(start(make_config(models=("climatology",))), 0, 3)
    first, second, third = system.forecasts()
    assert (first.model_version, set(first.fallback)) == (None, {"untrained"})
    assert set(second.fallback) == {None}
    assert None not in {second.model_version, third.model_version}
    assert second.model_version != third.model_version


def test_a_failed_fit_alerts_and_spares_the_other_models(start):
    config = make_config(models=("climatology", "anen"), model={"anen": {"weights": {"snow": 1}}})
    system = days(start(config), 0, 3)
    [alert] = system.alerts(name="training-failed")
    assert (alert.subject, "snow" in alert.detail) == ("anen", True)
    assert system.forecasts(model="climatology")[-1].model_version
    assert len(system.forecasts(model="anen")) == 3


def test_a_refit_on_a_lost_archive_alerts_and_leaves_the_trained_model_in_use(start, tmp_path):
    config = make_config(models=("climatology",), training={"refit": "daily"})
    system = days(start(config), 0, 9).tell_time(T0 + 9 * DAY)
    trained = system.official()[-1].model_version
    shutil.rmtree(tmp_path / "archive" / "readings")
    days(system, 9, 11)
    assert "the archive is whole" in system.alerts(name="training-failed")[0].detail
    assert system.official()[-1].model_version == trained
    assert days(system, 11, 18).official()[-1].model_version != trained


def test_a_damaged_model_file_falls_back_to_the_one_before(start, tmp_path):
    config = make_config(models=("climatology",))
    system = days(start(config), 0, 3).tell_time(T0 + 3 * DAY)
    *_, older, newest = (m.versions["climatology"] for m in system.inputs("activation"))
    (tmp_path / "models" / f"{newest}.npz").write_bytes(b"damaged")
    system = start(config).tell_time(T0 + 3 * DAY + HOUR)
    latest = system.official()[-1]
    assert (latest.model_version, set(latest.fallback)) == (older, {"older-model"})
    assert "damaged" in system.alerts(name="model-failed")[0].detail
    (tmp_path / "models" / f"{older}.npz").unlink()
    system = start(config).tell_time(T0 + 3 * DAY + 2 * HOUR)
    assert set(system.official()[-1].fallback) == {"model-unavailable"}


def test_adding_a_site_and_a_model_keeps_the_scores_and_trains_the_model(start):
    before = days(start(), 0, 2).score("persistence").n
    grown = make_config(WIND, {**WIND, "id": "dale"}, models=("persistence", "climatology"))
    system = days(start(grown), 2, 3)
    assert system.score("persistence").n == before + 3 * 24
    assert system.forecasts(model="climatology")[0].model_version


def test_a_model_service_runs_alone(start):
    config = make_config(models=("persistence", "peen"))
    days(start(config, services=("ingestion", "archiving", "training", "gateway")), 0, 2)
    system = start(config, services=("forecasting",), models=["peen"]).settle()
    assert [forecast.model for forecast in system.forecasts()] == ["peen", "peen"]


def test_explain_shows_what_the_model_in_use_relies_on(open_embedded, tmp_path):
    path = write_project(tmp_path / "p", [WIND], T0 - 9 * DAY, T0, forecast={"models": ["blend"]})
    System(load_config(path), open_embedded(), tmp_path).load()
    said = CliRunner().invoke(app, ["models", "explain", str(path), "--data", str(tmp_path)]).stdout
    assert "trained until 2025-05-01" in said
    assert "speed_100m" in said


def test_a_rolled_back_model_stays_through_refits_until_it_is_unpinned(open_embedded, tmp_path):
    path = write_project(
        tmp_path / "p", [WIND], T0 - 2 * DAY, T0, forecast={"models": ["climatology"]}
    )
    system = days(System(load_config(path), open_embedded(), tmp_path).load(), 0, 2)

    def models(*words):
        done = CliRunner().invoke(
            app, ["models", words[0], str(path), *words[1:], "--data", str(tmp_path)]
        )
        assert done.exit_code == 0, done.exception
        return done.stdout, system.settle().official()[-1].model_version

    *_, older, newest = (m.versions["climatology"] for m in system.inputs("activation"))
    assert models("rollback", "hill")[1] == older
    days(system, 2, 4)
    assert re.search(rf"pinned +{older[:12]}", models("list")[0])
    assert system.official()[-1].model_version == older
    assert models("pin", "hill", newest[:8])[1] == newest
    assert models("unpin", "hill")[1] not in (older, newest)
