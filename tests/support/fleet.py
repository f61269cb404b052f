"""Simulated sites and their data, as objects, rows and files."""

import json

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sunvane.config import Config
from sunvane.core.arrays import floats, ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, forecast_steps, iso, parse_time
from sunvane.messages import Forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from sunvane_services.demo.simulation import SOLAR_PLACE, WIND_PLACE, Plant

T0 = parse_time("2025-05-01T00:00:00Z")
WIND = {"id": "hill", "kind": "wind", "capacity": 10, **WIND_PLACE}
SOLAR = {"id": "field", "kind": "solar", "capacity": 10, "tilt": 30, "azimuth": 180, **SOLAR_PLACE}
SITES = {"wind": Site(**WIND), "solar": Site(**SOLAR)}


def make_config(*sites, models=("persistence",), **tables):
    forecast = {"models": models, **tables.pop("forecast", {})}
    return Config.model_validate(
        {"site": sites or [WIND], "nwp": {"gfs": {}}, "forecast": forecast, **tables}
    )


def hours(after, until):
    return np.arange(after + HOUR, until + 1, HOUR)


def reading(end, power, site="hill", **more):
    return {"site": site, "interval_end": iso(end), "power": power, **more}


def readings(site, after, until):
    ends = hours(after, until)
    powers = Plant(site).power(ends).tolist()
    return [reading(e, p, site.id) for e, p in zip(ends.tolist(), powers, strict=True)]


def run(site, issue, **more):
    made = Plant(site).run("gfs", issue, issue)
    return {**json.loads(made.encode()), "available_at": None, **more}


def runs(site, start, end, every=DAY):
    return [run(site, issue) for issue in range(start, end, every)]


def normal_forecast(site, mean=50, deviation=10, issue=T0, step=HOUR, **more):
    valid = forecast_steps(issue, step)
    mean = mean + 0.0 * valid
    return Forecast(
        site=site,
        model="peen",
        issue_time=issue,
        unit="MW",
        step_seconds=step,
        valid_time=valid.tolist(),
        mean=mean,
        delivered_mean=mean,
        fallback=[None] * len(valid),
        quantiles={f"q{p:02d}": mean + deviation * ndtri(p / 100) for p in range(1, 100)},
        **dict.fromkeys(
            [
                "model_version",
                "weather_source",
                "weather_run",
                "weather_age_seconds",
                "delivered_quantiles",
            ]
        ),
        **more,
    )


def history(site, days, until=T0, source="gfs"):
    """Daily runs and hourly readings, as a model sees them."""
    plant, start = Plant(site), until - days * DAY
    made = [plant.run(source, issue, issue) for issue in range(start, until + 1, DAY)]
    ends = hours(start, until)
    return History(
        TimeSeries(ends, plant.power(ends)) if days else TimeSeries(),
        [
            WeatherRun(
                source,
                r.issue_time,
                r.issue_time,
                ints(r.valid_time),
                {name: floats(column) for name, column in r.variables.items()},
            )
            for r in made
        ],
    )


def run_rows(listed):
    """Runs as a table with a row for each step."""
    return pd.concat(
        pd.DataFrame(
            {n: r[n] for n in ("site", "source", "issue_time", "valid_time")} | r["variables"]
        )
        for r in listed
    )


def toml(tables):
    def pairs(table):
        return "".join(f"{name} = {json.dumps(value)}\n" for name, value in table.items())

    text = ""
    for name, table in tables.items():
        if isinstance(table, list):
            text += "".join(f"[[{name}]]\n{pairs(each)}" for each in table)
        else:
            text += f"[{name}]\n{pairs(table)}"
    return text


def write_project(folder, sites, start, end, **tables):
    """A configuration with history files. Returns its path."""
    folder.mkdir(exist_ok=True)
    built = [Site(**site) for site in sites]
    rows = [row for site in built for row in readings(site, start, end)]
    pd.DataFrame(rows).to_csv(folder / "readings.csv", index=False)
    weather = run_rows(r for site in built for r in runs(site, start, end))
    weather.to_csv(folder / "nwp.csv", index=False)
    files = {"nwp": "nwp.csv", "readings": "readings.csv"}
    text = toml({"history": files, "nwp.gfs": {}, **tables, "site": list(sites)})
    (folder / "sunvane.toml").write_text(text)
    return folder / "sunvane.toml"
