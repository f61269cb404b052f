"""Follows docs/getting-started.md, with its own commands and configuration."""

import re
import shlex
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, iso
from sunvane_services.cli import app
from support.commands import answer, eventually, serving, sunvane
from support.fleet import T0, WIND, write_project
from support.grib import message

PAGE = (Path(__file__).resolve().parents[2] / "docs/getting-started.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


def wind(times):
    return 8 + 3 * np.sin(times / 31_000) + 2 * np.sin(times / 77_000)


def export(path, start, end):
    starts = np.arange(start, end, 600)
    local = (
        pd.to_datetime(starts, unit="s", utc=True)
        .tz_convert("Europe/Berlin")
        .strftime("%d.%m.%Y %H:%M")
    )
    rows = [
        f"{name};{stamp};{2100 / (1 + np.exp(8 - speed)):.1f};{speed:.1f}".replace(
            ".", ","
        ).replace(stamp.replace(".", ","), stamp)
        for stamp, speed in zip(local, wind(starts + 300), strict=True)
        for name in ("T1", "T2")
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([blocks("csv")[0].split("\n")[0], *rows, ""]))


def grib(path, issue):
    path.parent.mkdir(parents=True, exist_ok=True)
    parts = (
        message(name, share * wind(issue + step * HOUR), step, issue, (51, 10, 50, 11))
        for step in range(0, 121, 3)
        for name, share in (("100u", 0.6), ("100v", 0.8))
    )
    path.write_bytes(b"".join(parts))


@pytest.mark.slow
def test_from_an_export_and_grib_files_to_a_live_forecast(tmp_path):
    today = (int(time.time()) - 7 * HOUR) // DAY * DAY
    export(tmp_path / "readings/export.csv", today - 14 * DAY, today)
    export(tmp_path / "older/earlier.csv", today - 16 * DAY, today - 14 * DAY)
    for day in range(14):
        grib(tmp_path / f"weather/{day or 'first'}.grib2", today + (day - 14) * DAY)
    (tmp_path / "sunvane.toml").write_text(blocks("toml")[0])
    power, weather, check, run, ingest = (
        shlex.split(line)[1:] for block in blocks("sh") for line in block.splitlines()
    )
    assert "added up 2 series" in sunvane(*power, cwd=tmp_path).stderr
    assert "u_100m" in sunvane(*weather, cwd=tmp_path).stdout
    assert "Nothing needs a look" in sunvane(*check, cwd=tmp_path).stdout
    with serving(*run, cwd=tmp_path) as http:
        eventually(lambda: (answer(http, "sites/hill/forecast") or {}).get("model_version"), 240)
        grib(tmp_path / "incoming/weather/new.grib2", today)
        export(tmp_path / "incoming/readings/new.csv", today, today + 6 * HOUR)
        eventually(lambda: answer(http, "sites/hill/forecast")["weather_run"] == iso(today))
        forecast = answer(http, "sites/hill/forecast")
        middles = np.array([pd.Timestamp(t).timestamp() - 1800 for t in forecast["valid_time"]])
        assert np.abs(forecast["mean"] - 4.2 / (1 + np.exp(8 - wind(middles)))).mean() < 0.3

        def readings():
            return len(
                answer(http, "sites/hill/readings", **{"from": iso(today - 35 * DAY)})["items"]
            )

        eventually(lambda: readings() == 14 * 24 + 6)
        sunvane(*ingest, cwd=tmp_path)
        eventually(lambda: readings() == 16 * 24 + 6)


@pytest.mark.parametrize("kind", ["wind", "solar"])
def test_init_writes_a_valid_configuration_and_overwrites_none(tmp_path, kind):
    command = ["init", str(tmp_path), "--kind", kind, "--id", 'a "b"']
    assert CliRunner().invoke(app, command).exit_code == 0
    assert load_config(tmp_path / "sunvane.toml").sites['a "b"'].kind == kind
    assert "exists" in str(CliRunner().invoke(app, command).exception)


def test_check_finds_gaps_flags_and_a_clock_that_is_off(tmp_path):
    config = write_project(tmp_path, [WIND], T0 - 40 * DAY, T0)
    rows = pd.read_csv(tmp_path / "readings.csv")
    rows["power"] = rows["power"].shift(3)
    rows.loc[100:110, "power"] = 4.4
    rows.drop(range(300, 324)).to_csv(tmp_path / "readings.csv", index=False)
    said = CliRunner().invoke(app, ["check", str(config)]).stdout
    assert "gaps: 24 steps" in said
    assert "stuck: 11 flagged" in said
    assert re.search(r"! clocks: power matches gfs best (1[5-9]|20)\d min later", said)
