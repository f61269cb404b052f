"""`blend` on simulated plants, whose true changes are known."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, forecast_steps, iso
from sunvane.engine.issuing import issue
from sunvane.messages import Tick
from sunvane.models import MODELS
from sunvane.models._solvers import network, trees
from sunvane.models.base import ForecastContext, WorseFitError
from sunvane.models.blend import first
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries
from support.fleet import SITES, T0, history

WIND, SOLAR, BLEND = SITES["wind"], SITES["solar"], MODELS["blend"](effort=0.4)
LEVELS = np.array([0.1, 0.5, 0.9])


def predict(fitted, known, site=WIND, sources=("gfs",), model=BLEND):
    context = ForecastContext(site, sources, T0, known, forecast_steps(T0, HOUR), LEVELS)
    return forecast(model, fitted, context)


def scaled(known, factor, since=0):
    time, power = known.readings.time, known.readings.power
    return replace(known, readings=TimeSeries(time, np.where(time > since, factor * power, power)))


@pytest.fixture(scope="module")
def grown():
    known = history(WIND, 60)
    return known, fit(BLEND, WIND, ("gfs",), known, T0)


def test_trees_as_arrays_answer_as_scikit_learn_does():
    x = np.random.default_rng(0).normal(size=(2000, 5)).astype(np.float32)
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2]
    bins = trees.binned(x, edges := trees.bin_edges(x))
    boosters = [
        HistGradientBoostingRegressor(max_leaf_nodes=trees.MAX_LEAVES, max_iter=n).fit(bins, y)
        for n in (10, 20)
    ]
    theirs = np.mean([booster.predict(bins) for booster in boosters], axis=0)
    assert trees.predict_boosted(trees.export_boosted(boosters, edges), x) == pytest.approx(
        theirs, abs=1e-5
    )
    forest = ExtraTreesRegressor(5, min_samples_leaf=10, random_state=0).fit(x, y)
    arrays = trees.export_forest(forest)
    assert (trees.forest_leaves(arrays, x) - arrays["roots"] == forest.apply(x)).all()


def test_the_network_learns_known_quantiles():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (20_000, 1)).astype(np.float32)
    y, top = 5 + x[:, 0] + (1 + x[:, 0] / 2) * rng.normal(size=len(x)), np.full(len(x), 99)
    weights = network.fit_adam(
        [1, 16, 3],
        x,
        lambda out, rows: network.pinball_gradient(out + 5, y[rows], LEVELS, top[rows]),
        steps=4000,
        seed=0,
        weight_decay=0.1,
        input_noise=0,
    )
    found = 5 + network.Network([1, 16, 3]).predict(weights, np.array([[-0.8], [0.8]], np.float32))
    assert found == pytest.approx(np.array([[3.43, 4.2, 4.97], [4.01, 5.8, 7.59]]), abs=0.1)


def test_the_last_reading_moves_the_first_hours_and_not_the_last(grown):
    known, fitted = grown
    low, high = (
        predict(
            fitted,
            replace(known, readings=known.readings.updated(np.array([T0]), np.array([power]))),
        ).mean
        for power in (0.0, 8.0)
    )
    assert high[0] - low[0] > 2
    assert np.abs(high - low)[48:].max() < 0.5


def test_a_young_site_moves_from_physics_to_what_it_has_learned():
    highs = []
    for days in (0, 4, 12, 40):
        known = scaled(history(SOLAR, days), 0.5)
        found = predict(fit(BLEND, SOLAR, ("gfs",), known, T0), known, SOLAR)
        highs.append(
            found.mean.sum() / predict(None, known, SOLAR, model=MODELS["physical"]()).mean.sum()
        )
    assert highs == sorted(highs, reverse=True)
    assert (highs[0], highs[-1]) == pytest.approx((1, 0.5), abs=0.1)


def test_it_follows_soiling_between_refits():
    fitted, record, totals = fit(BLEND, SOLAR, ("gfs",), history(SOLAR, 60), T0), None, []
    for now in range(T0, T0 + 25 * DAY, DAY):
        known = scaled(history(SOLAR, 35, now), 0.8, T0)
        tick = Tick(site="field", available_at=now, models=["blend"], official="blend")
        asked = BLEND, fitted, "v", SOLAR, ("gfs",), known, tick, (10, 50, 90)
        (followed, record, *_), (plain, *_) = issue(*asked, record=record), issue(*asked)
        totals.append(sum(followed.mean[24:]) / sum(plain.mean[24:]))
    assert totals[0] == 1
    assert 0.78 < totals[-1] < 0.93


def test_a_dated_change_of_capacity_scales_history_and_forecast(grown):
    known, fitted = grown
    before = [[iso(T0 - 20 * DAY), 5], [iso(T0 + DAY), 2.5]]
    site = Site(**WIND.model_dump(exclude_defaults=True), capacity_before=before)
    smaller = replace(
        known,
        readings=TimeSeries(
            known.readings.time, known.readings.power * site.built_share(known.readings.time)
        ),
    )
    found, whole = (
        predict(fit(BLEND, site, ("gfs",), smaller, T0), smaller, site),
        predict(fitted, known),
    )
    assert found.mean == pytest.approx(whole.mean * np.repeat([0.25, 1], [24, 48]), abs=1e-3)


def test_history_from_before_an_upgrade_of_the_weather_model_counts_for_less(grown):
    known, fitted = grown
    runs = [
        replace(
            run,
            values={
                n: v * (0.6 if run.issue_time < T0 - 20 * DAY else 1) for n, v in run.values.items()
            },
        )
        for run in known.runs
    ]
    mixed, right = replace(known, runs=runs), predict(fitted, known).mean
    plain, told = (
        np.abs(
            predict(fit(BLEND, WIND, ("gfs",), mixed, T0, None, upgrades), mixed).mean - right
        ).mean()
        for upgrades in ({}, {"gfs": (T0 - 20 * DAY,)})
    )
    assert told < plain


def test_a_refit_that_does_worse_on_recent_data_is_not_taken(grown, monkeypatch):
    later, (_, fitted) = history(WIND, 70, T0 + 10 * DAY), grown
    assert fit(BLEND, WIND, ("gfs",), later, T0 + 10 * DAY, fitted).ready
    sound = first.fit
    monkeypatch.setattr(
        first, "fit", lambda data, *rest: sound(replace(data, y=data.y[::-1]), *rest)
    )
    with pytest.raises(WorseFitError, match="recent readings"):
        fit(BLEND, WIND, ("gfs",), later, T0 + 10 * DAY, fitted)


def test_it_says_that_it_relies_on_the_wind(grown):
    assert list(BLEND.explain(grown[1].learned))[1] == "speed_100m"


@pytest.mark.parametrize(("name", "site"), [("qr", WIND), ("clear-sky-regression", SOLAR)])
def test_sources_are_corrected_and_weighed_and_losing_one_is_flagged(name, site):
    good, model, rng, both = (
        history(site, 40),
        MODELS[name](),
        np.random.default_rng(0),
        ("poor", "gfs"),
    )
    poor = [
        replace(
            run,
            source="poor",
            values={
                n: 0.6 * v * np.repeat(rng.uniform(0.3, 1.7, 7), 12) for n, v in run.values.items()
            },
        )
        for run in good.runs
    ]
    known = History(good.readings, sorted([*good.runs, *poor], key=lambda run: run.issue_time))
    fitted = fit(model, site, both, known, T0)
    assert fitted.learned["source_weights"][1] > 0.6
    assert set(predict(fitted, known, site, both, model).fallback) == {None}
    alone = predict(fit(model, site, ("gfs",), good, T0), good, site, model=model).mean
    lost = predict(fitted, good, site, both, model)
    assert (set(lost.fallback), lost.mean) == ({"fewer-sources"}, pytest.approx(alone, abs=1e-4))
    even = fit(model, site.model_copy(update={"combine": "average"}), both, known, T0)
    assert even.learned["source_weights"].tolist() == [0.5, 0.5]
    other = predict(even, replace(good, runs=poor), site, both, model).mean
    assert predict(even, known, site, both, model).mean == pytest.approx(
        (alone + other) / 2, abs=0.1
    )


def test_solar_gets_no_kernel_before_it_has_seen_a_year(grown):
    young = fit(BLEND, SOLAR, ("gfs",), history(SOLAR, 20), T0)
    assert "first/kernel/centres" in grown[1].learned
    assert "first/kernel/centres" not in young.learned
