"""The parts of `combined`: its settings, its inputs, its maths, and what it learns."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy.optimize import approx_fprime
from scipy.stats import norm

import sunvane
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.ingest.vendor_files import vendor_forecasts
from sunvane.products.combining.inputs import LEVELS, standing_forecast
from sunvane.products.combining.weights import Cases, objective
from support.fleet import T0, WIND, make_config, readings
from support.pooling import heftcom, simulated_trial

ACME = {"vendors": ["acme"]}


def sent(config, issue, step, values):
    """`values` has a list for each column."""
    count = len(next(iter(values.values())))
    valid = [iso(issue + step * n) for n in range(1, count + 1)]
    table = pd.DataFrame({"issue_time": iso(issue), "valid_time": valid, **values})
    return vendor_forecasts(config, table.to_csv(index=False).encode(), 10**6)


@pytest.mark.parametrize(
    ("models", "official", "runs", "pooled"),
    [
        (None, "combined", "combined", ["blend"]),
        (["peen", "qr"], "acme", "acme", ["qr", "peen"]),
        (["combined"], None, "combined", ["blend"]),
        (["combined", "blend"], None, "blend", ["blend"]),
    ],
)
def test_which_models_are_pooled(models, official, runs, pooled):
    config = make_config(models=models, forecast={"official": official}, verification=ACME)
    [site] = config.site
    assert (config.official_of(site), config.pooled_models_of(site)) == (runs, pooled)
    assert "combined" in config.used_models
    assert "combined" not in config.models_of(site)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"forecast": {"official": "combined"}, "verification": {"vendors": ["combined"]}},
            "is taken",
        ),
        ({"forecast": {"official": "acmee"}, "verification": ACME}, "acme'"),
        ({"portfolio": [{"id": "all", "sites": ["hill"], "official": "qr"}]}, "or a vendor"),
    ],
)
def test_a_pool_that_cannot_run_is_refused(tables, words):
    with pytest.raises(ValidationError, match=words):
        make_config(**tables)


def test_a_file_may_settle_in_less_than_a_second():
    assert make_config(ingestion={"file_settle": "500ms"}).ingestion.file_settle == 0.5


def test_a_finer_step_is_averaged_over_whole_steps_of_the_site():
    [hourly] = sent(make_config(verification=ACME), T0, 15 * MINUTE, {"mean": range(10)})
    assert (hourly.valid_time, hourly.mean) == ([T0 + HOUR, T0 + 2 * HOUR], [1.5, 5.5])


def test_a_coarser_step_keeps_its_energy_and_the_newest_value_holds():
    config = make_config(verification=ACME)
    forecasts = sent(config, T0, 3 * HOUR, {"mean": [2, 5, 6]})
    forecasts += sent(config, T0 + 6 * HOUR, HOUR, {"mean": [9, 9]})
    standing = standing_forecast(config.site[0], forecasts, T0 + HOUR * np.arange(1, 11))
    power = 10 * standing.mean
    assert [power[:3].mean(), power[3:6].mean(), *power[6:9]] == pytest.approx([2, 5, 9, 9, 6])
    assert np.isnan(power[9])


def test_two_levels_give_the_normal_distribution_through_them():
    config = make_config(verification=ACME)
    forecasts = sent(config, T0, HOUR, {"q25": [norm.ppf(0.25, 5)], "q90": [norm.ppf(0.9, 5)]})
    standing = standing_forecast(config.site[0], forecasts, np.array([T0 + HOUR]))
    assert 10 * standing.quantiles[0] == pytest.approx(norm.ppf(LEVELS, 5))


def test_the_gradient_of_the_weights_matches_finite_differences():
    random = np.random.default_rng(0)
    trust = np.column_stack([np.ones(40), random.choice([0, 0.25, 1], (40, 2))])
    cases = Cases(np.sort(random.random((40, 3, 5))), trust, random.random(40), random.random(40))
    parameters, prior = random.normal(0, 0.3, 4), np.array([0.2, 0.3, 0.5])
    numerical = approx_fprime(parameters, lambda point: objective(point, cases, prior)[0])
    assert objective(parameters, cases, prior)[1] == pytest.approx(numerical, abs=1e-4)


@pytest.mark.slow
def test_after_a_week_a_poor_input_costs_almost_nothing():
    losses, last = simulated_trial({"good": 0.35, "also-good": 0.4, "poor": 3}, days=14)
    week = losses[7:].mean()
    assert week["combined"] <= 1.03 * min(week["good"], week["also-good"]) < week["poor"] / 2
    assert 0.7 < week["coverage"] < 0.92
    [poor] = [row for row in last.weights if (row.input, row.lead) == ("poor", "all")]
    assert poor.weight < 0.15
    assert abs(poor.loss_without) < 0.03


@pytest.mark.slow
def test_a_vendor_that_falls_silent_costs_almost_nothing():
    losses, last = simulated_trial({"stops": 0.3, "goes-on": 0.4}, days=14, silent_from=7)
    assert losses["combined"][7:].mean() <= 1.03 * losses["goes-on"][7:].mean()
    assert {row.weight for row in last.weights if row.input == "stops"} == {0}


@pytest.mark.slow
def test_frames_alone_make_a_backtest_of_a_vendor_without_weather():
    site = Site(**WIND)
    measured = pd.DataFrame(readings(site, T0 - 20 * DAY, T0 + 3 * DAY))
    valid = pd.to_datetime(measured["interval_end"])
    issue = (valid - pd.Timedelta("1h")).dt.floor("D")
    low = pd.DataFrame({"issue_time": issue, "valid_time": valid, "mean": 0.7 * measured["power"]})
    asked = {"readings": measured, "forecasts": low, "models": ["vendor", "combined"]}
    result = sunvane.backtest(site, iso(T0), iso(T0 + 2 * DAY), issue="24h", horizon="24h", **asked)
    mae = result.scores.query("lead_hours == 'all'").set_index("model")["mae"]
    assert mae["combined"] < 0.7 * mae["vendor"]  # it has learned the bias from the vendor's past


@pytest.mark.slow
def test_heftcom(data, tmp_path):
    issued, pooled, point = heftcom(data.parent / "market", tmp_path)
    assert (len(issued), round(point, 2)) == (4320, 30.62)
    assert pooled < 25.5  # the team's own quantiles had 25.16
