"""Every built-in model passes the exported checks, and the checks catch what they should."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sunvane.core import sun
from sunvane.core.times import DAY
from sunvane.engine.model_files import pack, unpack
from sunvane.models import MODELS, Model, Prediction, check_model, simulated_history
from sunvane.models.conformance import CHECKS, ConformanceCase
from sunvane.models.forecasting import fit
from sunvane.models.history import History, ReadingBatch, SiteData, TimeSeries
from support.fleet import SITES, T0, history

every_model = pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, model in MODELS.items() for kind in model.kinds]
)


@cache
def case_of(name, kind):
    return ConformanceCase(MODELS[name](**({"effort": 0.3} if name == "blend" else {})), kind)


@pytest.mark.parametrize("check", CHECKS)
@every_model
def test_built_in_model_conforms(name, kind, check):
    check(case_of(name, kind))


@every_model
def test_a_forecast_from_the_models_file_is_the_same_and_within_bounds(name, kind):
    case = case_of(name, kind)
    values = case.values(unpack(pack(case.fitted)), case.history)
    assert (values == case.values(case.fitted, case.history)).all()
    assert values.shape == (72, 100 if case.model.probabilistic else 1)
    assert ((values >= 0) & (values <= case.site.capacity)).all()
    assert (np.diff(values[:, 1:]) >= 0).all()
    assert not values[sun.night(case.site, case.context(case.history).valid)].any()
    assert values.any() or name == "persistence"


@every_model
def test_knowing_nothing_is_not_zero_and_a_plant_that_never_ran_is_low(name, kind):
    case, short = case_of(name, kind), simulated_history.history(kind, 12)
    assert case.forecast(None, History()).mean.any()
    idle = replace(short, readings=TimeSeries(short.readings.time, short.readings.power * 0))
    mean = case.forecast(case.fit(idle), idle).mean.mean()
    assert mean < 0.25 * case.site.capacity or name == "physical"


def test_a_fit_is_blind_to_what_became_available_later():
    site, model = SITES["wind"], MODELS["anen"]()
    longer = history(site, 40, T0 + 10 * DAY)
    time, power = longer.readings.time, longer.readings.power
    zeros = np.zeros(len(time), np.int64)
    # Every reading is corrected later on, and ten more days follow.
    ledger = ReadingBatch(
        np.tile(time, 2),
        np.concatenate([power, power / 2]),
        np.concatenate([zeros, zeros + 1]),
        np.tile(zeros, 2),
        np.concatenate([time, zeros + T0 + 10 * DAY]),
    )
    known = SiteData(ledger, longer.runs).before_refit(T0 + 1)
    fits = [fit(model, site, ("gfs",), past, T0) for past in (known, history(site, 30))]
    assert pack(fits[0]) == pack(fits[1])


class Sound(Model):
    name = "sound"
    kinds = ("wind",)
    probabilistic = False

    def fit(self, training):
        return {"level": np.array(4.0)}

    def predict(self, learned, context):
        return Prediction.point(np.full(len(context.valid), learned["level"]))


class Taken(Sound):
    name = "blend"


class Unseeded(Sound):
    def fit(self, training):
        return {"level": np.random.default_rng().random(())}


class Unstorable(Sound):
    def fit(self, training):
        return {"level": np.array(4.0), "thing": np.array(None)}


class WritesToHistory(Sound):
    def predict(self, learned, context):
        context.history.readings.power[:1] = -1
        return super().predict(learned, context)


class WrongShape(Sound):
    probabilistic = True


class NeedsReadings(Sound):
    def fit(self, training):
        return {"level": training.history.readings.power[-1]}


class Blank(Sound):
    def fit(self, training):
        return {"level": np.array(np.nan)}


def test_a_sound_model_passes():
    assert check_model(Sound()) is None


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (Taken, "its name is allowed.*taken"),
        (Unseeded, "'level' differs between two fits"),
        (Unstorable, "'thing' is not an array of numbers or text"),
        (WritesToHistory, "the history was written to"),
        (WrongShape, r"shapes \(\(72,\), \(72, 0\)\), not \(\(72,\), \(72, 99\)\)"),
        (NeedsReadings, "almost no history is no error: IndexError"),
        (Blank, "steps are labelled no-readings"),
    ],
)
def test_a_broken_rule_is_named(model, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_model(model())
