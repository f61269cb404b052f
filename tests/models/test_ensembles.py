"""Ensemble spread and member quantiles in the models. Weather and plants are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ensembles import SITES, SOURCE, START, evaluate, simulate
from hypothesis import given, settings
from hypothesis import strategies as st

from sunvane.core.times import DAY, HOUR
from sunvane.engine.model_files import pack, unpack
from sunvane.models import MODELS, RunModel, plant
from sunvane.models.base import ForecastContext
from sunvane.models.ensembles import EnsembleModel
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, WeatherRun
from sunvane.weather.catalogue import quantile_names, spread_name, statistic_of

BLEND, PHYSICAL, LEVELS = MODELS["blend"](effort=0.3), MODELS["physical"](), np.array([0.1, 0.9])
DAYS, NEVER = 35, 10**6
NOW = START + DAYS * DAY
WIND = SITES["wind"].model_copy(update={"power_curve": ((3, 0), (13, 1), (25, 1))})


@cache
def simulation(kind, first=0, last=NEVER):
    return simulate(kind, DAYS + 1).keeping_spread(first, last)


@cache
def trained(kind, first=0):
    history = simulation(kind, first).history(DAYS)
    return unpack(pack(fit(BLEND, SITES[kind], (SOURCE,), history, NOW)))


def predict(model, fitted, site, history):
    context = ForecastContext(site, (SOURCE,), NOW, history, history.runs[-1].valid, LEVELS)
    return forecast(model, fitted, context)


def table(prediction):
    return np.column_stack([prediction.mean, prediction.quantiles]).tolist(), [*prediction.fallback]


def width(prediction):
    return np.diff(prediction.quantiles)[:, 0]


def scaled(history, factor, chosen=lambda name: name.endswith("_spread")):
    """With some columns of the newest run multiplied."""
    run = history.runs[-1]
    values = {n: c * factor if chosen(n) else c for n, c in run.values.items()}
    return replace(history, runs=[*history.runs[:-1], replace(run, values=values)])


def one_run(variable, members, quantiles=True):
    values = {variable: np.mean(members), spread_name(variable): np.std(members)}
    values |= dict(zip(quantile_names(variable), members, strict=True)) if quantiles else {}
    columns = {name: np.full(24, float(value)) for name, value in values.items()}
    return History(runs=[WeatherRun(SOURCE, NOW, NOW, NOW + HOUR * np.arange(1, 25), columns)])


@pytest.mark.parametrize("kind", SITES)
@pytest.mark.parametrize("first", [0, DAYS - 2], ids=["throughout", "since two days"])
def test_blend_widens_with_more_spread_and_narrows_with_less(kind, first):
    history = simulation(kind, first).history(DAYS, 4)
    less, same, more = (
        predict(BLEND, trained(kind, first), SITES[kind], scaled(history, factor))
        for factor in (0.3, 1, 3)
    )
    assert 1.15 * width(less).sum() < width(same).sum() < width(more).sum() / 1.15
    assert set(more.fallback) == {None}


@pytest.mark.parametrize("kind", SITES)
def test_blend_is_as_it_was_once_the_spread_stops_or_is_empty_or_zero(kind):
    site, history = SITES[kind], simulation(kind).history(DAYS, 4)
    plain = simulation(kind, NEVER).history(DAYS, 4)
    expected = table(predict(BLEND, trained(kind, DAYS - 2), site, plain))
    stopped = simulation(kind, 0, DAYS - 1).history(DAYS, 4)
    for without in (stopped, scaled(history, np.nan), scaled(history, 0)):
        assert table(predict(BLEND, trained(kind), site, without)) == expected


def test_spread_evens_out_blends_coverage_and_lowers_its_loss():
    plain, told = (
        evaluate(BLEND, simulate("wind", 100).keeping_spread(first), 50) for first in (NEVER, 0)
    )
    assert told["all"][0] < plain["all"][0]
    assert plain["low"][1] - plain["high"][1] > 0.2
    assert abs(told["low"][1] - told["high"][1]) < 0.12


@pytest.mark.slow
def test_blend_learns_to_discount_a_spread_that_is_unrelated_to_its_errors():
    history = simulate("wind", DAYS + 1, informative=False).history(DAYS)
    unrelated = fit(BLEND, SITES["wind"], (SOURCE,), history, NOW).learned
    assert unrelated["ensemble/exponent"] < 0.5 < trained("wind").learned["ensemble/exponent"]
    assert "twice the normal spread" in BLEND.explain(unrelated)["ensemble spread"]


@pytest.mark.parametrize("kind", SITES)
def test_members_lower_the_loss_of_a_site_with_no_history(kind):
    plain, told = (
        evaluate(PHYSICAL, simulate(kind, 30).keeping_spread(first), 0) for first in (NEVER, 0)
    )
    assert told["all"][0] < 0.98 * plain["all"][0]


@pytest.mark.parametrize("model", [PHYSICAL, BLEND], ids=["physical", "untrained blend"])
def test_each_member_goes_through_the_power_curve(model):
    prediction = predict(model, None, WIND, one_run("speed_100m", [1, 2, 2, 2, 8]))
    assert prediction.mean == pytest.approx(0.5 / 5)  # their mean speed gives no power


def test_each_member_has_its_own_cut_out():
    prediction = predict(PHYSICAL, None, WIND, one_run("speed_100m", [8, 14, 15, 31, 32]))
    assert prediction.mean == pytest.approx((0.5 + 1 + 1) / 5)
    assert prediction.quantiles[0] == pytest.approx([0, 1], abs=0.05)
    assert 1 - prediction.running[:, :, 1:].mean() == pytest.approx(2 / 5, abs=0.03)


def test_each_member_goes_through_the_pv_model():
    site, members = SITES["solar"], [50, 100, 150, 400, 500]
    history = one_run("ghi", members)
    noon = history.runs[0].valid[11:12]
    expected = np.mean([plant.solar_share(site, noon, np.array([ghi]), {}) for ghi in members])
    assert predict(PHYSICAL, None, site, history).mean[11] == pytest.approx(expected, abs=1e-4)


def test_a_spread_without_quantiles_serves_too_and_members_are_carried_to_the_hub():
    tall = WIND.model_copy(update={"hub_height": 150})
    narrow, wide = (
        predict(PHYSICAL, None, tall, one_run("speed_100m", members, quantiles=False))
        for members in ([7.4, 7.5, 7.6], [5, 7.5, 10])
    )
    assert narrow.mean == pytest.approx((7.5 * 1.5 ** (1 / 7) - 3) / 10, abs=1e-3)
    assert 0.3 < width(narrow)[0] < width(wide)[0] - 0.1  # agreement is not certainty


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (name, model.kinds[-1])
        for name, model in MODELS.items()
        if issubclass(model, RunModel) and not issubclass(model, EnsembleModel)
    ]
    + [("qr", "wind")],
)
def test_other_models_ignore_the_statistics_even_in_unfamiliar_weather(name, kind):
    results = []
    for first in (0, NEVER):
        model, history = MODELS[name](), simulation(kind, first).history(DAYS, 8)
        fitted = fit(model, SITES[kind], (SOURCE,), history, NOW)
        strong = scaled(history, 1.6, lambda name: True)
        forecasts = [table(predict(model, fitted, SITES[kind], h)) for h in (history, strong)]
        results.append((pack(fitted), forecasts))
    assert results[0] == results[1]


def test_a_changed_unit_and_a_lost_height_are_labelled_as_without_statistics():
    for first in (0, NEVER):
        history = simulation("wind", first).history(DAYS, 4)
        run = history.runs[-1]
        low = {name.replace("100m", "10m"): 0.7 * column for name, column in run.values.items()}
        moved = replace(history, runs=[*history.runs[:-1], replace(run, values=low)])
        in_km_per_hour = scaled(history, 3.6, lambda name: True)
        for changed, label in ((moved, "partial-weather"), (in_km_per_hour, "suspect-weather")):
            assert set(predict(BLEND, trained("wind"), SITES["wind"], changed).fallback) == {label}


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(SITES)), st.lists(st.sampled_from([0, 1e-9, 1, 40, np.nan]), min_size=1)
)
def test_any_statistics_give_ordered_quantiles_and_no_label(kind, factors):
    history = scaled(simulation(kind).history(DAYS, 4), np.resize(factors, 48), statistic_of)
    for model, fitted in ((BLEND, trained(kind)), (PHYSICAL, None)):
        prediction = predict(model, fitted, SITES[kind], history)
        assert set(prediction.fallback) == {None}
        assert (width(prediction) >= 0).all()
