"""A model of the user's own runs beside the official one, and is explained, compared and promoted."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from sunvane.config import load_config, parse_config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, iso
from sunvane.models import estimator_features
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.cli import app
from sunvane_services.hosting.reloading import Reloader
from sunvane_services.maintenance.promotion import promoted
from support.commands import sunvane
from support.fleet import SITES, T0, WIND, readings, runs, toml, write_project
from support.plugins import install
from support.system import System

RIDGE = '# The challenger\n[model.ridge]\nestimator = "sklearn.linear_model:Ridge"  # linear\n'
SITE = SITES["wind"]


class Project(System):
    def __init__(self, folder, history_days, models=("peen", "ridge")):
        forecast = {"models": models, "official": "peen", "every": "12h"}
        tables = {"forecast": forecast, "training": {"refit": "never"}}
        self.path = write_project(folder, [WIND], T0 - history_days * DAY, T0, **tables)
        self.path.write_text(self.path.read_text() + RIDGE)
        super().__init__(load_config(self.path), SqliteLog(folder / "log.sqlite"), folder)
        self.reloader = Reloader(self.host, self.path, self.path.read_text())
        self.reload().load()

    def reload(self):
        for _ in range(2):
            self.reloader.look()
        return self.settle()

    def live(self, start, end):
        for day, run in zip(range(start, end, DAY), runs(SITE, start, end), strict=True):
            self.post("nwp", [run])
            self.post("readings", readings(SITE, day, min(day + DAY, end)))

    def models(self, command, *arguments):
        words = ["models", command, str(self.path), *arguments, "--data", str(self.folder)]
        return CliRunner().invoke(app, words, catch_exceptions=False).output


def test_the_newest_forecast_is_explained_and_the_model_promoted_without_a_refit(tmp_path):
    system = Project(tmp_path, history_days=20)
    system.live(T0, T0 + DAY + 5 * HOUR)
    newest = system.forecasts(model="ridge")[-1]
    assert (newest.issue_time, set(newest.fallback)) == (T0 + DAY, {None})
    assert "sklearn.linear_model:Ridge" in system.models("explain", "--model", "ridge")

    text = system.models("explain", "hill", "--model", "ridge", "--at", "6h")
    assert (
        f"ridge forecast {newest.mean[5]:.3f} MW for the step ending {iso(T0 + 30 * HOUR)}" in text
    )
    assert "warning" not in text
    assert f"run of {iso(T0)} to that of {iso(T0 + DAY)}" in text
    for table in re.findall(r"^ with .*?^ forecast .*?$", text, re.S | re.M):
        *parts, total = (float(line.split()[-1]) for line in table.splitlines())
        assert sum(parts) == pytest.approx(total, abs=0.003)
    assert text.count("wind speed") == 2
    first = system.forecasts(model="ridge")[-2]
    assert f"{first.mean[29]:.3f} MW was published" in text
    older = system.models("explain", "--model", "ridge", "--at", "6h", "--issued", iso(T0 + HOUR))
    assert f"ridge forecast {first.mean[5]:.3f} MW" in older
    assert "warning" not in older + system.models("explain", "--at", "1h")
    with pytest.raises(InputError, match="no step of the forecast ends at"):
        system.models("explain", "--at", "80h")
    assert "too few days" in system.models("compare", "ridge")

    refits, before = len(system.inputs("refit")), system.path.read_text()
    assert "ridge replaces peen" in system.models("promote", "ridge")
    assert system.path.read_text() == before.replace('official = "peen"', 'official = "ridge"')
    system.reload().post("readings", readings(SITE, T0 + 29 * HOUR, T0 + 37 * HOUR))
    last_two = [(f.model, f.issue_time, set(f.fallback)) for f in system.official()[-2:]]
    assert last_two == [("peen", T0 + DAY, {None}), ("ridge", T0 + 36 * HOUR, {None})]
    assert len(system.inputs("refit")) == refits
    assert "official already" in system.models("promote", "ridge")

    system.models("promote", "peen", "--sites", "hill")
    system.reload().post("readings", readings(SITE, T0 + 37 * HOUR, T0 + 49 * HOUR))
    assert (system.official()[-1].model, len(system.inputs("refit"))) == ("peen", refits)


@pytest.mark.slow
def test_a_fit_that_an_upgrade_has_made_useless_is_made_again(tmp_path, monkeypatch):
    system = Project(tmp_path, history_days=10)
    monkeypatch.setattr(estimator_features, "VERSION", estimator_features.VERSION + 1)
    system.log.close()
    system = System(system.config, SqliteLog(tmp_path / "log.sqlite"), tmp_path)
    Project.live(system, T0, T0 + 2 * DAY)
    first, *_, last = system.forecasts(model="ridge")
    assert (set(first.fallback), set(last.fallback)) == ({"model-unavailable"}, {None})
    assert {label for f in system.forecasts(model="peen") for label in f.fallback} == {None}


FAULTY = """
import numpy as np
from sunvane.models import Model, Prediction

