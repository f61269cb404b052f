import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import Memory
from sunvane.models.errors import DEFAULT_MEMORY
from sunvane.models.history import TimeSeries
from sunvane.models.recalibration import TrackRecord
from sunvane.products import scenarios as draw
from sunvane.products.portfolio.dependence import Dependence, fit_dependence, loadings_of
from sunvane.products.portfolio.sums import add_forecasts, add_readings
from support.fleet import SOLAR, T0, WIND, hours, make_config, normal_forecast

A, B = ({**WIND, "id": name, "capacity": 100} for name in "ab")
PERCENTS = tuple(range(1, 100))


def portfolio(*members, sites=(A, B), more=()):
    tables = [{"id": "all", "sites": members or ["a", "b"]}, *more]
    return make_config(*sites, portfolio=tables).portfolios["all"]


def added(held, forecasts, rho=0.0, late=()):
    loadings = loadings_of(np.array([[1, rho], [rho, 1.0]]))
    each = {own.site: own for own in forecasts}
    return add_forecasts(
        held, each, late, Dependence(loadings, DEFAULT_MEMORY["wind"]), T0, PERCENTS
    )


@given(st.floats(-0.5, 1))
def test_quantiles_add_as_those_of_correlated_normals_do(rho):
    total = added(portfolio(), [normal_forecast("a"), normal_forecast("b")], rho)
    exact = stats.norm(100, 10 * np.sqrt(2 + 2 * rho))
    assert total.mean[0] == 100
    for percent in (10, 50, 90):
        assert total.quantiles[f"q{percent}"][0] == pytest.approx(exact.ppf(percent / 100), abs=0.6)


def test_two_independent_sites_have_a_90_percent_quantile_of_118():
    total = added(portfolio(), [normal_forecast("a"), normal_forecast("b")])
    assert total.quantiles["q90"][0] == pytest.approx(118.1, abs=0.3)


def test_a_site_that_joins_tomorrow_is_not_missed_today():
    held = portfolio("a", {"id": "b", "from": iso(T0 + DAY)})
    total = added(held, [normal_forecast("a", 5, 1), normal_forecast("b", 7, 1)])
    assert (total.mean[23], total.mean[24], any(total.fallback)) == (5, 12, False)
    ends = hours(T0, T0 + 25 * HOUR)
    readings = {
        "a": (TimeSeries(ends, 5 + 0.0 * ends), TimeSeries(ends, 0.0 * ends)),
        "b": (TimeSeries(), TimeSeries()),
    }
    power, flags = add_readings(held, readings, ends)
    assert (power[23], flags[23]) == (5, 0)
    assert np.isnan(power[24])


def test_units_steps_and_kinds_mix_and_portfolios_nest():
    small = {**SOLAR, "id": "b", "unit": "kW", "capacity": 4000, "step": "15min"}
    held = portfolio("a", "inner", sites=(A, small), more=[{"id": "inner", "sites": ["b"]}])
    total = added(held, [normal_forecast("a"), normal_forecast("b", 2000, 10, step=900)])
    assert (total.unit, total.step_seconds, total.mean[0], held.site.capacity) == (
        "MW",
        HOUR,
        52,
        104,
    )


def test_a_member_without_a_forecast_is_flagged_and_not_counted_as_zero():
    total = added(portfolio(), [normal_forecast("a")], late=["b"])
    assert set(total.fallback) == {"late-member"}
    assert total.mean[0] > 50


@pytest.mark.parametrize(
    ("members", "cause"),
    [(["a", "all"], "holds itself"), (["a", "a"], "twice"), (["c"], "unknown site")],
)
def test_a_wrong_portfolio_is_refused(members, cause):
    with pytest.raises(ValueError, match=cause):
        portfolio(*members)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_dependence_is_learned_from_errors(rho):
    ends = hours(T0 - 60 * DAY, T0)
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(ends))
    record = TrackRecord().extended(0, ends, np.tile([37.2, 50, 62.8], (len(ends), 1)))
    readings = {
        name: TimeSeries(ends, 50 + 10 * own) for name, own in zip("ab", errors.T, strict=True)
    }
    first, second = fit_dependence(portfolio(), dict.fromkeys("ab", record), readings, T0).loadings
    assert first @ second == pytest.approx(rho, abs=0.06)


def test_scenarios_keep_each_steps_quantiles_and_the_dependence_in_time_and_space():
    memory = Memory(quick_hours=5, slow_hours=24, slow_share=0)
    each = {name: normal_forecast(name, memory=memory) for name in "ab"}
    paths = draw.scenarios(each["a"], "wind", 2000)
    assert np.quantile(paths, 0.9, axis=0) == pytest.approx(each["a"].quantiles["q90"], abs=0.1)
    assert np.corrcoef(paths[:, 10], paths[:, 15])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    members = draw.member_scenarios(portfolio(), added(portfolio(), each.values(), 0.6), each, 2000)
    assert np.corrcoef(*(own[:, 7] for own in members.values()))[0, 1] == pytest.approx(
        0.6, abs=0.05
    )


def test_energy_and_ramps_of_a_known_path():
    path, ends = np.array([[1.0, 1, 2, 5, 2]]), hours(T0, T0 + 5 * HOUR)
    assert draw.energy(path, ends, HOUR, T0 + HOUR // 2, T0 + 4 * HOUR) == [8.5]
    assert draw.ramps(path, 4, 2, 1).tolist() == [[False, False, False, True, False]]
    assert draw.ramps(path, 3, 1, -1).tolist() == [[False, False, False, False, True]]
