"""Scikit-learn-style regressors as models."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from sunvane.config import Config, validated
from sunvane.core import sun
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, forecast_steps
from sunvane.engine.model_files import pack, unpack, version_of
from sunvane.models import (
    MODELS,
    ForecastContext,
    IncompatibleFitError,
    as_model,
    check_model,
    estimator_storage,
    model_from_spec,
    model_spec,
)
from sunvane.models.conformance import ConformanceCase
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History
from support.fleet import SITES, SOLAR, T0, WIND, history

RIDGE = {"estimator": "sklearn.linear_model:Ridge", "parameters": {"alpha": 2.0}}


class LeastSquares:
    """A user's class that knows nothing of scikit-learn."""

    def fit(self, x, y):
        self.level, self.slopes = y.mean(), np.linalg.lstsq(x, y - y.mean(), rcond=1e-3)[0]

    def predict(self, x):
        return self.level + x @ self.slopes


class Intruder:
    built = False

    def __setstate__(self, state):
        Intruder.built = True


class Forgetful(BaseEstimator):
    def fit(self, x, y):
        self.level_ = y.mean()

    def predict(self, x):
        return np.full(len(x), self.level_)

    def __getstate__(self):
        return {"level_": -1.0}


def configured(tables, **more):
    return validated(Config, {"site": [WIND, SOLAR], "model": tables, **more})


@cache
def ridge_case():
    return ConformanceCase(as_model(Ridge()), "wind")


@pytest.mark.parametrize("regressor", [Ridge(), LeastSquares()], ids=type)
@pytest.mark.slow
def test_a_regressor_conforms(regressor):
    assert check_model(regressor) is None


@pytest.mark.parametrize("kind", ["wind", "solar"])
@pytest.mark.slow
def test_ridge_beats_peen_and_its_interval_holds(kind):
    site, levels = SITES[kind], np.arange(1, 10) / 10
    whole, loss = history(site, 120, T0 + 30 * DAY), {}
    for model in (MODELS["peen"](), as_model(Ridge())):
        fitted, errors = fit(model, site, ("gfs",), history(site, 90), T0), []
        for run in whole.runs[90:-1]:
            now, valid = run.issue_time, forecast_steps(run.issue_time, site.step, DAY)
            known = History(whole.readings.between(0, now), [run])
            made = forecast(
                model, fitted, ForecastContext(site, ("gfs",), now, known, valid, levels)
            )
            errors += [
                *(whole.readings.at(valid)[:, None] - made.quantiles)[sun.scored_hours(site, valid)]
            ]
        errors = np.array(errors)
        loss[model.name] = np.maximum(levels * errors, (levels - 1) * errors).mean()
    assert loss["ridge"] < {"wind": 0.7, "solar": 0.8}[kind] * loss["peen"]
    assert 0.7 < np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0)) < 0.9


@pytest.mark.parametrize(
    "regressor",
    [
        RandomForestRegressor(3, max_depth=4),
        HistGradientBoostingRegressor(max_iter=2, max_bins=8),
        KNeighborsRegressor(algorithm="kd_tree"),
        make_pipeline(MinMaxScaler(feature_range=(-1, 1)), SVR()),
    ],
    ids=type,
)
def test_a_fit_opens_from_its_file_and_has_the_same_bytes_each_time(regressor):
    model = model_from_spec(json.loads(json.dumps(model_spec(as_model(regressor)))))
    case, short = ConformanceCase(model, "wind"), history(SITES["wind"], 6, source="simulated")
    fitted = case.fit(short)
    loaded = unpack(pack(fitted))
    model.check_fit(loaded.learned)
    assert (case.values(loaded, short) == case.values(fitted, short)).all()
    again = ConformanceCase(pickle.loads(pickle.dumps(model)), "wind").fit(short)
    assert pack(again) == pack(fitted)


