"""The protocol's scores, each against an independent library or a worked example."""

import numpy as np
import pytest
import scoringrules
from dieboldmariano import dm_test
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.signal import lfilter
from scipy.stats import norm, wasserstein_distance
from sklearn.metrics import r2_score
from statsmodels.tsa.stattools import acf

from sunvane import scores

SEEDS, LEVELS = st.integers(0, 2**32 - 1), np.arange(1, 20) / 20
PAIR = {"measured": [3, 0, np.nan, 10, 5], "forecast": [1, 1, 1, 10.4, 4.3]}


def test_worked_examples_of_madsens_scores():
    assert scores.sde(**PAIR) == approx(np.std([2, -1, -0.4, 0.7], ddof=1))
    assert scores.surplus(**PAIR) == approx(2.7)
    assert scores.normalised(score=scores.mae(**PAIR), by=10) == approx(0.1025)
    assert scores.share_within(**PAIR, limit=0.75) == 0.5
    assert scores.cumulated_squared_error(**PAIR) == approx([4, 5, 5, 5.16, 5.65])
    centres, shares = scores.error_histogram(**PAIR, capacity=10)
    assert centres[shares == 0.25] == approx([-0.1, -0.05, 0.05, 0.2])


def test_worked_examples_of_perezs_scores():
    assert scores.mbe(measured=[1, 1], forecast=[2, 4]) == 2
    assert (
        scores.mse_skill(measured=[0, 0, 0], forecast=[1, 1, 9], reference=[2, 2, np.nan]) == 0.75
    )
    assert scores.composite(scores=[[10, 30], [20, 60], [12, np.nan]]) == approx([20, 40, 24])


@given(SEEDS)
def test_r2_ksi_and_autocorrelation_match_other_libraries(seed):
    y, f = np.random.default_rng(seed).gamma(2, size=(2, 60))
    assert scores.r2(measured=y, forecast=f) == approx(r2_score(y, f))
    assert scores.ksi(measured=y, forecast=f) == approx(wasserstein_distance(y, f) / max(*y, *f))
    assert scores.error_autocorrelation(measured=y, forecast=f, lags=9) == approx(
        acf(y - f, nlags=9)
    )


@given(SEEDS, st.integers(1, 7))
def test_diebold_mariano_matches_the_package(seed, overlap):
    y, a, b = np.random.default_rng(seed).normal(size=(3, 80))
    ours = scores.diebold_mariano(losses=(y - a) ** 2, other=(y - b) ** 2, overlap=overlap)
    assert ours == approx(dm_test(y, a, b, h=overlap, variance_estimator="bartlett"))


def test_allowing_for_overlap_keeps_false_findings_rare_and_intervals_honest():
    series = lfilter(np.ones(3), 1, np.random.default_rng(0).normal(size=(1000, 200)))

    def findings(overlap):
        return np.mean(
            [
                scores.diebold_mariano(losses=s, other=0 * s, overlap=overlap).p_value < 0.05
                for s in series
            ]
        )

    assert findings(7) < 0.1 < 0.2 < findings(1)
    low, high = scores.block_bootstrap(values=series.T, block=14, draws=200)
    assert 0.82 < np.mean((low < 0) & (high > 0)) < 0.95


@given(SEEDS)
def test_the_brier_score_matches_scoringrules_and_murphys_parts(seed):
    rng = np.random.default_rng(seed)
    p = rng.integers(0, 11, 200) / 10
    o = rng.random(200) < p**2
    found = scores.brier(happened=o, probability=p)
    assert found.score == approx(scoringrules.brier_score(o * 1.0, p).mean())
    frequency = np.array([o[p == value].mean() for value in p])
    assert found[1:] == approx([np.mean((p - frequency) ** 2), frequency.var(), o.var()])
    assert scores.sharpness(probability=p) == approx([np.mean(p == k / 10) for k in range(11)])


def test_a_tie_at_zero_is_shared_out():
    given = {"measured": [0], "quantiles": [[0, 0, 5]], "levels": [0.25, 0.5, 0.75]}
    assert scores.rank_histogram(**given) == approx([1 / 3, 1 / 3, 1 / 3, 0])
    assert scores.coverage(**given, interval=0.5) == approx(2 / 3)
    assert np.isnan(scores.coverage(**given, interval=0.8))
    assert (
        scores.interval_width(quantiles=given["quantiles"], levels=given["levels"], interval=0.5)
        == 5
    )


def test_a_sound_forecast_looks_sound_and_a_narrow_one_narrow():
    rng = np.random.default_rng(0)
    centre, spread = rng.uniform(-1, 5, 40_000), rng.uniform(0.5, 2, 40_000)
    y = np.maximum(rng.normal(centre, spread), 0)

    def forecast(width, levels=LEVELS):
        return {
            "measured": y,
            "quantiles": np.maximum(norm.ppf(levels, centre[:, None], width * spread[:, None]), 0),
            "levels": levels,
        }

    low, high = scores.consistency_bars(levels=LEVELS, count=len(y))
    shares = scores.rank_histogram(**forecast(1))
    assert np.mean((low <= shares) & (shares <= high)) >= 0.75
    assert scores.reliability(**forecast(1)) == approx(LEVELS, abs=0.01)
    assert (scores.coverage(**forecast(1)), scores.missing_rate_error(**forecast(1))) == approx(
        (0.8, 0), abs=0.01
    )
    assert scores.missing_rate_error(**forecast(0.5)) > 0.2
    spreads, errors = scores.spread_skill(**forecast(1, np.arange(1, 100) / 100))
    assert spreads[1:] == approx(errors[1:], rel=0.08)


@pytest.mark.parametrize(("threshold", "chance"), [(-1, 1), (0, 0.5), (2, 0.3), (4, 0)])
def test_exceedance_follows_the_distribution_through_the_quantiles(threshold, chance):
    found = scores.exceedance(quantiles=[[0, 0, 4]], levels=[0.1, 0.5, 0.9], threshold=threshold)
    assert found == approx([chance])
