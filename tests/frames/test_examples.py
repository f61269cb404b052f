"""Every public name has a docstring, and every function's example runs."""

import doctest
import inspect

import pytest

import sunvane
import sunvane.models
import sunvane.scores
from support.archives import filled
from support.fleet import SITES, T0

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sunvane, sunvane.models, sunvane.scores)
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, runs, readings, tmp_path):
    public = PUBLIC[name]
    if not callable(public):
        return
    assert public.__doc__
    names = {"sunvane": sunvane, "site": SITES["wind"], "runs": runs, "readings": readings}
    if public is sunvane.read_archive:
        names["archive"] = str(filled(tmp_path, [T0]).folder)
    examples = doctest.DocTestFinder().find(public, name, extraglobs=names | {"tmp_path": tmp_path})
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    outcomes = [runner.run(example) for example in examples]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) or not inspect.isfunction(public)
