"""The rules around every model: bounds, night and fallbacks."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from sunvane.core.times import HOUR, forecast_steps
from sunvane.models import MODELS, Model
from sunvane.models.base import ForecastContext, Prediction
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries
from support.fleet import SITES, T0, history

WIND, LEVELS = SITES["wind"], np.array([0.1, 0.5, 0.9])


class Fixed(Model):
    name = "fixed"
    needs_fit = False
    raw: tuple[float, ...]

    def predict(self, learned, context):
        steps = len(context.valid)
        return Prediction(np.full(steps, self.raw[0]), np.tile(self.raw, (steps, 1)))


def context(site, known=None, sources=("gfs",)):
    return ForecastContext(site, sources, T0, known or History(), forecast_steps(T0, HOUR), LEVELS)


@pytest.mark.parametrize(("raw", "sound"), [((6, 4, 12), [4, 6, 10]), ((-0.2, 1, 2), [0, 1, 2])])
def test_quantiles_are_sorted_and_bounded(raw, sound):
    assert forecast(Fixed(raw=raw), None, context(WIND)).quantiles[0].tolist() == sound


def test_a_learned_bias_makes_no_power_at_midnight():
    found = forecast(Fixed(raw=(1, 1, 1)), None, context(SITES["solar"]))
    assert found.quantiles[4].tolist() == [0, 0, 0]  # 05:00 UTC is midnight there
    assert found.quantiles[16].tolist() == [1, 1, 1]


@pytest.mark.parametrize(("max_power", "limit"), [(None, 12), (11, 11)])
def test_the_limit_is_max_power_or_else_the_highest_plausible_reading(max_power, limit):
    site, model = WIND.model_copy(update={"max_power": max_power}), Fixed(raw=(0, 5, 99))
    known = History(TimeSeries(T0 - HOUR * np.array([2, 1, 0]), np.array([5.0, 12.0, 9999.0])))
    fitted = fit(model, site, (), known, T0)
    assert forecast(model, fitted, context(site)).quantiles[0, -1] == limit


def test_a_model_that_throws_gives_a_flagged_fallback():
    found = forecast(Fixed(raw=()), None, context(WIND))
    assert set(found.fallback) == {"model-error"}
    assert found.mean.min() > 0


@pytest.fixture(scope="module")
def qr():
    known, model = history(WIND, 20), MODELS["qr"]()
    fitted = fit(model, WIND, ("gfs",), known, T0)
    return known.runs, lambda runs: forecast(
        model, fitted, context(WIND, History(known.readings, runs), ("gfs", "icon"))
    )


def test_an_empty_hour_72_is_a_flagged_fallback(qr):
    runs, predict = qr
    holed = replace(runs[-1], values=copy.deepcopy(runs[-1].values))
    for column in holed.values.values():
        column[71] = np.nan
    found = predict([holed])
    assert found.fallback.tolist() == [None] * 71 + ["no-weather"]
    assert found.mean[71] > 0


def test_a_short_run_is_filled_from_the_one_before(qr):
    runs, predict = qr
    new = runs[-1]
    short = replace(new, valid=new.valid[:24], values={n: v[:24] for n, v in new.values.items()})
    found = predict([runs[-2], short]).fallback.tolist()
    assert found == [None] * 24 + ["older-run"] * 36 + ["no-weather"] * 12


def test_another_source_stands_in_for_a_lost_one(qr):
    runs, predict = qr
    found = predict([replace(runs[-1], source="icon")])
    assert set(found.fallback) == {"other-source"}
    assert (found.mean == predict(runs[-1:]).mean).all()
