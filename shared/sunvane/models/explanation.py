"""Why one step of one forecast has the mean that it has, for any model.

Each input is swapped between its actual value and a reference, and gets its Shapley value: what
the swap does to the mean, averaged over the orders in which the inputs can be swapped.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import permutations

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, iso
from sunvane.messages import Fallback
from sunvane.models import safeguards
from sunvane.models.base import ForecastContext, Learned, Model, RunModel
from sunvane.models.forecasting import FittedModel, forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from sunvane.models.recalibration import TrackRecord
from sunvane.models.weather_inputs import input_of, polar, swapped, value_at

READINGS = "readings"
NEIGHBOURS_READINGS = "neighbours' readings"
NEIGHBOURS_WEATHER = "neighbours' weather"
OTHER = "other"

_MAX_EXACT_INPUTS = 6  # 64 forecasts
_SAMPLED_ORDERS = 12  # beyond that; each is also taken in reverse

Reference = Callable[[WeatherRun, History], dict[str, Floats]]
"""For a run of a history, the values to swap in, with wind as speed and direction."""


@dataclass(frozen=True)
class StepExplanation:
    """`baseline` and the contributions add up to `mean`. All are in the site's unit."""

    valid_time: int
    mean: float
    baseline: float
    contributions: dict[str, float]
    """By input, the largest first. `OTHER` comes last, and is what no input accounts for."""
    fallback: str | None
    run: WeatherRun | None = None
    """The newest run that has the step."""
    earlier_run: WeatherRun | None = None
    """For a change, the run before it."""
    values: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each weather input, its reference and its actual value at the step."""


def explain_step(
    model: Model,
    fitted: FittedModel | None,
    context: ForecastContext,
    valid_time: int,
    record: TrackRecord | None = None,
) -> StepExplanation:
    """Which inputs moved the step that ends at `valid_time`, in seconds since 1970.

    The baseline is the mean that the model gives when every input is at its average for the time
    of day, over the runs and readings in `context`. `OTHER` holds what Sunvane does to the model's
    answer: safeguards, recalibration and the high-wind shutdown. A step that the model left to a
    fallback has no contributions.
    """
    step = _Step(model, fitted, context, valid_time, record)
    history = step.context.history
    if step.left_to_fallback:
        return StepExplanation(valid_time, step.mean, step.mean, {}, step.fallback)
    others = [NEIGHBOURS_READINGS, NEIGHBOURS_WEATHER] if history.neighbours else []
    inputs = [*_weather_inputs(history.runs), READINGS, *others]
    baseline, effects = step.shapley_values(inputs, _usual_weather)
    run = next(iter(step.runs()), None)
    return step.explanation(baseline, effects, run, _usual_weather(run, history) if run else {})


def explain_change(
    model: Model,
    fitted: FittedModel | None,
    context: ForecastContext,
    valid_time: int,
    record: TrackRecord | None = None,
) -> StepExplanation | None:
    """What the newest weather run changed at that step; None if no earlier run has the step.

    The baseline is the forecast without that run, from the same fit and readings. `OTHER` holds
    the effect of the shorter lead, and changes in what Sunvane does to the model's answer.
    """
    step = _Step(model, fitted, context, valid_time, record)
    history, runs = step.context.history, step.runs()
    same_source = [run for run in runs if run.source == runs[0].source]
    if len(same_source) < 2:
        return None
    newest, earlier, *_ = same_source

    def is_newest(run: WeatherRun) -> bool:
        return (run.source, run.issue_time) == (newest.source, newest.issue_time)

    def without_newest(known: History) -> History:
        neighbours = {name: without_newest(other) for name, other in known.neighbours.items()}
        kept = [run for run in known.runs if not is_newest(run)]
        return replace(known, runs=kept, neighbours=neighbours)

    def earlier_weather(run: WeatherRun, known: History) -> dict[str, Floats]:
        for other in known.runs if is_newest(run) else ():
            if (other.source, other.issue_time) == (earlier.source, earlier.issue_time):
                return {
                    name: TimeSeries(other.valid, column).at(run.valid)
                    for name, column in polar(other.values).items()
                }
        return {}

    before = replace(step.context, history=without_newest(history))
    baseline = float(forecast(model, fitted, before, record=record).mean[step.index])
    inputs = [*_weather_inputs([newest]), *([NEIGHBOURS_WEATHER] if history.neighbours else [])]
    effects = {} if step.left_to_fallback else step.shapley_values(inputs, earlier_weather)[1]
    change = step.explanation(baseline, effects, newest, earlier_weather(newest, history))
    return replace(change, earlier_run=earlier)


class _Step:
    """One step of a forecast, which can be worked out again with some inputs swapped."""

    def __init__(
        self,
        model: Model,
        fitted: FittedModel | None,
        context: ForecastContext,
        valid_time: int,
        record: TrackRecord | None,
    ) -> None:
        if valid_time not in context.valid:
            raise InputError(
                f"no step of the forecast ends at {iso(valid_time)}; its steps end from "
                f"{iso(int(context.valid[0]))} to {iso(int(context.valid[-1]))}"
            )
        self._model, self._valid_time = model, valid_time
        self.context = context = replace(
            context,
            history=_known_at(context.history, context.now, model.uses_neighbours),
            levels=context.levels if model.probabilistic else np.empty(0),
        )
        self.index = int(np.searchsorted(context.valid, valid_time))
        prediction = forecast(model, fitted, context, record=record)
        self.mean = float(prediction.mean[self.index])
        self.fallback = prediction.fallback[self.index]
        learned = fitted.learned if fitted else {}
        self._limit = context.site.max_power or float(learned.get("limit", np.inf))
        can_predict = (fitted and fitted.ready) or not model.needs_fit
        self._parts = list(self._by_source(fitted)) if can_predict else []
        self.left_to_fallback = self.fallback == Fallback.MODEL_ERROR or np.isnan(
            self._raw_mean(lambda history: history)
        )

    def _by_source(
        self, fitted: FittedModel | None
    ) -> Iterator[tuple[float, Learned, ForecastContext]]:
        """Each source's weight and fit, and the runs that the safeguards let it see.

        The runs are screened once, as they are: averaged weather would look like a frozen feed.
        """
        learned, context = fitted.learned if fitted else {}, self.context
        if fitted and fitted.by_source:
            weighted = zip(learned["source_weights"], fitted.by_source.items(), strict=True)
            for weight, (source, fit) in weighted:
                alone = replace(context, sources=(source,))
                yield weight, fit, safeguards.screen(fit, alone, source).context
        elif isinstance(self._model, RunModel):
            yield (
                1,
                learned,
                safeguards.screen(learned, context, context.source_of(learned)).context,
            )
        else:
            yield 1, learned, context

    def _raw_mean(self, change: Callable[[History], History]) -> float:
        """The model's own answer for a changed history, within bounds. NaN if it has none."""
        total = weights = 0.0
        for weight, learned, context in self._parts:
            changed = replace(context, history=change(context.history))
            if np.isfinite(mean := self._model.predict(learned, changed).mean[self.index]):
                total, weights = total + weight * mean, weights + weight
        if not weights:
            return np.nan
        night = sun.night(self.context.site, np.array([self._valid_time]))[0]
        return 0.0 if night else float(np.clip(total / weights, 0, self._limit))

    def runs(self) -> list[WeatherRun]:
        """The runs that have the step and that the model may use, the newest first."""
        seen = [
            run
            for _, learned, context in self._parts
            for run in context.history.runs
            if run.source == context.source_of(learned) and self._valid_time in run.valid
        ]
        return sorted(seen, key=lambda run: run.issue_time)[::-1]

    def shapley_values(
        self, inputs: list[str], reference: Reference
    ) -> tuple[float, dict[str, float]]:
        """The mean with every input at its reference, and what each input adds to that."""
        references: dict[int, dict[str, Floats]] = {}

        def with_weather(history: History, names: frozenset[str]) -> list[WeatherRun]:
            for run in history.runs:
                if id(run) not in references:
                    references[id(run)] = reference(run, history)
            return [swapped(run, references[id(run)], names) for run in history.runs]

        def with_references(history: History, names: frozenset[str]) -> History:
            neighbours = {
                name: replace(
                    other,
                    readings=_usual_readings(other, NEIGHBOURS_READINGS in names),
                    runs=with_weather(other, frozenset(_weather_inputs(other.runs)))
                    if NEIGHBOURS_WEATHER in names
                    else other.runs,
                )
                for name, other in history.neighbours.items()
            }
            readings, runs = (
                _usual_readings(history, READINGS in names),
                with_weather(history, names),
            )
            return replace(history, readings=readings, runs=runs, neighbours=neighbours)

        @cache
        def mean(names: frozenset[str]) -> float:
            value = self._raw_mean(lambda history: with_references(history, names))
            # A model may have no answer for swapped weather, such as too few analogs.
            return mean(frozenset()) if names and np.isnan(value) else value

        effects, orders = dict.fromkeys(inputs, 0.0), _orders(inputs)
        for order in orders:
            for place, name in enumerate(order):
                effect = mean(frozenset(order[:place])) - mean(frozenset(order[: place + 1]))
                effects[name] += effect / len(orders)
        return mean(frozenset(inputs)), effects

    def explanation(
        self,
        baseline: float,
        effects: dict[str, float],
        run: WeatherRun | None,
        reference: dict[str, Floats],
    ) -> StepExplanation:
        ranked = dict(sorted(effects.items(), key=lambda item: -abs(item[1])))
        ranked[OTHER] = self.mean - baseline - sum(effects.values())
        values = {}
        if run:
            row, site = int(np.searchsorted(run.valid, self._valid_time)), self.context.site
            for name in _weather_inputs([run]):
                before, now = (value_at(site, v, name, row) for v in (reference, polar(run.values)))
                values[name] = before, now
        return StepExplanation(
            self._valid_time, self.mean, baseline, ranked, self.fallback, run, values=values
        )


