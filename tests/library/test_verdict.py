"""What a report concludes from vendors' forecasts. All data is simulated."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from sunvane.core.times import DAY, HOUR
from sunvane.products.bids import Costs
from sunvane.verification.moments import Schedule, shared_points
from sunvane.verification.pairs import score_models
from sunvane.verification.report import ScoringOptions, SiteResults, build_report
from sunvane.verification.report.doubts import doubts, wrong_scales
from sunvane.verification.report.standings import Standings, site_standing
from sunvane.verification.report.verdict import verdict
from support.fleet import T0, WIND, make_config
from support.vendors import HILL, LEVELS, power_at, records, vendor

OPTIONS = ScoringOptions()


def at(site="hill", **models):
    return SiteResults(HILL.model_copy(update={"id": site}), models, records())


def standings(*sites):
    scored = [score_models(site, OPTIONS) for site in sites]
    return Standings(
        [
            site_standing(site, site.site.id == "all", models, OPTIONS, {}, set())
            for site, models in zip(sites, scored, strict=True)
        ]
    )


def said(*sites):
    return " ".join(verdict(standings(*sites)))


def doubted(forecasts):
    results = at(v=forecasts)
    return " ".join(doubts(results, "v", score_models(results, OPTIONS)["v"]))


issues = st.dictionaries(st.integers(0, 40), st.sets(st.integers(1, 12), min_size=1), min_size=1)


@given(st.lists(issues, min_size=1, max_size=3))
def test_each_side_gives_its_newest_forecast_as_of_the_moment_and_never_a_later_one(models):
    rows = [[(i, i + lead) for i, leads in model.items() for lead in leads] for model in models]
    schedules = [Schedule(*(T0 + HOUR * np.array(own).T)) for own in rows]
    shared = shared_points(schedules)
    for (issue, valid), picks in zip(schedules, shared.rows, strict=True):
        assert valid[picks].tolist() == shared.valid.tolist()
        for moment, end, row in zip(shared.moment, shared.valid, picks, strict=True):
            assert moment < end
            assert issue[row] == issue[(issue <= moment) & (valid >= end)].max()
    backwards = shared_points(schedules[::-1])
    assert (backwards.moment.tolist(), backwards.valid.tolist()) == (
        shared.moment.tolist(),
        shared.valid.tolist(),
    )
    twins = shared_points([schedules[0]] * 2)
    assert sorted(twins.rows[0]) == list(range(len(rows[0])))


@pytest.mark.parametrize("hour", [0.25, 1, 6, 9, 12, 23])
def test_no_issue_time_is_an_advantage_and_a_better_vendor_wins_at_any(hour):
    ours = vendor(0.5, growth=0.02, days=60)
    equal = standings(at(ours=ours, v=vendor(0.5, growth=0.02, hour=hour, seed=1, days=60)))
    assert equal.ranked[1]["best_is_lower_by"] < 0.05  # at a day's more age, CRPS is 48% higher
    text = said(at(ours=ours, v=vendor(0.35, growth=0.014, hour=hour, seed=1, days=60)))
    assert text.startswith("v is best")
    assert "newest forecast as of the same moments" in text


def test_the_verdict_names_who_is_better_as_of_its_own_issue_times():
    late = vendor(0.48, growth=0.02, hour=12, seed=1)
    text = said(at(ours=vendor(0.5, growth=0.02), late=late))
    assert re.search(r"(\w+) is best as of \1's issue times \(\d+\.\d% lower than", text)


def test_a_frequent_model_is_compared_at_a_rare_ones_issues():
    scored = score_models(at(daily=vendor(1), hourly=vendor(1, every=HOUR, days=30)), OPTIONS)
    assert [len(model.points) for model in scored.values()] == [30 * 48] * 2
    assert not any(model.points["age_hours"].any() for model in scored.values())
    assert "0.0 h for daily; 4.0 h for often" in said(
        at(daily=vendor(1, hour=10), often=vendor(1, every=6 * HOUR, seed=1))
    )


def test_a_missed_delivery_counts_with_the_one_before_but_the_end_of_a_file_does_not():
    whole = vendor(1)
    day = (whole.issue - T0) // DAY
    patchy = whole.take(np.flatnonzero((day != 5) & (day < 20)))
    points = score_models(at(whole=whole, patchy=patchy), OPTIONS)["patchy"].points
    assert points["age_hours"].value_counts().to_dict() == {0: 19 * 48, 24: 24}


def test_a_vendor_that_covers_one_site_of_two_and_wins_there_is_in_the_verdict():
    ours = {"qr": vendor(1), "peen": vendor(2, seed=1)}
    result = standings(at(**ours, v=vendor(0.68, seed=2)), at("dale", **ours))
    headline, about, _ = verdict(result)
    assert headline.startswith("qr is best of the 2 models that can be ranked")
    assert "v is not in the overall ranking, as it covers 1 of 2 sites (hill)" in about
    assert "It beats qr on the 1,440 points that they share (31 days at hill)" in about
    assert float(re.search(r"CRPS is ([\d.]+)% lower, which is sig", about)[1]) == pytest.approx(
        32, abs=3
    )
    [row] = result.tables()["head-to-head"].to_dict("records")
    assert row["ncrps"] / row["rival_ncrps"] == pytest.approx(0.68, abs=0.03)


def test_the_winner_of_one_site_a_portfolio_or_a_forecast_day_is_named():
    text = said(
        at(a=vendor(0.3), b=vendor(1, seed=1)),
        at("dale", a=vendor(1), b=vendor(0.8, seed=1)),
        at("all", a=vendor(1), c=vendor(0.5, seed=2)),
    )
    assert text.startswith("a is best")
    assert re.search(r"b is best at dale \([\d.]+% lower than a\)", text)
    assert "covers 1 of 3 sites (all). It beats a" in text
    text = said(at(flat=vendor(1), fading=vendor(0.1, growth=0.05, seed=1)))
    assert "fading is best on forecast day 1" in text


def test_sites_with_no_model_in_common_name_their_winners():
    text = said(at(a=vendor(1), b=vendor(2)), at("dale", c=vendor(1), d=vendor(2)))
    assert text.startswith("No model is ranked at every site")
    assert all(words in text for words in ("It beats b", "It beats d", "It loses to c"))


def test_a_short_trial_does_not_narrow_the_others_and_is_compared_on_its_own_days():
    models = {"trial": vendor(0.5, days=3, seed=2), "a": vendor(1), "b": vendor(2, seed=1)}
    elsewhen = replace(models["a"], valid=models["a"].valid - 99 * DAY)
    text = said(at(**models, void=replace(elsewhen, issue=elsewhen.issue - 99 * DAY)))
    assert "rests on the 1,440 points" in text
    assert "trial is not ranked: it shares too few points" in text
    assert "It beats a on the 144 points that they share (4 days at hill)" in text
    assert "void is not ranked: none of its steps has a reading" in text


def test_calibration_is_not_claimed_from_an_average_or_a_few_days():
    assert "It is calibrated" in said(at(v=vendor(1)), at("dale", v=vendor(1, seed=1)))
    text = said(at(v=vendor(1, spread=4)), at("dale", v=vendor(1, spread=0.65)))
    assert re.search(r"is uneven: .* in all, but (5|6)\d.\d% at dale and 100.0% at hill", text)
    even = vendor(1)
    spread = np.where(even.valid - even.issue > DAY, 0.65, 4)[:, None] * ndtri(LEVELS)
    text = said(at(v=replace(even, quantiles=even.mean[:, None] + spread)))
    assert re.search("is uneven: .* on forecast day 2 and 100.0% on forecast day 1", text)
    assert "too short to judge its calibration" in said(at(v=vendor(1, days=5)))


def test_a_point_forecast_with_the_better_mae_and_rmse_loses_with_a_caveat():
    text = said(at(ours=vendor(1), point=vendor(0.85, spread=None, seed=1)))
    assert text.startswith("ours is best")
    assert re.search(r"point beats ours by MAE \(1\d.\d% lower\) and RMSE \(1\d.\d% lower\)", text)
    assert "gives no quantiles, which CRPS counts against it" in text
    coarse = vendor(0.95, seed=1)
    coarse = replace(coarse, levels=LEVELS[8:11], quantiles=coarse.quantiles[:, 8:11])
    assert "It gives only 3 quantiles" in said(at(ours=vendor(1), coarse=coarse))
    assert "beats" not in said(at(ours=vendor(1), point=vendor(2, spread=None)))


def test_equal_forecasts_tie():
    assert said(at(a=vendor(1), b=vendor(1))).startswith("a ties with b")


@pytest.mark.parametrize(
    ("factor", "unit"), [(1000, "kW"), (1e6, "W"), (10, "percent"), (0.1, "shares"), (1e-3, "GW")]
)
def test_a_file_in_another_unit_is_recognised(factor, unit):
    right = vendor(1)
    wrong = replace(right, mean=factor * right.mean)
    [(name, reason)] = wrong_scales(at(right=right, wrong=wrong, poor=vendor(4))).items()
    assert name == "wrong"
    assert f"may be in {unit}" in reason


def test_hindsight_is_told_from_honest_repeats():
    honest = vendor(1, every=12 * HOUR)
    assert not doubted(honest)
    noise = np.random.default_rng(0).normal(0, 1, 2000)
    copied = replace(honest, mean=power_at(honest.valid) + noise[(honest.valid - T0) // HOUR])
    assert "long leads repeat" in doubted(copied)
    # A run that starts late leaves its first hours to the run before, which then says the same again.
    first = (lead := honest.valid - honest.issue) <= 12 * HOUR
    filled = replace(honest, mean=np.where(first | (lead > DAY), copied.mean, honest.mean))
    assert "repeat" in doubted(filled)
    assert "repeat" not in doubted(replace(filled, fallback=first))
    assert "matches the readings" in doubted(vendor(0.005))
    # The last day's readings as a profile, from a meter that is read every other day.
    read = honest.issue // (2 * DAY) * 2 * DAY
    assert "repeat" not in doubted(replace(honest, mean=power_at(read - -honest.valid % DAY)))
    daily_run = noise[(honest.valid - T0) // HOUR + 7 * ((honest.issue - T0) // DAY)]
    assert not doubted(replace(honest, mean=power_at(honest.valid) + daily_run))


def test_times_that_are_an_hour_out_get_a_hint():
    right = vendor(0.2)
    assert "fits the readings 1h later" in doubted(replace(right, valid=right.valid - HOUR))


def test_a_doubted_winner_is_flagged_in_the_headline():
    report = build_report(make_config(), [at(v=vendor(0.005, days=3))], OPTIONS, {})
    assert report.findings[0].endswith("in doubt: see the warnings.")
    assert report.tables["warnings"][["site", "model"]].to_numpy().tolist() == [["hill", "v"]]


def test_a_warning_that_many_sites_share_does_not_hide_another():
    late = vendor(1, days=1)
    late = replace(late, fallback=~late.fallback)
    sites = [at("a", v=late), at("b", v=late), at("c", v=replace(late, mean=1000 * late.mean))]
    warnings = build_report(make_config(), sites, OPTIONS, {}).warnings
    assert [text[:6] for text in warnings] == ["v at a", "v at c", "v at b"]


@pytest.mark.parametrize(("steps", "level"), [(1, 1), (2, 0), (30, 0)])
def test_a_short_or_calm_period_prints_no_nan(tmp_path, steps, level):
    models = {"peen": vendor(1), "persistence": vendor(0, spread=None), "v": vendor(0, seed=1)}
    models = {name: model.take(np.arange(steps)) for name, model in models.items()}
    if not level:
        models["v"] = replace(models["v"], mean=np.zeros(steps), quantiles=np.zeros((steps, 19)))
    results = SiteResults(HILL, models, records(level))
    costs = {"hill": Costs.constant(10, 30)}
    build_report(make_config(WIND), [results], OPTIONS, costs).write(tmp_path, "")
    page = (tmp_path / "report.html").read_text()
    shown = page[page.index("<body") : page.index("<script")] + page[page.index("const sites") :]
    assert not re.findall(r".{20}\b(?:nan|inf)\b.{9}", shown)