@pytest.mark.slow
def test_another_process_makes_the_same_version():
    model = as_model(RandomForestRegressor(3, max_depth=4))
    program = f"""
from sunvane.engine.model_files import pack, version_of
from sunvane.models import conformance, model_from_spec
print(version_of(pack(conformance.ConformanceCase(model_from_spec({model_spec(model)}), "wind").fitted)))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == version_of(pack(ConformanceCase(model, "wind").fitted))


def stored(regressor):
    return np.frombuffer(estimator_storage.dumps(regressor), np.uint8)


def test_a_fit_that_cannot_be_used_is_incompatible():
    case = ridge_case()
    learned = case.fitted.learned
    renamed = learned["estimator"].tobytes().replace(b'"Ridge"', b'"Ridgf"')
    tree = DecisionTreeRegressor().fit(learned["sample_x"], learned["sample_answers"])
    intruder = Intruder()
    intruder.state = 1
    for changes, reason in [
        ({"estimator": np.frombuffer(renamed, np.uint8)}, "does not open"),
        ({"estimator": stored(tree)}, "Tree, which the estimator does not call for"),
        ({"estimator": stored(intruder)}, "Intruder, which the estimator does not call for"),
        ({"estimator": learned["estimator"].copy(), "sample_answers": 0}, "other answers"),
        ({"features_version": np.array(0)}, "other features"),
    ]:
        with pytest.raises(IncompatibleFitError, match=reason):
            case.model.check_fit(learned | changes)
    assert not Intruder.built
    with pytest.raises(IncompatibleFitError, match="it holds a Ridge"):
        as_model(SVR()).check_fit(learned)


def test_a_fit_from_another_version_stays_while_it_gives_the_same_answers(monkeypatch, recwarn):
    case = ridge_case()
    loaded = unpack(pack(case.fitted))
    monkeypatch.setattr("sklearn.base.__version__", "99.0")
    case.model.check_fit(loaded.learned)
    assert not recwarn


def test_the_fit_to_each_source_is_checked():
    site, model = SITES["wind"], as_model(Ridge())
    known = history(site, 6)
    known = replace(known, runs=[*known.runs, *history(site, 6, source="icon").runs])
    learned = fit(model, site, ("gfs", "icon"), known, T0).learned
    model.check_fit(learned)
    with pytest.raises(IncompatibleFitError):
        model.check_fit(learned | {"source 1/estimator": np.zeros(9, np.uint8)})


def test_an_estimator_that_storing_would_spoil_fails_when_fitted():
    with pytest.raises(ValueError, match=r"cannot be stored.*other answers"):
        ConformanceCase(as_model(Forgetful()), "wind").fit(ridge_case().history)


@pytest.mark.parametrize("preset", ["full", "light"])
def test_the_table_is_enough_to_run_beside_the_others(preset):
    config = configured({"mine": RIDGE}, preset=preset)
    for site in config.site:
        assert (config.models_of(site)[-1], config.official_of(site)) == ("mine", "blend")
    assert config.build("mine").name == "mine"
    listed = configured({"mine": RIDGE}, forecast={"models": ["peen"]})
    assert listed.used_models == ["peen"]
    assert "mine" in listed.model_classes


def test_settings_show_in_the_dump_that_decides_on_a_refit():
    dumps = {
        configured({"mine": RIDGE | {"parameters": {"alpha": alpha}}})
        .build("mine")
        .model_dump_json()
        for alpha in (1.0, 2.0)
    }
    assert len(dumps) == 2
    assert configured({}).build("peen").model_dump_json() == '{"members":20}'


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("a", {"estimator": "not_installed.trees:Big"}, "model.a: cannot import .* install its"),
        ("a", {"estimator": "sklearn.linear_model:Ridg"}, "did you mean 'Ridge'"),
        ("a", {"estimator": "sklearn.linear_model.Ridge"}, "not of the form module:Class"),
        ("a", {"estimator": "json:loads"}, "not a regressor"),
        ("a", {"estimator": "sklearn.svm:SVC"}, "is a classifier"),
        ("a", {"estimator": "sklearn.pipeline:Pipeline"}, "refuses its parameters.*steps"),
        ("a", {"estimator": 3}, "model.a.estimator: Input should be a valid string"),
        ("a", {"parameters": {}}, "model.a.estimator: this setting is required"),
        ("a", RIDGE | {"parameters": {"alpah": 1}}, "did you mean 'alpha'"),
        ("a", RIDGE | {"parameters": {"alpha": -1}}, "model.a: The 'alpha' parameter of Ridge"),
        ("a", RIDGE | {"parameters": {"alpha": json.loads("[" * 30 + "]" * 30)}}, "nested more"),
        ("a", RIDGE | {"alpha": 1}, "model.a.alpha: unknown setting"),
        ("a", RIDGE | {"name": "b"}, "model.a.name: unknown setting"),
        ("blend", RIDGE, "model.blend: that name is taken"),
        ("official", RIDGE, "taken"),
        ("../up", RIDGE, "cannot name a model"),
        ("a,b", RIDGE, "cannot name a model"),
    ],
)
def test_a_wrong_table_is_a_clear_error(name, table, message):
    with pytest.raises(InputError, match=message):
        configured({name: table})


def test_a_regressor_is_named_after_its_class_unless_it_is_given_a_name():
    assert as_model(KNeighborsRegressor()).name == "k-neighbors-regressor"
    assert as_model(Ridge(), name="ridge-2").name == "ridge-2"
    with pytest.raises(InputError, match="taken"):
        as_model(Ridge(), name="blend")
    with pytest.raises(InputError, match="only a regressor"):
        as_model("peen", name="mine")


def test_a_vendor_cannot_share_its_name():
    with pytest.raises(InputError, match="'mine' is taken"):
        configured({"mine": RIDGE}, verification={"vendors": ["mine"]})


@pytest.mark.parametrize("name", MODELS)
def test_a_built_in_model_survives_its_spec(name):
    assert model_from_spec(json.loads(json.dumps(model_spec(as_model(name))))) == MODELS[name]()


@pytest.mark.parametrize(
    ("regressor", "trusted"),
    [
        (LeastSquares(), [f"{__name__}:LeastSquares"]),
        (
            TransformedTargetRegressor(func=np.log1p, inverse_func=np.expm1),
            ["numpy:expm1", "numpy:log1p"],
        ),
        (make_pipeline(Ridge(), memory="cache"), ["sklearn.pipeline:Pipeline"]),
    ],
)
def test_a_spec_names_nothing_foreign_unless_trusted(regressor, trusted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = model_spec(as_model(regressor))
    with pytest.raises(InputError) as refusal:
        model_from_spec(spec)
    assert str(refusal.value).endswith(f"trusted={trusted}")
    assert model_from_spec(spec, trusted) == as_model(regressor)


@pytest.mark.parametrize(
    "spec",
    [
        {"class": "unimported:Thing", "settings": {}},
        {"settings": {"estimator": "unimported:Thing"}},
        {"settings": {"estimator": "sklearn.datasets:fetch_openml"}},
        {"settings": RIDGE | {"parameters": {"alpha": [{"estimator": "unimported:Thing"}]}}},
        {"settings": RIDGE | {"trusted": ["unimported.Thing"]}},
    ],
)
def test_an_untrusted_spec_is_refused_before_any_import(spec, tmp_path, monkeypatch):
    (tmp_path / "unimported.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="not trusted"):
        model_from_spec({"model": "a", **spec})
    assert "unimported" not in sys.modules


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Ridge, "give an instance"),
        (3, "is no model"),
        ("blned", "did you mean 'blend'"),
        (Ridge(random_state=np.random.RandomState(0)), "random_state cannot be stored"),
        (TransformedTargetRegressor(func=lambda y: y), "top level of a module"),
    ],
)
def test_what_is_no_model_is_a_clear_error(given, message):
    with pytest.raises(InputError, match=message):
        as_model(given)