def _known_at(history: History, now: int, with_neighbours: bool) -> History:
    neighbours = history.neighbours if with_neighbours else {}
    return replace(
        history,
        readings=history.readings.between(0, now),
        runs=[run for run in history.runs if run.available_at <= now],
        neighbours={name: _known_at(other, now, False) for name, other in neighbours.items()},
    )


def _weather_inputs(runs: list[WeatherRun]) -> list[str]:
    return sorted({name for run in runs for name in map(input_of, polar(run.values)) if name})


def _orders(inputs: list[str]) -> list[tuple[str, ...]]:
    if len(inputs) <= _MAX_EXACT_INPUTS:
        return list(permutations(inputs))
    rng = np.random.default_rng(0)
    sampled = [tuple(rng.permutation(inputs).tolist()) for _ in range(_SAMPLED_ORDERS)]
    return [*sampled, *(order[::-1] for order in sampled)]


def _daily_means(times: Ints, values: Floats, wanted: Ints) -> Floats:
    """For each wanted time, the mean of the values at that time of day; NaN if there are none."""
    known = np.isfinite(values)
    of_day, group = np.unique(times[known] % DAY, return_inverse=True)
    means = np.bincount(group, values[known]) / np.bincount(group)
    return TimeSeries(of_day, means).at(wanted % DAY)


def _usual_readings(history: History, swap: bool) -> TimeSeries:
    if not swap:
        return history.readings
    time, power = history.readings.time, history.readings.power
    return TimeSeries(time, np.where(np.isnan(power), np.nan, _daily_means(time, power, time)))


def _usual_weather(run: WeatherRun, history: History) -> dict[str, Floats]:
    runs = [
        (other.valid, polar(other.values)) for other in history.runs if other.source == run.source
    ]
    usual = {}
    for name in polar(run.values):
        having = [(valid, values[name]) for valid, values in runs if name in values]
        times, column = (np.concatenate(parts) for parts in zip(*having, strict=True))
        if name.startswith("direction_"):
            east, north = (
                _daily_means(times, wave(np.radians(column)), run.valid)
                for wave in (np.sin, np.cos)
            )
            usual[name] = np.degrees(np.arctan2(east, north)) % 360
        else:
            usual[name] = _daily_means(times, column, run.valid)
    return usual
