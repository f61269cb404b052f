"""A backtest against the live path, and both against the future."""

import pandas as pd
import pytest

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.messages.tables import forecast_table
from support.commands import sunvane
from support.fleet import SITES, SOLAR, T0, WIND, readings, run, run_rows, runs, write_project

MONDAY = parse_time("2025-04-28T00:00Z")
END = MONDAY + 9 * DAY
FLEET = [{**WIND, "neighbours": ["dale"]}, {**WIND, "id": "dale", "models": ["peen"]}, SOLAR]
TABLES = {"forecast": {"every": "24h"}, "model.blend": {"effort": 0.2}, "nwp.gfs": {"delay": "4h"}}
KEY = ["site", "model", "issue_time", "valid_time"]


def backtest(config, *options, start=MONDAY, end=END):
    out = config.parent / "out"
    sunvane("backtest", config, "--from", iso(start), "--to", iso(end), "--out", out, *options)
    return pd.read_parquet(out / "forecasts.parquet").sort_values(KEY, ignore_index=True)


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    config = write_project(tmp_path_factory.mktemp("all"), FLEET, MONDAY - 30 * DAY, END, **TABLES)
    return backtest(config, "--refit", "weekly")


def test_a_backtest_equals_the_live_path(replayed, start, tmp_path):
    config = load_config(write_project(tmp_path / "p", FLEET, MONDAY - 30 * DAY, MONDAY, **TABLES))
    system = start(config).load()
    for day in range(MONDAY, END, DAY):
        for stream, rows in [
            ("readings", [r for s in config.site for r in readings(s, day, day + 4 * HOUR)]),
            ("nwp", [run(site, day) for site in config.site]),
            ("readings", [r for s in config.site for r in readings(s, day + 4 * HOUR, day + DAY)]),
        ]:
            system.http.post(f"/api/v1/{stream}", json=rows)
    live = forecast_table(system.settle().forecasts()).to_pandas()
    assert live.groupby(["site", "model"])["model_version"].nunique().min() == 2
    pd.testing.assert_frame_equal(
        live.sort_values(KEY, ignore_index=True), replayed, check_exact=True
    )


def test_changing_the_future_changes_no_earlier_forecast(replayed, tmp_path):
    config = write_project(tmp_path, FLEET, MONDAY - 30 * DAY, END, **TABLES)
    cut = MONDAY + 7 * DAY + 4 * HOUR
    power, weather = (pd.read_csv(tmp_path / name) for name in ("readings.csv", "nwp.csv"))
    power.loc[power["interval_end"] > iso(cut), "power"] *= 1.4
    weather.loc[weather["issue_time"] > iso(cut), ["u_100m", "ghi"]] *= 0.5
    power.to_csv(tmp_path / "readings.csv", index=False)
    weather.to_csv(tmp_path / "nwp.csv", index=False)
    changed, before = backtest(config, "--refit", "weekly"), replayed["issue_time"] <= iso(cut)
    pd.testing.assert_frame_equal(changed[before], replayed[before], check_exact=True)
    assert not changed[~before].equals(replayed[~before])


@pytest.mark.slow
def test_a_run_is_used_only_once_it_has_arrived(tmp_path):
    hill, found = SITES["wind"], []
    config = write_project(tmp_path, [WIND], T0 - 20 * DAY, T0 + DAY, **TABLES)
    for values in (run(hill, T0 + 6 * HOUR), run(hill, T0 - 9 * DAY)):
        six = run(hill, T0 + 6 * HOUR, variables=values["variables"])
        run_rows([*runs(hill, T0 - 20 * DAY, T0 + 1), six]).to_csv(
            tmp_path / "nwp.csv", index=False
        )
        options = ("--models", "qr", "--issue", "1h")
        table = backtest(config, *options, start=T0 + 8 * HOUR, end=T0 + 11 * HOUR)
        found.append({time.hour: rows for time, rows in table.groupby("issue_time")})
    assert [found[0][hour]["weather_run"].iloc[0].hour for hour in (8, 9, 10)] == [0, 0, 6]
    assert found[0][8].equals(found[1][8])
    assert not found[0][10].equals(found[1][10])
