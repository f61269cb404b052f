"""What every model must do. The checks run on simulated data, and need no test framework."""

import copy
import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.core.site import SiteKind
from sunvane.core.times import forecast_steps
from sunvane.messages import Fallback
from sunvane.models import registry, simulated_history
from sunvane.models.base import ForecastContext, Model, Prediction
from sunvane.models.forecasting import FittedModel, fit, forecast
from sunvane.models.history import History, TimeSeries
from sunvane.models.simulated_history import NOW, SOURCE
from sunvane.models.specs import as_model

_DAYS = 45
_LEVELS = np.arange(1, 100) / 100
_RECENT_RUNS = 5


def check_model(model: object) -> None:
    """Check that a model keeps Sunvane's rules, on each kind of site that it is for.

    It is fitted seven times for each kind, to at most 45 days of simulated hourly data.
    This says nothing of its accuracy.

    Args:
        model: Anything that `as_model` takes.

    Raises:
        AssertionError: With a line for each rule that the model breaks.

    Examples:
        >>> check_model("climatology")
    """
    checked = as_model(model)
    if not isinstance(getattr(checked, "name", None), str):
        raise AssertionError(f"{type(checked).__name__} must set `name`")
    if not checked.kinds or not {*checked.kinds} <= {*simulated_history.SITES}:
        raise AssertionError(f'{checked.name}: `kinds` must be a tuple of "wind" and "solar"')
    failures, cause = [], None
    for kind in checked.kinds:
        case = ConformanceCase(checked, kind)
        for check in CHECKS:
            try:
                check(case)
            except Exception as error:
                rule = check.__name__.replace("_", " ")
                failures.append(f"{kind}: {rule}: {type(error).__name__}: {error}")
                cause = cause or error
    if failures:
        raise AssertionError(
            "\n".join([f"{checked.name} fails these checks:", *failures])
        ) from cause


def _require(condition: object, problem: str) -> None:
    if not condition:  # not `assert`, which python -O removes
        raise AssertionError(problem)


class ConformanceCase:
    """A model at one kind of site, with the history and the fit that several checks share."""

    def __init__(self, model: Model, kind: SiteKind) -> None:
        self.model, self.kind, self.site = model, kind, simulated_history.SITES[kind]
        self.history = simulated_history.history(kind, _DAYS)

    @cached_property
    def fitted(self) -> FittedModel:
        return self.fit(self.history)

    def fit(self, history: History) -> FittedModel:
        return fit(self.model, self.site, (SOURCE,), history, NOW)

    def context(self, history: History) -> ForecastContext:
        recent = History(history.readings, history.runs[-_RECENT_RUNS:])
        valid = forecast_steps(NOW, self.site.step)
        levels = _LEVELS if self.model.probabilistic else np.empty(0)
        return ForecastContext(self.site, (SOURCE,), NOW, recent, valid, levels)

    def forecast(self, fitted: FittedModel | None, history: History) -> Prediction:
        context = self.context(history)
        if (fitted and fitted.ready) or not self.model.needs_fit:
            # `forecast` would hide an exception behind a fallback.
            raw = self.model.predict(fitted.learned if fitted else {}, context)
            shapes, steps = (raw.mean.shape, raw.quantiles.shape), len(context.valid)
            wanted = ((steps,), (steps, len(context.levels)))
            _require(shapes == wanted, f"mean and quantiles have shapes {shapes}, not {wanted}")
        prediction = forecast(self.model, fitted, context)
        _require(Fallback.MODEL_ERROR not in prediction.fallback, "predict raised an exception")
        return prediction

    def values(self, fitted: FittedModel, history: History) -> Floats:
        prediction = self.forecast(fitted, history)
        return np.column_stack([prediction.mean, prediction.quantiles])


def its_name_is_allowed(case: ConformanceCase) -> None:
    if registry.MODELS.get(case.model.name) is not type(case.model):
        registry.check_name(case.model.name)


def its_settings_survive_json(case: ConformanceCase) -> None:
    rebuilt = type(case.model).model_validate(json.loads(case.model.model_dump_json()))
    _require(rebuilt.model_dump_json() == case.model.model_dump_json(), "they come back changed")


def sound_history_needs_no_fallback(case: ConformanceCase) -> None:
    labels = {*case.forecast(case.fitted, case.history).fallback} - {None}
    _require(not labels, f"steps are labelled {', '.join(sorted(labels))}")


def a_stored_fit_forecasts_the_same(case: ConformanceCase) -> None:
    stored = {name: np.array(value) for name, value in case.fitted.learned.items()}
    for name, array in stored.items():
        _require(not array.dtype.hasobject, f"{name!r} is not an array of numbers or text")
    case.model.check_fit(stored)
    before = case.values(case.fitted, case.history)
    after = case.values(replace(case.fitted, learned=stored), case.history)
    _require(np.array_equal(before, after), "the forecasts differ")


def a_fit_repeats_and_changes_no_input(case: ConformanceCase) -> None:
    history = simulated_history.history(case.kind, _DAYS)
    first, second = case.fitted.learned, case.fit(history).learned
    for name in sorted({*first, *second}):
        same = np.asarray(first.get(name)).tobytes() == np.asarray(second.get(name)).tobytes()
        _require(same, f"{name!r} differs between two fits; seed the random numbers")
    case.forecast(case.fitted, history)
    untouched = simulated_history.history(case.kind, _DAYS)
    _require(_as_bytes(history) == _as_bytes(untouched), "the history was written to")


def _as_bytes(history: History) -> list[bytes]:
    columns = [column for run in history.runs for column in (run.valid, *run.values.values())]
    return [array.tobytes() for array in (history.readings.time, history.readings.power, *columns)]


def gaps_in_readings_and_weather_are_no_error(case: ConformanceCase) -> None:
    rng, whole = np.random.default_rng(1), copy.deepcopy(case.history)
    kept = rng.random(len(whole.readings)) > 0.3
    kept[300:500] = False
    for run in whole.runs:
        for column in run.values.values():
            column[rng.random(len(column)) < 0.1] = np.nan
    readings = TimeSeries(whole.readings.time[kept], whole.readings.power[kept])
    gappy = History(readings, whole.runs[::-2][::-1])
    fitted = case.fit(gappy)
    _require(fitted.ready, "it finds too little history")
    case.forecast(fitted, gappy)


def almost_no_history_is_no_error(case: ConformanceCase) -> None:
    for days in (0, 1, 4):
        little = simulated_history.history(case.kind, days)
        case.forecast(case.fit(little), little)


def a_plant_that_never_ran_is_no_error(case: ConformanceCase) -> None:
    short = simulated_history.history(case.kind, 12)
    idle = replace(short, readings=TimeSeries(short.readings.time, short.readings.power * 0))
    case.forecast(case.fit(idle), idle)


def no_data_gives_a_labelled_fallback(case: ConformanceCase) -> None:
    case.forecast(case.fitted, History())
    _require(any(case.forecast(None, History()).fallback), "no step is labelled")


CHECKS: tuple[Callable[[ConformanceCase], None], ...] = (
    its_name_is_allowed,
    its_settings_survive_json,
    sound_history_needs_no_fallback,
    a_stored_fit_forecasts_the_same,
    a_fit_repeats_and_changes_no_input,
    gaps_in_readings_and_weather_are_no_error,
    almost_no_history_is_no_error,
    a_plant_that_never_ran_is_no_error,
    no_data_gives_a_labelled_fallback,
)
