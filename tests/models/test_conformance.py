"""What every model in the registry must do."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sunvane.core import sun
from sunvane.core.times import DAY, forecast_steps
from sunvane.engine.model_files import pack, unpack
from sunvane.models import MODELS
from sunvane.models.base import ForecastContext
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, ReadingBatch, SiteData, TimeSeries
from support.fleet import SITES, T0, history

LEVELS = np.arange(1, 100) / 100
DAYS = 45
every_model = pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, model in MODELS.items() for kind in model.kinds]
)


@cache
def past(kind):
    return history(SITES[kind], DAYS)


def train(name, kind, known):
    model = MODELS[name](**({"effort": 0.3} if name == "blend" else {}))
    return fit(model, SITES[kind], ("gfs",), known, T0)


@cache
def trained(name, kind):
    return train(name, kind, past(kind))


def predict(name, kind, fitted, known):
    site = SITES[kind]
    recent = History(known.readings, known.runs[-5:])
    context = ForecastContext(site, ("gfs",), T0, recent, forecast_steps(T0, site.step), LEVELS)
    found = forecast(MODELS[name](), fitted, context)
    values = np.column_stack([found.mean, found.quantiles])
    assert values.shape == (72, 100 if MODELS[name].probabilistic else 1)
    assert ((values >= 0) & (values <= site.capacity)).all()
    assert (np.diff(found.quantiles) >= 0).all()
    assert not values[sun.night(site, context.valid)].any()
    assert "model-error" not in found.fallback
    return values, set(found.fallback)


@every_model
def test_sound_history_gives_a_forecast_without_fallbacks(name, kind):
    values, fallbacks = predict(name, kind, trained(name, kind), past(kind))
    assert fallbacks == {None}
    assert values.any() or name == "persistence"


@every_model
def test_a_saved_model_forecasts_the_same(name, kind):
    fitted = trained(name, kind)
    before, _ = predict(name, kind, fitted, past(kind))
    after, _ = predict(name, kind, unpack(pack(fitted)), past(kind))
    assert (before == after).all()


@every_model
def test_a_fit_repeats_and_is_blind_to_what_became_available_later(name, kind):
    longer = history(SITES[kind], DAYS + 10, T0 + 10 * DAY)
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
    assert pack(train(name, kind, known)) == pack(trained(name, kind))


@every_model
def test_gaps_in_readings_and_weather_leave_it_sound(name, kind):
    rng, whole = np.random.default_rng(1), copy.deepcopy(past(kind))
    keep = rng.random(len(whole.readings)) > 0.3
    keep[300:500] = False
    for run in whole.runs:
        for column in run.values.values():
            column[rng.random(len(column)) < 0.1] = np.nan
    gappy = History(
        TimeSeries(whole.readings.time[keep], whole.readings.power[keep]), whole.runs[::-2][::-1]
    )
    fitted = train(name, kind, gappy)
    assert fitted.ready
    predict(name, kind, fitted, gappy)


@every_model
@pytest.mark.parametrize("days", [0, 1, 4])
def test_almost_no_history_still_gives_a_forecast(name, kind, days):
    little = history(SITES[kind], days)
    values, _ = predict(name, kind, train(name, kind, little), little)
    assert values.any() or name == "persistence"


@every_model
def test_a_plant_that_never_ran_is_no_error(name, kind):
    few = history(SITES[kind], 12)
    idle = replace(few, readings=TimeSeries(few.readings.time, few.readings.power * 0))
    values, _ = predict(name, kind, train(name, kind, idle), idle)
    assert values[:, 0].mean() < 0.25 * SITES[kind].capacity or name == "physical"


@every_model
def test_knowing_nothing_is_a_flagged_fallback_and_not_zero(name, kind):
    values, fallbacks = predict(name, kind, None, History())
    assert fallbacks - {None}
    assert values.any()
