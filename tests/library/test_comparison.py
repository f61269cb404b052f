"""The one score aggregation, the comparison of two models, and a report without files."""

from dataclasses import replace

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from sunvane import scores
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR
from sunvane.models.history import ReadingBatch, SiteData
from sunvane.verification.aggregation import MeanLosses, point_losses, sum_losses
from sunvane.verification.comparison import compare_models
from sunvane.verification.report import Forecasts, ScoringOptions, SiteResults, build_report
from support.fleet import SITES, T0, hours, make_config

HILL, DAYS, LEVELS = SITES["wind"], 60, np.array([0.1, 0.5, 0.9])
VALID = hours(T0, T0 + DAYS * DAY)
POWER = np.random.default_rng(0).uniform(2, 8, len(VALID))
RECORDS = SiteData(ReadingBatch(VALID, POWER, 0 * VALID, 0 * VALID, VALID), [])


def noisy(deviation, seed):
    mean = POWER + np.random.default_rng(seed).normal(0, deviation, len(VALID))
    issue, no_quantiles = (VALID - HOUR) // DAY * DAY, np.empty((len(VALID), 0))
    return Forecasts(issue, VALID, mean, np.empty(0), no_quantiles, np.zeros(len(VALID), bool))


def results(**models):
    return [SiteResults(HILL, models, RECORDS)]


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_sums_of_any_groups_add_up_to_an_independent_librarys_scores(seed, groups):
    rng = np.random.default_rng(seed)
    measured, mean, quantiles = rng.random(40), rng.random(40), np.sort(rng.random((40, 3)))
    losses = point_losses(measured, mean, quantiles, LEVELS)
    means = MeanLosses.of(sum_losses(losses, rng.integers(0, groups, 40), groups).sum(axis=0))
    expected = {
        "n": 40,
        "mean_power": measured.mean(),
        "bias": (measured - mean).mean(),
        "mae": metrics.mean_absolute_error(measured, quantiles[:, 1]),
        "mse": metrics.mean_squared_error(measured, mean),
        "crps": scores.crps(measured=measured, quantiles=quantiles, levels=LEVELS),
        "pinball": scoringrules.quantile_score(measured[:, None], quantiles, LEVELS).mean(),
        "coverage": ((quantiles[:, 0] < measured) & (measured < quantiles[:, 2])).mean(),
    }
    assert means._asdict() == pytest.approx(expected)


def test_two_models_are_compared_as_the_report_ranks_them():
    given = results(good=noisy(1, 1), poor=noisy(1.1, 2))
    comparison = compare_models(given, "good", "poor", ScoringOptions())
    good, poor = build_report(make_config(), given, ScoringOptions(), {}).tables["ranking"].iloc
    assert (comparison.first.crps, comparison.second.crps) == (good["ncrps"], poor["ncrps"])
    assert comparison.difference == good["ncrps"] - poor["ncrps"] < 0
    assert comparison.p_value == poor["p_value"] < 0.05
    assert (comparison.days, comparison.first.n) == (DAYS, len(VALID))


def test_a_young_model_is_compared_on_its_own_few_days_and_a_stranger_is_refused():
    old, young = noisy(1, 1), noisy(0.5, 2).take(np.arange(5 * 24))
    comparison = compare_models(results(old=old, young=young), "old", "young", ScoringOptions())
    mae = np.abs(POWER - old.mean)[: 5 * 24].mean() / HILL.capacity
    assert (comparison.days, comparison.first.crps) == (5, pytest.approx(mae))
    assert np.isnan(comparison.p_value)
    for others in ({}, {"new": old.take(np.arange(24, 48))}):
        with pytest.raises(InputError, match="old and new share no forecast step"):
            compare_models(
                results(old=old.take(np.arange(24)), **others), "old", "new", ScoringOptions()
            )


def test_points_without_quantiles_do_not_count_as_perfect_in_the_ranking():
    model = noisy(1, 1)
    quantiles = model.mean[:, None] + [-1.28, 0, 1.28]
    quantiles[: len(VALID) // 2, 0] = np.nan  # the archive of a system whose levels were changed
    given = results(model=replace(model, levels=LEVELS, quantiles=quantiles))
    report = build_report(make_config(), given, ScoringOptions(), {})
    crps = scores.crps(measured=POWER, quantiles=quantiles, levels=LEVELS) / HILL.capacity
    assert report.tables["ranking"]["ncrps"][0] == pytest.approx(crps)
    assert report.tables["scores"]["ncrps"][0] == pytest.approx(crps)


def test_a_report_is_written_only_when_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = build_report(make_config(), results(model=noisy(1, 1)), ScoringOptions(), {})
    assert not list(tmp_path.iterdir())
    report.write(tmp_path / "out", "A caption")
    assert report.verdict in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/scores.csv").exists()
    with pytest.raises(InputError, match="no forecasts"):
        build_report(make_config(), results(), ScoringOptions(), {})
