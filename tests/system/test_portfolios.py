import numpy as np
import pandas as pd
import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from support.commands import sunvane
from support.fleet import SOLAR, T0, WIND, make_config, reading, readings, run, write_project

FLEET = [WIND, {**WIND, "id": "dale"}]
ALL = [{"id": "all", "sites": ["hill", "dale"]}]


def test_a_portfolio_is_published_and_scored_like_a_site(start):
    config = make_config(*FLEET, portfolio=ALL)
    system = start(config)
    for hour in range(4):
        rows = [reading(T0 + hour * HOUR, 2 + hour), reading(T0 + hour * HOUR, 1, "dale")]
        system.post("readings", rows)
    total = system.official(site="all")
    assert [(own.issue_time, own.mean[0]) for own in total] == [
        (T0 + h * HOUR, 3 + h) for h in range(3)
    ]
    assert not any(total[-1].fallback)
    assert not system.rejected()
    score = system.score("official", "all")
    assert (score.n, score.mae) == (6, pytest.approx(10 / 6))
    assert any('site="all"' in line for line in system.metrics() if line.startswith("sunvane_nmae"))


def test_a_late_member_gets_a_deadline_a_flag_and_an_alert(start):
    system = start(make_config(*FLEET, portfolio=ALL))
    system.post("readings", [reading(T0, 2), reading(T0, 1, "dale")]).raise_for_status()
    system.tell_time(T0 + MINUTE)
    system.post("readings", [reading(T0 + HOUR, 3), reading(T0 + 2 * HOUR, 4)])
    late = system.official(site="all")[-1]
    assert (late.issue_time, late.mean[0]) == (T0 + HOUR + 5 * MINUTE, 4)
    assert set(late.fallback) == {"late-member"}
    assert [part.site for part in late.members if part.late] == ["dale"]
    system = start(system.config).tell_time(T0 + 3 * HOUR + 10 * MINUTE)
    assert [alert.state for alert in system.alerts(name="late-member")] == ["raised", "cleared"]
    assert "late-member" not in system.official(site="all")[-1].fallback


def test_a_backtest_of_a_portfolio_equals_the_live_path(start, tmp_path):
    tables = {
        "portfolio": [{"id": "all", "sites": ["hill", "field"]}],
        "forecast": {"models": ["peen"], "every": "24h"},
        "training": {"refit": "never"},
        "nwp.gfs": {"delay": "4h"},
    }
    whole, early = (
        write_project(tmp_path / str(end), [WIND, SOLAR], T0 - 30 * DAY, end, **tables)
        for end in (T0 + 4 * DAY, T0)
    )
    period = ("--from", iso(T0), "--to", iso(T0 + 4 * DAY), "--refit", "never", "--costs", "1,3")
    sunvane("backtest", whole, *period, "--out", tmp_path)
    replayed = pd.read_parquet(tmp_path / "forecasts.parquet").query("site == 'all'")
    assert "all" in set(pd.read_csv(tmp_path / "scores.csv")["site"])

    system = start(config := load_config(early)).load()
    for day in range(T0, T0 + 4 * DAY, DAY):
        system.post("readings", [r for s in config.site for r in readings(s, day, day + 4 * HOUR)])
        system.post("nwp", [run(site, day) for site in config.site])
        system.post(
            "readings", [r for s in config.site for r in readings(s, day + 4 * HOUR, day + DAY)]
        )
    live = system.forecasts(site="all")
    assert np.concatenate([own.mean for own in live]).tolist() == replayed["mean"].tolist()
    assert (
        np.concatenate([own.quantiles["q90"] for own in live]).tolist() == replayed["q90"].tolist()
    )
