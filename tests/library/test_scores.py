import math

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn import metrics

from sunvane import scores

LEVELS = np.array([1, *range(5, 100, 5), 99]) / 100
SEEDS = st.integers(0, 2**32 - 1)


def sample(seed, rows=30):
    """Readings and quantiles with many ties at zero, as power has."""
    rng = np.random.default_rng(seed)
    quantiles = np.sort(np.maximum(rng.normal(1, 2, (rows, len(LEVELS))), 0))
    return np.maximum(rng.normal(1, 3, rows), 0), quantiles


@given(SEEDS)
def test_point_scores_match_scikit_learn(seed):
    y, q = sample(seed)
    pair = {"measured": y, "forecast": q[:, 10]}
    assert scores.mae(**pair) == pytest.approx(metrics.mean_absolute_error(y, q[:, 10]))
    assert scores.rmse(**pair) == pytest.approx(metrics.root_mean_squared_error(y, q[:, 10]))


@given(SEEDS)
def test_pinball_matches_scoringrules(seed):
    y, q = sample(seed)
    theirs = scoringrules.quantile_score(y[:, None], q, LEVELS).mean()
    assert scores.pinball(measured=y, quantiles=q, levels=LEVELS) == pytest.approx(theirs)


@given(SEEDS)
def test_crps_matches_scoringrules_on_the_distribution_through_the_quantiles(seed):
    y, q = sample(seed, rows=4)
    fine = (np.arange(4000) + 0.5) / 4000
    members = np.array([np.interp(fine, LEVELS, row) for row in q])
    theirs = scoringrules.crps_ensemble(y, members, estimator="qd").mean()
    assert scores.crps(measured=y, quantiles=q, levels=LEVELS) == pytest.approx(theirs, rel=1e-4)


def test_crps_of_99_normal_quantiles_is_the_normal_crps():
    levels, y = np.arange(1, 100) / 100, np.linspace(-2, 2, 9)
    ours = scores.crps(measured=y, quantiles=np.tile(norm.ppf(levels), (9, 1)), levels=levels)
    assert ours == pytest.approx(scoringrules.crps_normal(y, 0, 1).mean(), rel=1e-3)


@given(SEEDS)
def test_crps_of_a_point_forecast_is_its_mae(seed):
    y, q = sample(seed)
    ours = scores.crps(measured=y, quantiles=q[:, 10:11], levels=[0.5])
    assert ours == pytest.approx(scores.mae(measured=y, forecast=q[:, 10]))


def test_error_is_measured_minus_forecast():
    assert scores.bias(measured=[3, 5], forecast=[1, 1]) == 3
    assert scores.improvement(score=3, reference=4) == 0.25


def test_missing_readings_are_left_out_and_none_gives_no_score():
    assert scores.mae(measured=[0, np.nan, 2], forecast=[1, 1, 1]) == 1
    assert math.isnan(scores.mae(measured=[np.nan], forecast=[1]))


def test_wrong_shapes_and_crossed_quantiles_are_refused():
    with pytest.raises(ValueError, match="shape"):
        scores.mae(measured=[1, 2], forecast=[[1], [2]])
    with pytest.raises(ValueError, match="cross"):
        scores.crps(measured=[1], quantiles=[[2, 1]], levels=[0.1, 0.9])
    with pytest.raises(ValueError, match="between 0 and 1"):
        scores.pinball(measured=[1], quantiles=[[1, 2]], levels=[10, 90])
