"""The fleet model on simulated fleets."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from sunvane.core.times import DAY, HOUR, forecast_steps
from sunvane.engine import fleet
from sunvane.engine.model_files import pack, unpack
from sunvane.models.base import ForecastContext
from sunvane.models.blend import Blend
from sunvane.models.fleet import handover, pooled, solar
from sunvane.models.fleet.adaptation import Belief, Response
from sunvane.models.fleet.donors import Donor
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, ReadingBatch, SiteData, TimeSeries
from sunvane.scores import pinball
from sunvane_services.demo.simulation import Plant
from support.fleet import SITES, T0, WIND, history, hours, make_config

BLEND, LEVELS, HILL = Blend(effort=0.1), np.arange(1, 10) / 10, SITES["wind"]


def fleet_of(kind):
    sites = [SITES[kind].model_copy(update={"id": name}) for name in "ab"]
    pasts = [history(site, 40) for site in sites]
    shares = [TimeSeries(past.readings.time, past.readings.power / 10) for past in pasts]
    return pooled.fit(kind, map(Donor, sites, shares, (past.runs for past in pasts)))


@pytest.fixture(scope="module")
def wind_fleet():
    return fleet_of("wind")


@pytest.fixture(scope="module")
def solar_fleet():
    return fleet_of("solar")


def known(past, now):
    return History(past.readings.between(0, now), [r for r in past.runs if r.issue_time <= now])


def predicted(site, fitted, past, now):
    valid = forecast_steps(now, HOUR, DAY)
    context = ForecastContext(site, ("gfs",), now, known(past, now), valid, LEVELS)
    return forecast(BLEND, fitted, context)


def loss(site, fitted, past, days):
    issues = [T0 + day * DAY for day in days]
    quantiles = np.vstack([predicted(site, fitted, past, now).quantiles for now in issues])
    measured = np.concatenate([past.readings.at(hours(now, now + DAY)) for now in issues])
    return pinball(measured=measured, quantiles=quantiles, levels=LEVELS)


def first_fit(site, start, **more):
    return unpack(pack(fit(BLEND, site, ("gfs",), History(), T0, fleet=start, **more)))


def test_a_site_without_readings_starts_from_the_fleet_and_says_so(wind_fleet):
    past, started = history(HILL, 14, T0 + 14 * DAY), first_fit(HILL, wind_fleet)
    assert set(predicted(HILL, started, past, T0).fallback) == {"fleet-model"}
    assert set(predicted(HILL, first_fit(HILL, None), past, T0).fallback) == {"untrained"}
    assert loss(HILL, started, past, range(14)) < 0.9 * loss(HILL, None, past, range(14))
    assert BLEND.explain(started.learned)["fleet model"] == "100% of the forecast, from 2 sites"


def test_steps_without_weather_do_not_claim_the_fleet(wind_fleet):
    labels = predicted(HILL, first_fit(HILL, wind_fleet), History(), T0).fallback
    assert set(labels) == {"no-weather"}


def test_a_speed_scale_is_learned_within_days_and_between_refits(wind_fleet):
    past, started = history(HILL, 10, T0 + 10 * DAY), first_fit(HILL, wind_fleet)
    slow = [replace(r, values={n: 0.75 * c for n, c in r.values.items()}) for r in past.runs]
    sheltered, days = replace(past, runs=slow), range(4, 10)
    assert loss(HILL, started, sheltered, days) < 1.2 * loss(HILL, started, past, days)
    scales = [
        fit(BLEND, HILL, ("gfs",), each, T0 + 10 * DAY, fleet=wind_fleet, fleet_only=True).learned
        for each in (past, sheltered)
    ]
    ratio = scales[0]["fleet/parameters"][1] / scales[1]["fleet/parameters"][1]
    assert ratio == pytest.approx(0.75, abs=0.07)


def test_a_solar_plant_finds_its_orientation_and_its_inverters_limit(solar_fleet):
    true = SITES["solar"].model_copy(update={"tilt": 35, "azimuth": 225})
    stated, past = true.model_copy(update={"tilt": None, "azimuth": None}), history(true, 14)
    assert solar.inverter_limit(stated, past.readings) is None
    past.readings = TimeSeries(past.readings.time, np.minimum(past.readings.power, 7))
    fitted = fit(BLEND, stated, ("gfs",), past, T0, fleet=solar_fleet, fleet_only=True)
    assert fitted.learned["fleet/orientation"] == pytest.approx([35, 225], abs=15)
    assert predicted(stated, fitted, past, T0).quantiles.max() == pytest.approx(7)
    given_angles = fit(BLEND, true, ("gfs",), past, T0, fleet=solar_fleet, fleet_only=True)
    assert not len(given_angles.learned["fleet/orientation"])


def test_the_handover_follows_measured_skill(wind_fleet):
    past, shares = history(HILL, 21, T0 + 21 * DAY), []
    for start in (wind_fleet, wind_fleet | {"errors": wind_fleet["errors"] + 0.3}):
        fitted = None
        for now in (T0 + 10 * DAY, T0 + 21 * DAY):
            fitted = fit(BLEND, HILL, ("gfs",), known(past, now), now, fitted, fleet=start)
        labels = set(predicted(HILL, fitted, past, now).fallback)
        shares.append((float(fitted.learned["fleet/share"]), "fleet-model" in labels))
    assert shares[0][0] > 0.5
    assert shares[0][1]
    assert shares[1][0] < 0.3
    assert not shares[1][1]


def test_a_fleet_model_that_keeps_losing_is_dropped():
    assert handover.fleet_share(np.append(1 + 2 * handover.SHARES, 1) * 30, 30) == 0


def test_a_small_plant_has_no_fit_of_its_own_but_is_guarded(wind_fleet):
    past = history(HILL, 11, T0 + DAY)
    fitted = fit(BLEND, HILL, ("gfs",), known(past, T0), T0, fleet=wind_fleet, fleet_only=True)
    assert not any(name.startswith(("first/", "second/")) for name in fitted.learned)
    past.runs[-1] = replace(past.runs[-1], values=past.runs[-2].values)  # the feed has frozen
    assert set(predicted(HILL, fitted, past, T0 + DAY).fallback) == {"suspect-weather"}
    grown = fit(BLEND, HILL, ("gfs",), past, T0 + DAY, fitted)
    assert not any(name.startswith("fleet/") for name in grown.learned)


@pytest.mark.parametrize("days", [0, 4])
def test_a_site_with_two_sources_starts_from_the_fleet(wind_fleet, days):
    past = history(HILL, days)
    past.runs = sorted(
        past.runs + history(HILL, days, source="icon").runs, key=lambda r: r.issue_time
    )
    fitted = fit(BLEND, HILL, ("gfs", "icon"), past, T0, fleet=wind_fleet)
    context = ForecastContext(HILL, ("gfs", "icon"), T0, past, forecast_steps(T0, HOUR), LEVELS)
    assert set(forecast(BLEND, fitted, context).fallback) == {"fleet-model"}


def test_a_site_with_predictors_of_its_own_learns_alone(wind_fleet):
    past = history(HILL, 4)
    past.runs = [replace(run, values={"tide": run.values["u_100m"]}) for run in past.runs]
    fitted = fit(BLEND, HILL, ("gfs",), past, T0, fleet=wind_fleet, fleet_only=True)
    assert set(predicted(HILL, fitted, past, T0).fallback) == {None}


@pytest.mark.parametrize("kind", ["wind", "solar"])
@pytest.mark.parametrize("factor", [0.05, 0.5, 1.4, -1])
def test_a_plant_unlike_the_fleet_is_followed(kind, factor, request):
    site, start = SITES[kind], request.getfixturevalue(f"{kind}_fleet")
    past = history(site, 12, T0 + 4 * DAY)
    past.readings = TimeSeries(past.readings.time, np.maximum(factor * past.readings.power, -0.1))
    fitted = fit(BLEND, site, ("gfs",), known(past, T0), T0, fleet=start, fleet_only=True)
    made = [predicted(site, fitted, past, T0 + day * DAY) for day in range(4)]
    assert {label for each in made for label in each.fallback} == {"fleet-model"}
    measured = past.readings.between(T0, T0 + 4 * DAY).power.mean()
    assert np.mean([each.mean for each in made]) == pytest.approx(measured, rel=0.3, abs=0.4)


@given(st.integers(0, 2**32 - 1))
def test_the_update_of_a_linear_model_is_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    x, y, rows = rng.normal(size=(30, 3)), rng.uniform(-0.5, 0.5, 30), np.arange(30)

    class Linear:
        timeline = WeatherTimeline.of(HILL, [], hours(T0, T0 + DAY))

        def response(self, parameters, rows):
            return Response(x[rows] @ parameters, x[rows], np.ones(len(rows)))

    prior = Belief(np.zeros(3), 2 * np.eye(3))
    in_turn = prior.updated(Linear(), rows[:9], y[:9], 2).updated(Linear(), rows[9:], y[9:], 2)
    # Six hourly readings count as one.
    assert in_turn.mean == pytest.approx(Ridge(2 * 6, fit_intercept=False).fit(x, y).coef_)


def site_data(site, days, until, factor=1):
    """Readings that became available after `T0` are multiplied by `factor`, and so is such wind."""
    past = history(site, days, until)
    time, zeros = past.readings.time, np.zeros(len(past.readings), int)
    power = past.readings.power * np.where(time >= T0, factor, 1)
    runs = [
        replace(r, values={n: c * factor for n, c in r.values.items()}) if r.issue_time >= T0 else r
        for r in past.runs
    ]
    return SiteData(ReadingBatch(time, power, zeros, zeros, time), runs)


def test_the_fleet_model_sees_nothing_from_its_cutoff_on():
    sample = fleet.candidates(make_config(WIND, {**WIND, "id": "dale"}), "wind")[:1]
    plain, changed = (
        fleet.fit_fleet(sample, T0, lambda site, f=factor: site_data(site, 30, T0 + 5 * DAY, f))
        for factor in (1, 0.5)
    )
    assert all(np.array_equal(plain[name], changed[name]) for name in plain)
    assert all(
        now - 16 * DAY < fleet.cutoff_at(now) <= now - 2 * DAY for now in hours(T0, T0 + 15 * DAY)
    )


@pytest.mark.parametrize(("days", "read"), [(0, fleet.MAX_CANDIDATES), (25, fleet.MAX_DONORS)])
def test_a_fit_reads_a_bounded_sample_of_ten_thousand_sites(monkeypatch, days, read):
    sites = tuple(HILL.model_copy(update={"id": f"s{number}"}) for number in range(10_000))
    sample, data, seen = (
        fleet.candidates(make_config().changed(site=sites), "wind"),
        site_data(HILL, days, T0),
        [],
    )
    monkeypatch.setattr(pooled, "fit", lambda kind, donors: list(donors))
    fleet.fit_fleet(sample, T0, lambda site: seen.append(site.id) or data)
    assert len(set(seen)) == len(seen) == read


def test_nothing_is_fitted_for_one_site_for_a_mature_one_or_when_switched_off():
    assert not fleet.candidates(make_config(), "wind")
    assert not fleet.candidates(
        make_config(WIND, {**WIND, "id": "b"}, training={"fleet": False}), "wind"
    )
    ends, asked = hours(T0 - fleet.MATURE_DAYS * DAY, T0), []
    readings = TimeSeries(ends, Plant(HILL).power(ends))
    fleet.FleetAccess(asked.append).for_refit(HILL, readings, T0)
    assert not asked
    fleet.FleetAccess(asked.append, alone=True).for_refit(HILL, readings, T0)
    assert asked == [fleet.cutoff_at(T0)]


def test_a_site_is_not_its_own_fleet(wind_fleet):
    only_itself = wind_fleet | {"sites": np.array(["hill"]), "days": np.array([40])}
    assert not fleet.FleetAccess(lambda cutoff: only_itself, True).for_refit(HILL, TimeSeries(), T0)
    assert fleet.FleetAccess(lambda cutoff: wind_fleet).for_refit(HILL, TimeSeries(), T0)
