"""Each method against a worked example or an independent implementation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sunvane import scores
from sunvane.backtesting import site_data
from sunvane.config import load_config
from sunvane.core import sun
from sunvane.core.times import DAY, HOUR, forecast_steps, parse_time
from sunvane.ingest.files import read_history
from sunvane.ingest.validation import Validator
from sunvane.models import MODELS, plant
from sunvane.models._solvers import network
from sunvane.models._solvers.linear_quantiles import fit_quantiles
from sunvane.models.ann_glm import fit_glm, plausible
from sunvane.models.base import ForecastContext
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from support.fleet import SITES, T0, history, hours

WIND = SITES["wind"]


def predict(name, known, site=WIND, levels=(0.5,), now=T0, fitted=None, **settings):
    model = MODELS[name](**settings)
    fitted = fitted or fit(model, site, ("gfs",), known, now)
    valid = forecast_steps(now, HOUR)
    return forecast(
        model, fitted, ForecastContext(site, ("gfs",), now, known, valid, np.array(levels))
    )


def readings(values):
    return History(TimeSeries(hours(T0 - len(values) * HOUR, T0), np.array(values, float)))


def test_madsens_references():
    known = readings([1, 2, 3, 6])
    assert set(predict("persistence", known).mean) == {6}
    assert set(predict("moving-average", known, window="2h").mean) == {4.5}
    assert set(predict("climatology", known).mean) == {3}


def test_new_reference_weighs_the_last_reading_by_each_leads_correlation():
    known = history(WIND, 60)
    power = pd.Series(known.readings.power)
    a = np.array([power.autocorr(k) for k in range(1, 73)])
    expected = np.maximum(a * power.iloc[-1] + (1 - a) * power.mean(), 0)
    assert predict("new-reference", known).mean == pytest.approx(expected, abs=1e-4)


def test_peen_takes_the_last_20_readings_at_that_time_of_day():
    values = np.random.default_rng(0).uniform(0, 10, 30 * 24)
    members, found = values[4::24][-20:], predict("peen", readings(values), levels=(0.1, 0.5))
    assert found.mean[[4, 28]] == pytest.approx(members.mean(), abs=1e-4)
    expected = np.quantile(members, [0.1, 0.5], method="weibull")
    assert found.quantiles[4] == pytest.approx(expected, abs=1e-4)


def test_linear_quantiles_reach_the_loss_of_statsmodels():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.uniform(size=(1500, 4)))
    y = x @ [1, 2, -1, 0, 3] + rng.gamma(2, 0.2 + x[:, 1])
    weights, levels = rng.uniform(0.1, 1, len(y)), np.array([0.05, 0.5, 0.9])
    ours = fit_quantiles(x, y, levels, weights)
    x, y = x * weights[:, None], y * weights
    theirs = np.column_stack([sm.QuantReg(y, x).fit(level).params for level in levels])
    loss = [scores.pinball(measured=y, quantiles=x @ b, levels=levels) for b in (ours, theirs)]
    assert loss[0] == pytest.approx(loss[1], rel=1e-3)


def test_the_glm_matches_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3))
    y = np.clip(1 / (1 + np.exp(-x @ [1.5, -0.5, 0])) + rng.normal(0, 0.1, 2000), 0, 1)
    theirs = sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit().params
    assert fit_glm(x, y) == pytest.approx(theirs, abs=1e-3)


def test_the_perceptron_learns_a_curve():
    x = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    y = np.sin(x[:, 0]) * np.tanh(x[:, 1])
    weights = network.fit_least_squares(x, y, network.initial_tanh_weights(2, 8, seed=0))
    assert np.std(network.predict_tanh(weights, x) - y) < 0.05 * np.std(y)


def test_a_still_farm_in_strong_wind_is_implausible_but_a_calm_is_not():
    speed = np.random.default_rng(0).uniform(0, 15, 1000)
    power = np.clip((speed - 3) / 10, 0, 1)
    power[stopped := np.flatnonzero(speed > 12)[:5]] = 0
    found = plausible(HOUR * np.arange(1000), speed, power)
    assert np.flatnonzero(~found).tolist() == stopped.tolist()


def test_qr_forgets_a_plant_that_has_since_halved():
    known = history(WIND, 120)
    known.readings.power[-30 * 24 :] /= 2
    quick, slow = (
        predict("qr", known, forgetting=span, search_forgetting=False, levels=(0.9,)).quantiles
        for span in ("100h", "100000h")
    )
    assert quick.max() < 5.5 < slow.max()


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (n, k)
        for n, model in MODELS.items()
        if model.default_fallback == "no-weather"
        for k in model.kinds
    ],
)
def test_a_weather_model_beats_peen_on_simulated_days_that_it_has_not_seen(name, kind):
    site, levels = SITES[kind], np.arange(1, 10) / 10
    truth = history(site, 30, T0 + 30 * DAY).readings
    loss = {}
    for model in (name, "peen"):
        fitted, losses = fit(MODELS[model](), site, ("gfs",), history(site, 60), T0), []
        for now in range(T0, T0 + 24 * DAY, 3 * DAY):
            found = predict(model, history(site, 30, now), site, levels, now, fitted)
            measured = truth.at(forecast_steps(now, HOUR))
            if MODELS[name].probabilistic:
                losses.append(
                    scores.pinball(measured=measured, quantiles=found.quantiles, levels=levels)
                )
            else:
                losses.append(scores.rmse(measured=measured, forecast=found.mean))
        loss[model] = np.mean(losses)
    assert loss[name] < 0.9 * loss["peen"]


def test_anen_gives_the_members_of_the_reference_package(data):
    config = load_config(data / "catania" / "sunvane.toml")
    site, validator = config.site[0], Validator(config)
    read_history(config, validator)
    records = site_data(validator, [site.id])[site.id]
    # The reference searches every run of 2010, with the readings that followed them in 2011.
    known = History(records.readings.final(), records.runs[:365])
    model = MODELS["anen"](weights=dict.fromkeys(records.runs[0].values, 1))
    learned = fit(model, site, ("rams",), known, parse_time("2011-01-01T00:00Z")).learned
    runs, same = {run.issue_time: run for run in records.runs}, []
    for issue, rows in pd.read_csv(data / "catania/analog-members.csv.gz").groupby("issue_time"):
        run = runs[parse_time(issue)]
        steps = np.searchsorted(run.valid, rows["valid_time"].map(parse_time))
        ours, _ = model.analogs(learned, site, run, steps)
        same += np.isclose(np.sort(ours), rows.iloc[:, 2:], atol=1e-4).all(axis=1).tolist()
    assert len(same) > 400
    assert np.mean(same) >= 0.99


def test_clear_sky_persistence_carries_the_last_days_index_forward():
    site, past, ahead = SITES["solar"], hours(T0 - 3 * DAY, T0), forecast_steps(T0, HOUR)
    clear = {
        len(e): plant.solar_share(site, e, sun.clear_sky(site, e), {}) for e in (past[:71], ahead)
    }
    power = clear[71] * np.where(past[:71] > T0 - DAY - HOUR, 4, 9)
    found = predict("clear-sky-persistence", History(TimeSeries(past[:71], power)), site)
    assert found.mean == pytest.approx(4 * clear[72], abs=1e-4)


@pytest.mark.parametrize("name", ["local-qr", "quantile-copula"])
def test_the_wind_quantile_methods_recover_a_known_distribution(name):
    rng, ends = np.random.default_rng(0), hours(T0 - 400 * DAY, T0 + DAY)
    speed, direction = rng.uniform(2, 14, len(ends)), rng.uniform(0, 360, len(ends))
    speed[-24:], direction[-24:] = 8, np.resize([0, 180], 24)
    power = 0.5 * speed + np.cos(np.radians(direction)) + 1 + rng.normal(0, 0.7, len(ends))
    runs = [
        WeatherRun("gfs", int(e[0]) - HOUR, 0, e, {"speed_100m": s, "direction_100m": d})
        for e, s, d in zip(*(np.split(c, 401) for c in (ends, speed, direction)), strict=True)
    ]
    found = predict(
        name, History(TimeSeries(ends[:-24], power[:-24]), runs), levels=(0.1, 0.5, 0.9)
    )
    assert found.quantiles[:2] == pytest.approx(np.array([[5.1, 6, 6.9], [3.1, 4, 4.9]]), abs=0.5)
