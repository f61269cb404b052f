import random

import numpy as np
import pandas as pd
import pytest
import scoringrules

from sunvane import scores
from sunvane.core import sun
from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.messages.tables import forecast_table, seconds
from support.fleet import SITES, SOLAR, T0, WIND, make_config, reading, readings, runs

HILL = SITES["wind"]


def one_forecast(start, level):
    """A system in which persistence has forecast `level` once, at T0."""
    system = start()
    system.post("readings", reading(T0, level))
    system.post("nwp", runs(HILL, T0, T0 + 1))
    return system


def counted(system):
    row = system.score("persistence")
    return row and (row.mae, row.n)


def test_a_reading_sent_twice_is_scored_once(start):
    system = one_forecast(start, 10)
    for _ in range(2):
        system.post("readings", reading(T0 + HOUR, 8))
    assert counted(system) == (2, 1)


def test_the_highest_revision_counts_whatever_the_order(start):
    system = one_forecast(start, 10)
    for revision, power in [(1, 8), (2, 11), (1, 8)]:
        system.post("readings", reading(T0 + HOUR, power, revision=revision))
    assert counted(system) == (1, 1)


def test_missing_readings_are_not_scored_and_a_withdrawn_one_stops_counting(start):
    system = one_forecast(start, 1)
    system.post("readings", reading(T0 + 2 * HOUR, None))
    assert counted(system) is None
    system.post("readings", [reading(T0 + HOUR, 0), reading(T0 + 3 * HOUR, 2)])
    assert counted(system) == (1, 2)
    system.post("readings", [reading(T0 + h * HOUR, None, revision=1) for h in (1, 3)])
    assert counted(system) is None


def play(system, site, days):
    rows = readings(site, T0, T0 + days * DAY)
    for day, run in enumerate(runs(site, T0, T0 + days * DAY)):
        system.http.post("/api/v1/nwp", json=run)
        system.http.post("/api/v1/readings", json=rows[24 * day : 24 * day + 24])
    system.tell_time(T0 + days * DAY)
    return pd.Series({parse_time(row["interval_end"]): row["power"] for row in rows})


@pytest.mark.parametrize("site", [WIND, SOLAR], ids=["wind", "solar"])
def test_online_scores_equal_batch_scores_and_an_independent_librarys(start, site):
    config = make_config(
        site,
        models=("persistence", "peen"),
        forecast={"every": "24h"},
        training={"refit": "never"},
    )
    system, site, now = start(config), config.site[0], T0 + 40 * DAY
    power = play(system, site, 40)
    table = forecast_table(system.forecasts(model="peen"))
    valid, frame = seconds(table, "valid_time"), table.to_pandas()
    lead, y = (valid - seconds(table, "issue_time")) / HOUR, power.reindex(valid).to_numpy()
    counts, levels = np.isfinite(y) & sun.scored_hours(site, valid), config.forecast.quantiles
    q, tau = frame[[f"q{level:02d}" for level in levels]].to_numpy(), np.array(levels) / 100
    error = y - frame["mean"].to_numpy()
    for window, days in {"24h": 1, "7d": 7, "30d": 30}.items():
        for band, (low, high) in {"all": (0, 72), "12-24h": (12, 24), "48-72h": (48, 72)}.items():
            keep = counts & (valid > now - days * DAY) & (lead > low) & (lead <= high)
            online = system.score("peen", site.id, window, band)
            pinball = scoringrules.quantile_score(y[keep, None], q[keep], tau).mean()
            batch = {
                "n": keep.sum(),
                "bias": error[keep].mean(),
                "rmse": scores.rmse(measured=y[keep], forecast=frame["mean"][keep]),
                "mae": scores.mae(measured=y[keep], forecast=frame["q50"][keep]),
                "crps": scores.crps(measured=y[keep], quantiles=q[keep], levels=tau),
                "pinball": pinball,
            }
            assert online.model_dump(include=set(batch)) == pytest.approx(batch, abs=1e-5)
    ours, reference = (system.score(model, site.id) for model in ("peen", "persistence"))
    gain = ours.improvement["persistence"]["mae"]
    assert gain == pytest.approx(1 - ours.mae / reference.mae, abs=1e-4)

    # The sums reach back beyond the 35 days for which pairs are kept.
    cumulated, squared = system.scores(site.id).cumulated["peen"], (error / site.capacity) ** 2
    assert cumulated.by_lead["all"] == pytest.approx(squared[counts].sum(), rel=1e-5)
    six = squared[counts & (lead == 6)].sum()
    assert cumulated.six_hour[iso(now)] == pytest.approx(six, rel=1e-5)
    labels = f'{{lead="all",model="peen",site="{site.id}",window="30d"}}'
    [line] = [line for line in system.metrics() if line.startswith(f"sunvane_nmae{labels}")]
    assert float(line.split()[-1]) == pytest.approx(ours.mae / site.capacity)


def test_late_repeated_and_corrected_readings_give_the_scores_of_a_clean_run(start, undisturbed):
    config = make_config(models=("climatology",), training={"refit": "never"})
    clean, messy, rng = undisturbed(config), start(config), random.Random(0)
    rows = readings(HILL, T0, T0 + 3 * DAY)
    for system in (clean, messy):  # all forecasts come first, so both systems score the same ones
        system.post("nwp", runs(HILL, T0, T0 + 3 * DAY))
        system.tell_time(T0 + 3 * DAY)
    clean.post("readings", rows)
    wrong = [{**row, "power": 9.5} for row in rng.sample(rows, 30)]
    sent = wrong + [{**row, "revision": 1} for row in rows * 2]
    rng.shuffle(sent)
    for first in range(0, len(sent), 20):
        messy.post("readings", sent[first : first + 20])
    assert clean.score("climatology").n > 100
    assert messy.scores() == clean.scores()
