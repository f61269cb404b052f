import numpy as np
import pandas as pd
import pvlib
import pytest

from sunvane.core.times import DAY, HOUR
from sunvane.models import MODELS, plant
from sunvane.models.base import ForecastContext
from sunvane.models.forecasting import forecast
from sunvane.models.history import History, WeatherRun
from support.fleet import SITES, T0, hours

CURVE = ((3, 0), (7, 500), (8, 1000), (12, 2000), (25, 2000))


def predict(site, **values):
    valid = hours(T0, T0 + DAY)
    run = WeatherRun(
        "gfs", T0, T0, valid, {name: np.resize(v, 24).astype(float) for name, v in values.items()}
    )
    context = ForecastContext(
        site, ("gfs",), T0, History(runs=[run]), valid, np.array([0.1, 0.5, 0.9])
    )
    found = forecast(MODELS["physical"](), None, context)
    assert set(found.fallback) == {None}
    return found


def wind(**settings):
    return SITES["wind"].model_copy(update=settings)


@pytest.mark.parametrize("curve", [CURVE, ()])
def test_beyond_the_end_of_the_power_curve_there_is_no_power(curve):
    mean = predict(wind(power_curve=curve), speed_100m=[30, 20]).mean
    assert (mean[0], mean[1] > 9) == (0, True)


def test_thin_air_counts_as_less_wind():
    assert plant.at_standard_density(np.array(8), 1.0) == pytest.approx(7.48, abs=0.005)
    found = predict(wind(power_curve=CURVE), speed_100m=8, temp_air=15, pressure=287.05 * 288.15)
    assert found.mean[0] == pytest.approx(10 * (500 + 0.477 * 500) / 2000, abs=0.005)


def test_wind_is_carried_to_the_hub_by_the_shear_between_two_heights():
    columns = {"speed_10m": np.array([5.0, 5.0]), "speed_100m": np.array([5 * 10**0.2, np.nan])}
    assert plant.hub_speed(wind(hub_height=150), columns) == pytest.approx(
        [5 * 15**0.2, 5 * 15 ** (1 / 7)]
    )


def clear_day():
    site = SITES["solar"]
    place = pvlib.location.Location(site.latitude, site.longitude)
    middles = pd.to_datetime(hours(T0, T0 + DAY) - HOUR // 2, unit="s", utc=True)
    return site, place, place.get_clearsky(middles, model="simplified_solis")


def test_solar_power_is_close_to_pvlibs_own_chain():
    site, place, sky = clear_day()
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        surface_azimuth=180,
        module_parameters={"pdc0": 11, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 10 / 0.96},
        temperature_model_parameters={"u0": 25, "u1": 6.84},
    )
    chain = pvlib.modelchain.ModelChain.with_pvwatts(system, place, temperature_model="faiman")
    theirs = chain.run_model(sky.assign(temp_air=15, wind_speed=2)).results.ac.to_numpy()
    assert predict(site, ghi=sky["ghi"]).mean == pytest.approx(theirs, abs=0.4)


def test_a_tracker_gains_in_the_morning_and_the_inverter_caps_noon():
    site, _, sky = clear_day()
    fixed = predict(site, ghi=sky["ghi"]).mean
    tracked = site.model_copy(update={"tracking": "single-axis", "tilt": 0, "dc_capacity": 16})
    found = predict(tracked, ghi=sky["ghi"]).mean
    assert found[12] > 2 * fixed[12]
    assert found[15:19].tolist() == [10] * 4
