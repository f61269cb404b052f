"""A small simulated wind farm and solar plant, on which `check_model` tries a model."""

import numpy as np
from scipy.special import expit

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site, SiteKind
from sunvane.core.times import DAY, HORIZON, HOUR
from sunvane.models import plant
from sunvane.models.history import History, TimeSeries, WeatherRun

NOW = 1_746_057_600  # 2025-05-01T00:00Z
SOURCE = "simulated"
SITES: dict[SiteKind, Site] = {
    "wind": Site(id="wind", kind="wind", capacity=10, latitude=55, longitude=8),
    "solar": Site(id="solar", kind="solar", capacity=10, latitude=36, longitude=-80, tilt=30),
}


def history(kind: SiteKind, days: int) -> History:
    """Hourly readings and a daily run, for so many days up to `NOW`."""
    site, start = SITES[kind], NOW - days * DAY
    runs = []
    for issue in range(start, NOW + 1, DAY):
        valid = np.arange(issue + HOUR, issue + HORIZON + 1, HOUR)
        error = 0.25 * _waves(valid, seed=issue)
        runs.append(WeatherRun(SOURCE, issue, issue, valid, _weather(site, valid, error)))
    if not days:
        return History(runs=runs)
    ends = np.arange(start + HOUR, NOW + 1, HOUR)
    truth = _weather(site, ends, np.zeros(len(ends)))
    if kind == "wind":
        truth["speed_100m"] = np.hypot(truth["u_100m"], truth["v_100m"])
    return History(TimeSeries(ends, site.capacity * plant.share(site, ends, truth)), runs)


def _waves(times: Ints, seed: int) -> Floats:
    """Smooth noise with a standard deviation of 1, from waves of 9 hours to 6 days."""
    periods = np.geomspace(9 * HOUR, 6 * DAY, 8)
    phases = np.random.default_rng(seed).random(len(periods))
    return np.asarray(np.sin(2 * np.pi * (times[:, None] / periods + phases)).sum(axis=1) / 2)


def _weather(site: Site, valid: Ints, error: Floats) -> dict[str, Floats]:
    state, other = _waves(valid, seed=1) + error, _waves(valid, seed=2) + error
    if site.kind == "wind":
        speed = 15 * expit(state)
        return {"u_100m": speed * np.cos(other), "v_100m": speed * np.sin(other)}
    clearness = expit(1 + 1.5 * state)
    return {
        "cloud_cover": 1 - clearness,
        "ghi": clearness * sun.clear_sky(site, valid),
        "temp_air": 15 + 4 * other,
    }