class Level(Model):
    name = "level"
    probabilistic = False

    def fit(self, training):
        return {"mean": training.history.readings.power.mean()}

    def predict(self, learned, context):
        return Prediction.point(np.full(len(context.valid), learned["mean"]))

class Unstorable(Level):
    name = "unstorable"

    def fit(self, training):
        return {"mean": np.array(None)}

class Throws(Level):
    name = "throws"

    def predict(self, learned, context):
        return 1 / 0
"""
PLUGINS = {name: f"faulty_models:{name.title()}" for name in ("level", "unstorable", "throws")}
LABELS = {"level": None, "ridge": None, "unstorable": "untrained", "throws": "model-error"}


@pytest.mark.slow
def test_faulty_plug_ins_leave_the_other_models_alone(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(install(tmp_path, "faulty", {"faulty_models": FAULTY}, PLUGINS))
    system = Project(tmp_path / "project", history_days=10, models=[*LABELS])
    system.live(T0, T0 + DAY)
    assert {name: system.forecasts(model=name)[-1].fallback[0] for name in LABELS} == LABELS
    raised = {(alert.name, alert.subject) for alert in system.alerts(state="raised")}
    assert raised >= {("training-failed", "unstorable"), ("model-failed", "throws")}


@pytest.mark.slow
def test_a_backtest_runs_them_in_other_processes(tmp_path):
    install(tmp_path, "faulty", {"faulty_models": FAULTY}, PLUGINS)
    path = write_project(tmp_path / "project", [WIND], T0 - 20 * DAY, T0 + 3 * DAY)
    path.write_text(path.read_text() + RIDGE)
    search = os.pathsep.join([str(tmp_path), *sys.path])
    period = "--from", iso(T0), "--to", iso(T0 + 2 * DAY)
    chosen = "--models", "level,ridge"
    sunvane(
        "backtest",
        path,
        *period,
        *chosen,
        "--out",
        tmp_path,
        env=os.environ | {"PYTHONPATH": search},
    )
    forecasts = pd.read_parquet(tmp_path / "forecasts.parquet")
    assert set(forecasts["model"]) == {"level", "ridge"}
    assert forecasts["fallback"].isna().all()


@pytest.mark.slow
def test_a_model_without_a_fit_is_promoted_only_by_force(tmp_path):
    system = Project(tmp_path, history_days=1)
    before = system.path.read_text()
    for model, reason in (("ridge", "too little history"), ("qr", "does not run there")):
        with pytest.raises(InputError, match=reason):
            system.models("promote", model)
    with pytest.raises(InputError, match="only for solar sites"):
        system.models("promote", "clear-sky-regression", "--force")
    with pytest.raises(InputError, match="share no forecast step"):
        system.models("compare", "ridge")
    with pytest.raises(InputError, match="with itself"):
        system.models("compare", "peen")
    assert system.path.read_text() == before
    system.models("promote", "ridge", "--force")
    assert load_config(system.path).forecast.official == "ridge"


@pytest.mark.slow
def test_three_weeks_show_a_significant_gain(tmp_path):
    system = Project(tmp_path, history_days=40)
    system.live(T0, T0 + 21 * DAY)
    text = system.models("compare", "ridge")
    assert re.search(r"The CRPS of ridge is .* lower than that of peen. That is significant", text)
    assert text.splitlines()[-1] == system.models("compare", "peen", "ridge").splitlines()[-1]


@pytest.mark.parametrize("sites", [None, ["hill"], ["dale"]])
@pytest.mark.parametrize(
    "forecast", [{}, {"forecast": {"models": ["ridge", "peen"], "official": "qr"}}]
)
def test_promotion_keeps_comments_and_every_sites_models(forecast, sites):
    dale = {**WIND, "id": "dale", "official": "anen"}
    text, path = f"# Our fleet\n{toml({**forecast, 'site': [WIND, dale]})}{RIDGE}", Path("a.toml")
    edited = promoted(text, path, "ridge", sites)
    before, after = parse_config(text, path), parse_config(edited, path)
    for old, new in zip(before.site, after.site, strict=True):
        expected = "ridge" if sites is None or old.id in sites else before.official_of(old)
        assert (after.official_of(new), after.models_of(new)) == (expected, before.models_of(old))
    assert re.findall("#.*", edited) == re.findall("#.*", text)
    assert RIDGE in edited


@pytest.mark.parametrize("sites", [None, ["hill"]])
@pytest.mark.parametrize(
    "text",
    [
        'site = [{ id = "hill", kind = "wind", capacity = 1 }]  # inline\nforecast = { every = "2h" }',
        'forecast.every = "2h"\n[[site]]\nid = "hill"\nkind = "wind"\ncapacity = 1  # no newline',
    ],
)
def test_promotion_takes_any_layout(text, sites):
    config = parse_config(promoted(text, Path("a.toml"), "qr", sites), Path("a.toml"))
    assert (config.official_of(config.site[0]), config.forecast.every) == ("qr", 2 * HOUR)
