"""What `qr` and `nn` need to follow a solar plant through the day, on simulated plants."""

import numpy as np
import pytest

from sunvane.core import sun
from sunvane.core.times import DAY, HOUR, forecast_steps
from sunvane.models import MODELS, plant
from sunvane.models.base import ForecastContext
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from support.fleet import SITES, T0, hours


def relative_error(name, site, run_every, **settings):
    """MAE over mean power, for a plant that yields its clear-sky power times a known index."""
    start = T0 - 40 * DAY
    ends = hours(start, T0 + 3 * DAY)
    index = np.random.default_rng(0).uniform(0.2, 1, len(ends))
    ghi = TimeSeries(ends, index * sun.clear_sky(site, ends))
    power = TimeSeries(ends, index * plant.clear_sky_share(site, ends) * site.capacity)
    runs = [
        WeatherRun("gfs", issue, issue, valid, {"ghi": ghi.at(valid)})
        for issue in range(start, T0 + 1, run_every)
        for valid in [forecast_steps(issue, HOUR)]
    ]
    model, known = MODELS[name](**settings), History(power.between(start, T0), runs)
    context = ForecastContext(site, ("gfs",), T0, known, runs[-1].valid, np.array([0.5]))
    predicted = forecast(model, fit(model, site, ("gfs",), known, T0), context).mean
    measured = power.at(context.valid)
    return np.abs(predicted - measured).mean() / measured.mean()


@pytest.fixture(scope="module")
def facing_east():
    return SITES["solar"].model_copy(update={"tilt": 45.0, "azimuth": 100.0})


def test_qr_learns_that_clouds_take_a_share_of_power(facing_east):
    assert relative_error("qr", facing_east, DAY) < 0.1


def test_nn_tells_morning_from_afternoon_with_several_runs_a_day(facing_east):
    assert relative_error("nn", facing_east, 6 * HOUR, starts=2) < 0.15
