"""What moved one step of one forecast."""

from dataclasses import replace

import numpy as np
import pytest

from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, forecast_steps
from sunvane.models import MODELS, ForecastContext, Prediction, RunModel
from sunvane.models.explanation import explain_change, explain_step
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from support.fleet import SITES, T0, history

AT = T0 + 18 * HOUR  # near noon at the solar site
LEVELS = np.array([0.1, 0.5, 0.9])


class Formula(RunModel):
    """Shapley values of a + b × c can be worked out by hand."""

    name = "formula"
    needs_fit = probabilistic = False

    def predict_run(self, learned, context, run, rows):
        return Prediction.point((run.values["a"] + run.values["b"] * run.values["c"])[rows])


def steady_run(issue, **values):
    valid = forecast_steps(issue, HOUR)
    columns = {name: np.full(len(valid), float(value)) for name, value in values.items()}
    return WeatherRun("gfs", issue, issue, valid, columns)


def context_of(known, kind="wind", sources=("gfs",)):
    return ForecastContext(SITES[kind], sources, T0, known, forecast_steps(T0, HOUR), LEVELS)


@pytest.mark.parametrize("unused", [0, 8], ids=["exact", "sampled"])
def test_contributions_are_the_shapley_values(unused):
    more = {f"x{number}": number for number in range(unused)}
    runs = [steady_run(T0 - DAY, a=1, b=1, c=1, **more), steady_run(T0, a=2, b=3, c=2, **more)]
    context = context_of(History(runs=runs))
    rest = dict.fromkeys([*more, "other"], 0)

    change = explain_change(Formula(), None, context, AT)
    assert (change.baseline, change.mean, change.earlier_run) == (2, 8, runs[0])
    assert change.contributions == pytest.approx({"a": 1, "b": 3, "c": 2, **rest})
    assert [*change.contributions][:3] == ["b", "c", "a"]
    assert change.values["b"] == (1, 3)

    step = explain_step(Formula(), None, context, AT)  # from a = c = 1.5 and b = 2
    assert step.baseline == 4.5
    expected = {"a": 0.5, "b": 1.75, "c": 1.25, "readings": 0, **rest}
    assert step.contributions == pytest.approx(expected)


def test_wind_is_explained_as_speed_and_direction():
    runs = [steady_run(T0 - DAY, u_100m=0, v_100m=-6), steady_run(T0, u_100m=-9, v_100m=0)]
    change = explain_change(MODELS["physical"](), None, context_of(History(runs=runs)), AT)
    assert change.values == {"wind direction": (0, 90), "wind speed": (6, 9)}
    assert change.contributions["wind speed"] == pytest.approx(
        change.mean - change.baseline, abs=1e-4
    )
    assert change.contributions["wind direction"] == pytest.approx(0)


@pytest.mark.parametrize(
    ("name", "kind", "driver"),
    [
        ("ann-glm", "wind", "wind speed"),
        ("physical", "solar", "ghi"),
        ("persistence", "wind", "readings"),
    ],
)
def test_it_adds_up_to_the_forecast_and_is_blind_to_later_data(name, kind, driver):
    site, model, known = SITES[kind], MODELS[name](), history(SITES[kind], 12)
    fitted, context = fit(model, site, ("gfs",), known, T0), context_of(known, kind)
    step = explain_step(model, fitted, context, AT)
    assert step.mean == forecast(model, fitted, context).mean[17]
    assert driver in [name for name, effect in step.contributions.items() if effect][:2]
    assert step.contributions["other"] == pytest.approx(0, abs=1e-4)
    assert step.baseline + sum(step.contributions.values()) == pytest.approx(step.mean)
    later = replace(context, history=history(site, 14, T0 + 2 * DAY))
    assert explain_step(model, fitted, later, AT).contributions == step.contributions


def test_several_sources_are_explained_together():
    site, model, known = SITES["wind"], MODELS["nn"](starts=1), history(SITES["wind"], 12)
    other = [
        replace(run, source="icon", values={n: 0.8 * c for n, c in run.values.items()})
        for run in known.runs
    ]
    known = replace(known, runs=sorted([*known.runs, *other], key=lambda run: run.issue_time))
    fitted = fit(model, site, ("gfs", "icon"), known, T0)
    context = context_of(known, sources=("gfs", "icon"))
    windiest = int(context.valid[forecast(model, fitted, context).mean[:48].argmax()])
    step = explain_step(model, fitted, context, windiest)
    change = explain_change(model, fitted, context, windiest)
    assert step.contributions["other"] == pytest.approx(0, abs=1e-4)
    assert change.run.source == change.earlier_run.source
    assert change.contributions["wind speed"]


def test_a_storm_stop_is_not_put_down_to_the_model():
    runs = [steady_run(T0, speed_100m=35)]
    step = explain_step(MODELS["physical"](), None, context_of(History(runs=runs)), AT)
    assert step.contributions["other"] < -0.8 * SITES["wind"].capacity


def test_a_fallback_has_no_contributions_and_a_first_run_no_change():
    context = context_of(History(TimeSeries(), [steady_run(T0, speed_100m=8)]))
    step = explain_step(MODELS["qr"](), None, context, AT)
    assert (step.fallback, step.contributions, step.baseline) == ("untrained", {}, step.mean)
    assert explain_change(MODELS["physical"](), None, context, AT) is None
    with pytest.raises(InputError, match="no step of the forecast ends at 2025-05-05"):
        explain_step(MODELS["physical"](), None, context, T0 + 4 * DAY)
