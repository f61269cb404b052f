"""Models from an installed distribution, through the entry point group."""

import sys

import pytest

from sunvane.config import Config, validated
from sunvane.core.errors import InputError
from sunvane.models import as_model, check_model, model_from_spec, model_spec
from support.fleet import SOLAR, WIND
from support.plugins import install

SOURCE = """
import numpy as np
from sunvane.models import Model, Prediction

class Level(Model):
    name = "level"
    kinds = ("wind",)
    probabilistic = False
    share: float = 0.4

    def predict(self, learned, context):
        return Prediction.point(np.full(len(context.valid), self.share * context.site.capacity))
"""
ENTRY_POINTS = {
    "level": "acme_models:Level",
    "blend": "acme_models:Level",
    "misnamed": "acme_models:Level",
    "stranger": "json:JSONDecoder",
    "throws": "acme_throws:Model",
    "exits": "acme_exits:Model",
}


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    modules = {"acme_models": SOURCE, "acme_throws": "1 / 0", "acme_exits": "raise SystemExit(1)"}
    monkeypatch.syspath_prepend(install(tmp_path, "acme", modules, ENTRY_POINTS))
    yield
    sys.modules.pop("acme_models", None)


def configured(**tables):
    return validated(Config, {"site": [WIND, SOLAR], "preset": "light", **tables})


def test_installing_alone_changes_and_imports_nothing():
    assert configured().used_models == ["persistence", "peen", "blend"]
    assert "acme_models" not in sys.modules


def test_its_table_runs_it_at_the_sites_that_it_suits():
    config = configured(model={"level": {"share": 0.5}})
    assert ["level" in config.models_of(site) for site in config.site] == [True, False]
    assert config.build("level").share == 0.5
    assert configured(forecast={"models": ["level", "peen"]}).used_models == ["level", "peen"]
    with pytest.raises(InputError, match=r"model\.level\.shar: unknown setting"):
        configured(model={"level": {"shar": 0.5}})


def test_it_is_known_by_name_and_trusted_in_a_spec():
    check_model("level")
    assert model_from_spec(model_spec(as_model("level"))) == configured().build("level")


def test_broken_ones_are_logged_and_leave_the_others_alone(caplog):
    classes = configured().model_classes
    assert {*classes} & {*ENTRY_POINTS} == {"level", "blend"}
    assert classes["blend"].__name__ == "Blend"
    assert len(caplog.records) == 4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("throws", r"'throws' \(acme_throws:Model\) cannot be loaded: ZeroDivisionError"),
        ("exits", "cannot be loaded: SystemExit"),
        ("stranger", "not a subclass"),
        ("misnamed", "must set name = 'misnamed'"),
        ("levle", "did you mean 'level'"),
    ],
)
def test_naming_a_broken_one_says_what_is_wrong(name, message):
    with pytest.raises(InputError, match=message):
        configured(forecast={"models": [name]})


def test_a_name_belongs_to_one_model(tmp_path):
    with pytest.raises(InputError, match="that name is taken"):
        configured(model={"level": {"estimator": "sklearn.svm:SVR"}})
    install(tmp_path, "rival", {}, {"level": "rival:Level"})
    with pytest.raises(InputError, match="has the same name as"):
        as_model("level")
