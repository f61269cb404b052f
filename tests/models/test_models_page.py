"""The examples of docs/models.md and of the docstrings work as they are written."""

import doctest
import re
import sys
import tomllib
from pathlib import Path

import pytest

from sunvane.config import Config
from sunvane.models import MODELS, base, conformance, specs
from sunvane.models.conformance import ConformanceCase, sound_history_needs_no_fallback
from support.fleet import WIND
from support.plugins import install

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


@pytest.mark.parametrize("module", [base, conformance, specs])
def test_the_docstrings_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_every_built_in_model_has_a_row():
    assert [name for name in MODELS if f"\n| `{name}` |" not in PAGE] == []


@pytest.mark.parametrize("block", blocks("toml"), ids=lambda block: block.split()[0])
@pytest.mark.slow
def test_the_estimators_forecast(block):
    config = Config.model_validate({"site": [WIND], **tomllib.loads(block)})
    [name] = config.model
    assert name in config.used_models
    sound_history_needs_no_fallback(ConformanceCase(config.build(name), "wind"))


def test_the_plug_in_installs_and_conforms(tmp_path, monkeypatch):
    (source, check), [project] = blocks("python"), blocks("ini")
    models = tomllib.loads(project)["project"]["entry-points"]["sunvane.models"]
    monkeypatch.syspath_prepend(install(tmp_path, "binned_curve", {"binned_curve": source}, models))
    exec(check, {})
    config = Config.model_validate({"site": [WIND], "model": {"binned-curve": {"bins": 5}}})
    assert config.build(config.used_models[-1]).bins == 5
    del sys.modules["binned_curve"]
