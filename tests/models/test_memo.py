"""What a forecaster keeps between forecasts saves time, and changes no value."""

import gc
import weakref
from dataclasses import replace

import pytest

from sunvane.core.times import DAY, HOUR
from sunvane.engine.forecaster import BUDGET, Forecaster
from sunvane.engine.model_files import pack, unpack
from sunvane.messages import Tick
from sunvane.models import MODELS
from sunvane.models.blend import first
from sunvane.models.forecasting import fit
from sunvane.models.history import History
from support.fleet import SITES, T0, history

MODEL = MODELS["blend"](effort=0.1)


@pytest.fixture(scope="module", params=["wind", "solar"])
def plant(request):
    """A site, its and its neighbour's history to three days after T0, and two fits."""
    site = SITES[request.param].model_copy(update={"neighbours": ("near",)})
    near = site.model_copy(update={"id": "near", "latitude": site.latitude + 0.1})
    fits = {}
    for days in (10, 12):
        past = History.joined(site.id, {own.id: history(own, days) for own in (site, near)})
        fits[str(days)] = fit(MODEL, site, ("gfs",), past, T0)
    return site, {own.id: history(own, 8, T0 + 3 * DAY) for own in (site, near)}, fits


def forecaster_of(site, fits, **state):
    return Forecaster(MODEL, site, ("gfs",), (10, 50, 90), fits.get, **state)


def changed(run, factor):
    return replace(run, values={name: factor * column for name, column in run.values.items()})


def test_forecasts_equal_those_of_a_forecaster_that_has_just_started(plant):
    site, whole, fits = plant
    running = forecaster_of(site, fits, versions=["10"])
    own, near = running.histories[site.id], running.histories["near"]
    for hour in [*range(0, 66, 3), 28, 30]:
        now = T0 + hour * HOUR
        for name, known in running.histories.items():
            if not 36 < hour < 54:  # the meters are silent for a while
                known.readings = whole[name].readings.between(0, now)
            late = 6 * HOUR if name == "near" else 0
            for run in whole[name].runs:
                if (
                    max((r.issue_time for r in known.runs), default=0)
                    < run.issue_time
                    <= now - late
                ):
                    known.add_run(run)
        match hour:
            case 9:
                own.add_run(changed(own.runs[-1], 0.8))
            case 15:
                near.add_run(changed(near.runs[-1], 0.7))
            case 18:
                own.add_run(changed(own.runs[-2], 0.8))
            case 21:
                running.versions = ["12"]
            case 57:
                own.add_run(changed(own.runs[-1], 3.6))
        state = {name: getattr(running, name) for name in ("histories", "versions", "record")}
        tick = Tick(
            site=site.id, available_at=now, models=["blend"], official="blend", rewound=hour == 28
        )
        issued = running.issue(tick).forecast
        assert issued == forecaster_of(site, fits, **state).issue(tick).forecast, hour
        assert "model-error" not in issued.fallback
        # It holds no run that the history has dropped.
        kept = {id(each) for inputs, _ in running._memo._unused.values() for each in inputs}
        assert kept <= {*map(id, (*own.runs, *near.runs, site, fits[running.versions[0]].learned))}


def test_the_first_stage_runs_once_for_many_forecasts(plant, monkeypatch):
    site, whole, fits = plant
    calls, predict = [], first.predict
    monkeypatch.setattr(first, "predict", lambda *given: calls.append(1) or predict(*given))
    running = forecaster_of(site, fits, versions=["10"])
    for now in range(T0 + 4 * HOUR, T0 + 10 * HOUR, HOUR):
        for name, known in whole.items():
            runs = [run for run in known.runs if run.issue_time == T0]
            running.histories[name] = History(known.readings.between(0, now), runs)
        running.issue(Tick(site=site.id, available_at=now, models=[], official="blend"))
    assert len(calls) == 1


def test_fits_beyond_the_memory_limit_are_loaded_for_each_forecast(plant):
    site, whole, fits = plant
    gc.collect()
    before, loads = BUDGET.used, []
    limit = before + 2.9 * fits["10"].nbytes
    packed = pack(fits["10"])

    def load(version):
        loads.append(weakref.ref(fitted := unpack(packed)))
        return fitted

    fleet = [
        Forecaster(MODEL, site, ("gfs",), (50,), load, cache_mb=limit / 1e6, versions=["10"])
        for _ in range(4)
    ]
    for now in (T0 + 3 * DAY, T0 + 3 * DAY + HOUR):
        tick = Tick(site=site.id, available_at=now, models=[], official="blend")
        for index in range(4):
            fleet[index].histories.update(whole)
        forecasts = [each.issue(tick).forecast for each in fleet]
        assert forecasts == [forecasts[0]] * 4
    assert [fitted() is not None for fitted in loads] == [True, True, False, False, False, False]
    assert before < BUDGET.used <= limit
    fleet.clear()
    assert BUDGET.used == before
