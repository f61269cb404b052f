"""Storms, and weather that is partial, broken or unlike the training data. Plants are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.times import DAY, HOUR
from sunvane.engine.issuing import issue
from sunvane.messages import Tick
from sunvane.models import MODELS, high_wind, spread
from sunvane.models.base import RunModel
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.models.forecasting import fit
from sunvane.models.history import History, TimeSeries
from sunvane.products.warnings.site import with_warnings
from support.fleet import SITES, T0, history

NOW = T0 + 60 * DAY  # the 40 days before it have no storm
WIND, SOLAR = SITES["wind"].model_copy(update={"cut_out": 25}), SITES["solar"]
WEATHER_MODELS = [n for n, m in MODELS.items() if issubclass(m, RunModel) and "wind" in m.kinds]
CURVE = ((3, 0), (12, 2000), (22, 2000), (30, 500))


def model(name):
    return MODELS[name](**({"effort": 0.3} if name == "blend" else {}))


@cache
def past(site=WIND):
    return history(site, 40, NOW)


@cache
def trained(name, site=WIND):
    return fit(model(name), site, ("gfs",), past(site), NOW)


def forecast(name, runs, site=WIND, fitted=None, readings=None, sources=("gfs",)):
    known = History(readings or past(site).readings, runs)
    tick = Tick(site=site.id, available_at=NOW, models=[name], official=name)
    fitted = fitted or trained(name, site)
    return with_warnings(
        model(name), issue(model(name), fitted, "v", site, sources, known, tick, (10, 50, 90))
    )


def changed(run, change):
    return replace(run, values={name: change(column) for name, column in run.values.items()})


def blowing(speed, run=None):
    run = run or past().runs[-1]
    return changed(run, lambda column: column * np.resize(speed, 84) / run.speeds["speed_100m"])


def width(found):
    return np.subtract(found.quantiles["q90"], found.quantiles["q10"])


@pytest.mark.parametrize("name", WEATHER_MODELS)
def test_a_first_storm_stops_the_farm_for_every_model_that_uses_weather(name):
    found = forecast(name, [*past().runs[-5:-1], blowing(30)])
    assert max(found.mean) < 1
    assert not any(found.quantiles.get("q10", [0]))
    [warning] = found.warnings
    assert (warning.name, warning.start, warning.end) == ("storm", NOW, NOW + 72 * HOUR)
    assert warning.probability > 0.9
    assert warning.size < -0.9


def test_near_cut_out_either_may_happen():
    found = forecast("blend", [blowing(25)])
    assert (found.quantiles["q10"][30], found.quantiles["q90"][30] > 8) == (0, True)
    assert 2.5 < found.mean[30] < 6.5


def test_a_model_that_is_not_trained_yet_knows_of_the_storm_too():
    fitted = fit(model("qr"), WIND, ("gfs",), History(), NOW)
    assert max(forecast("qr", [blowing(31)], fitted=fitted).mean) < 0.5


def test_turbines_stop_one_by_one_and_restart_only_in_less_wind():
    speeds = np.array([[20, 24, 25, 30, 24, 23, 22, 20]]).T
    assert high_wind.running_share(WIND, speeds)[:, 0] == pytest.approx(
        [1, 0.75, 0.5, 0, 0, 0.25, 0.5, 1]
    )


def test_a_power_curve_that_falls_off_in_high_wind_is_followed():
    site = SITES["wind"].model_copy(update={"power_curve": CURVE})
    assert site.cut_out_speed == 30
    assert high_wind.running_share(site, np.array([[26.0]])) == pytest.approx(0.625)


def test_storms_in_the_history_move_the_cut_out_and_leave_the_power_curve_alone():
    known = past()
    runs = [blowing(17 + 4 * np.sin(np.arange(84) / 4), run) for run in known.runs[:12]]
    speeds = TimeSeries()
    for run in runs:
        speeds = speeds.updated(run.valid[:24], run.speeds["speed_100m"][:24])
    readings = known.readings.updated(speeds.time, np.where(speeds.power > 19, 0.0, 9.5))
    fitted = fit(model("qr"), WIND, ("gfs",), History(readings, runs + known.runs[12:]), NOW)
    at_15, at_22 = (forecast("qr", [blowing(speed)], fitted=fitted).mean[12] for speed in (15, 22))
    assert at_15 > 8
    assert at_22 < 2 < 7 < forecast("qr", [blowing(22)]).mean[12]


def test_a_storm_that_only_one_source_sees_may_come_in_full():
    both = [replace(run, source=source) for run in past().runs for source in ("gfs", "icon")]
    sources = ("gfs", "icon")
    fitted = fit(model("qr"), WIND, sources, History(past().readings, both), NOW)
    runs = [blowing(15), replace(blowing(32), source="icon")]
    found = forecast("qr", runs, fitted=fitted, sources=sources)
    assert (found.quantiles["q10"][9], found.quantiles["q90"][9] > 8) == (0, True)


def at_10m(run):
    speed = run.speeds["speed_100m"]
    ratio = (speed / 2.33) ** (1 / 0.8) / speed
    return replace(run, values={f"{part}_10m": run.values[f"{part}_100m"] * ratio for part in "uv"})


@pytest.mark.parametrize("name", ["blend", "qr", "anen", "ann-glm"])
def test_a_lost_height_is_estimated_from_another_and_says_so(name):
    runs = past().runs[-5:]
    whole, found = forecast(name, runs), forecast(name, list(map(at_10m, runs)))
    assert set(found.fallback) == {"partial-weather"}
    assert np.abs(np.subtract(found.mean, whole.mean)).mean() < 0.8
    assert width(found).mean() > 1.03 * width(whole).mean()


def test_a_refit_soon_after_a_height_is_lost_keeps_what_was_learned():
    runs = [*past().runs[:-16], *map(at_10m, past().runs[-16:])]
    fitted = fit(model("qr"), WIND, ("gfs",), History(past().readings, runs), NOW)
    assert "speed_100m" in fitted.learned["names"]


def test_a_feed_may_change_from_components_to_speed_and_direction():
    def polar(run):
        direction = np.degrees(np.arctan2(-run.values["u_100m"], -run.values["v_100m"])) % 360
        return replace(run, values={**run.speeds, "direction_100m": direction})

    runs = [*past().runs[:-2], *map(polar, past().runs[-2:])]
    fitted = fit(model("blend"), WIND, ("gfs",), History(past().readings, runs), NOW)
    assert forecast("blend", runs[-5:], fitted=fitted) == forecast("blend", past().runs[-5:])


def test_a_model_stored_before_it_knew_its_range_still_forecasts_storms_and_lost_heights():
    new = {"storm_scale", "x_range", "curve", "daily_cycle", "from_cloud"}
    old = replace(
        trained("qr"), learned={k: v for k, v in trained("qr").learned.items() if k not in new}
    )
    assert max(forecast("qr", [blowing(31)], fitted=old).mean) < 1
    assert np.ptp(forecast("qr", [at_10m(past().runs[-1])], fitted=old).mean) > 3


@pytest.mark.parametrize("factor", [3.6, 1 / 3.6])
def test_a_run_in_another_unit_is_set_aside_and_is_no_storm(factor):
    *before, newest = past().runs[-5:]
    found = forecast("blend", [*before, changed(newest, lambda column: factor * column)])
    assert set(found.fallback) == {"suspect-weather"}
    assert found.mean == pytest.approx(forecast("blend", before).mean, abs=0.01)
    assert not found.warnings


@pytest.mark.parametrize(
    ("measured", "stopped", "label"),
    [
        (None, True, "suspect-weather"),
        (0.0, True, "unfamiliar-weather"),
        (9.5, False, "suspect-weather"),
    ],
)
def test_a_doubled_gale_is_a_storm_until_readings_say_that_it_is_knots(measured, stopped, label):
    *before, older, yesterday, today = past().runs[-5:]
    gale = [17 + 2 * np.sin(run.valid / 40_000) for run in (older, yesterday, today)]
    runs = [blowing(gale[0], older), blowing(1.944 * gale[1], yesterday), blowing(1.944 * gale[2])]
    readings = past().readings.between(0, older.valid[0])
    if measured is not None:
        readings = readings.updated(yesterday.valid[:24], np.full(24, measured))
    found = forecast("qr", [*before, *runs], readings=readings)
    assert (np.mean(found.mean[:24]) < 1, found.fallback[0]) == (stopped, label)


def test_a_feed_that_stays_in_another_unit_stays_suspect():
    found = forecast(
        "blend", [changed(run, lambda column: 3.6 * column) for run in past().runs[-5:]]
    )
    assert set(found.fallback) == {"suspect-weather"}
    assert width(found).min() > 6


def test_a_feed_whose_storms_the_farm_runs_through_is_suspect_but_one_false_alarm_is_forgiven():
    *before, yesterday, today = past().runs[-5:]
    running = past().readings.updated(yesterday.valid[:24], np.full(24, 9.0))
    gale = 36 + np.sin(np.arange(84))
    belied = forecast("qr", [blowing(gale, yesterday), blowing(gale + 1)], readings=running)
    assert set(belied.fallback) == {"suspect-weather"}
    once, later = (
        np.where(np.isin(np.arange(84), hours), gale, 6) for hours in (range(8), range(30, 40))
    )
    found = forecast(
        "qr", [*before, blowing(once, yesterday), blowing(later, today)], readings=running
    )
    assert found.mean[35] < 0.1


def test_sunlight_in_kilowatts_is_suspect():
    *before, newest = past(SOLAR).runs[-5:]
    newest = replace(newest, values=newest.values | {"ghi": newest.values["ghi"] / 1000})
    found = forecast("blend", [*before, newest], SOLAR)
    assert set(found.fallback) == {"suspect-weather"}
    assert max(found.mean) > 4


def test_a_feed_that_repeats_a_run_or_holds_one_value_is_suspect():
    *before, newest = past().runs[-5:]
    sound = forecast("blend", [*before, newest])
    for run in (replace(newest, values=before[-1].values), changed(newest, lambda c: 0 * c + 5)):
        found = forecast("blend", [*before, run])
        assert set(found.fallback) == {"suspect-weather"}
        assert width(found).mean() > 1.1 * width(sound).mean()


def test_a_run_with_none_of_the_models_predictors_is_not_used():
    *before, newest = past().runs[-5:]
    found = forecast("qr", [*before, replace(newest, values={"quality": np.arange(84.0)})])
    assert found.mean == pytest.approx(forecast("qr", before).mean)


def test_a_heat_wave_leans_towards_physics_and_is_wider():
    run = past(SOLAR).runs[-1]
    hot = replace(run, values=run.values | {"temp_air": run.values["temp_air"] * 0 + 60})
    usual, found, physical = (
        forecast(name, [own], SOLAR)
        for name, own in (("anen", run), ("anen", hot), ("physical", hot))
    )
    noon = slice(16, 19)
    assert set(found.fallback[noon]) == {"unfamiliar-weather"}
    assert found.fallback[4] is None  # night
    assert (width(found)[noon] > width(usual)[noon]).all()
    apart = [np.abs(np.subtract(own.mean, physical.mean))[noon].sum() for own in (found, usual)]
    assert apart[0] < apart[1]


def test_icing_is_warned_of_as_not_validated_and_lasts_until_a_thaw():
    run, hours = past().runs[-1], np.arange(1, 85)
    cold = {
        "temp_air": np.where(hours <= 40, -5.0, 8),
        "relative_humidity": np.where((hours > 10) & (hours <= 20), 99.0, 60),
    }
    found = forecast("physical", [replace(run, values=run.values | cold)])
    [icing] = [own for own in found.warnings if own.name == "icing"]
    assert (icing.start, icing.end) == (NOW + 11 * HOUR, NOW + 45 * HOUR)
    assert (icing.probability, icing.validated) == (1, False)
    assert found.mean == pytest.approx(forecast("physical", [run]).mean, rel=0.15, abs=0.1)


@pytest.mark.parametrize(("celsius", "warned"), [(-8, ["snow"]), (9, [])])
def test_snow_is_warned_of_when_precipitation_falls_in_frost(celsius, warned):
    run = past(SOLAR).runs[-1]
    wet = {"temp_air": np.full(84, float(celsius)), "precipitation": 2.0 * (np.arange(84) == 5)}
    found = forecast("physical", [replace(run, values=run.values | wet)], SOLAR).warnings
    assert [own.name for own in found] == warned
    assert all(own.size < -0.2 and not own.validated for own in found)


def test_a_ramp_is_warned_of_with_its_time_direction_and_size():
    run = blowing(np.interp(np.arange(84), [29, 31], [2, 15]))
    [ramp] = forecast("blend", [run]).warnings
    assert (ramp.name, ramp.probability > 0.9, ramp.size > 0.6) == ("ramp", True, True)
    assert ramp.start <= NOW + 30 * HOUR < ramp.end <= ramp.start + 8 * HOUR
    larger = WIND.model_copy(update={"ramp_size": 11})
    assert not forecast("blend", [run], larger, trained("blend"), past().readings).warnings


@given(st.lists(st.floats(0, 60), min_size=84, max_size=84))
def test_any_wind_gives_a_sound_forecast(speeds):
    curve = ForecastArrays.of(forecast("qr", [*past().runs[-3:-1], blowing(np.array(speeds))]))
    assert ((curve.table >= 0) & (curve.table <= 10)).all()
    assert (np.diff(curve.quantiles) >= 0).all()


def test_a_product_of_draws_has_the_quantiles_that_sampling_gives():
    levels, rng = np.arange(1, 100) / 100, np.random.default_rng(0)
    power, shares = 5 + 4 * levels[None], np.linspace(0, 1, 51)[None]
    draws = spread.draws_of(np.array([7.0]), power, levels)
    sampled = rng.uniform(5, 9, 200_000) * rng.choice(shares[0], 200_000)
    found = spread.quantiles_of(draws[:, :, None] * shares[:, None, :], levels)
    assert found[0] == pytest.approx(np.quantile(sampled, levels), abs=0.06)
