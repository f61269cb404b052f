"""What a model is given, and what it gives back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.site import Settings, Site, SiteKind
from sunvane.messages import Fallback
from sunvane.models.history import History, WeatherRun
from sunvane.weather.catalogue import FROM_CLOUD, informative

Learned = dict[str, Array]
"""All that a fit leaves behind: arrays of numbers or text."""


class InsufficientHistoryError(Exception):
    """A fit has too little to learn from. The model's forecasts fall back until a later one has."""


class WorseFitError(Exception):
    """A fit does clearly worse on recent data than the model in use, which therefore stays."""


class IncompatibleFitError(Exception):
    """A stored fit cannot be used with the installed libraries. The model is then fitted again."""


def nested(name: str, learned: Learned) -> Learned:
    return {f"{name}/{key}": value for key, value in learned.items()}


def part(name: str, learned: Learned) -> Learned:
    """What `nested` put under that name."""
    start = f"{name}/"
    return {key[len(start) :]: value for key, value in learned.items() if key.startswith(start)}


@dataclass(frozen=True)
class TrainingContext:
    site: Site
    sources: tuple[str, ...]
    now: int
    history: History
    limit: float
    previous: Learned | None = None  # the last fit, for choices that need not be made again
    previous_until: int = 0
    upgrades: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # of each source's model


class RunSegment(NamedTuple):
    """The steps of a forecast that one run supplies, and its rows for them."""

    run: WeatherRun
    steps: Ints
    rows: Ints
    fallback: str | None


@dataclass(frozen=True)
class ForecastContext:
    site: Site
    sources: tuple[str, ...]
    now: int
    history: History
    valid: Ints
    levels: Floats
    stale: tuple[str, ...] = ()

    def source_of(self, learned: Learned) -> str:
        """The weather source that a fit learned from, or else the preferred one."""
        return str(learned.get("source", next(iter(self.sources), "")))

    def run_segments(self, source: str) -> Iterator[RunSegment]:
        """Weather for each step: from the source's newest run that has it, else another source's."""
        wanted = np.ones(len(self.valid), dtype=bool)
        for name in dict.fromkeys([source, *self.sources]):
            runs = [run for run in reversed(self.history.runs) if run.source == name]
            for age, run in enumerate(runs):
                if not wanted.any():
                    return
                rows = np.minimum(np.searchsorted(run.valid, self.valid), len(run.valid) - 1)
                has = wanted & (run.valid[rows] == self.valid)
                if has.any():
                    has &= informative(self.site.kind, run.values)[rows]
                if has.any():
                    wanted &= ~has
                    yield RunSegment(
                        run, np.flatnonzero(has), rows[has], self._why(source, run, age)
                    )

    def _why(self, source: str, run: WeatherRun, age: int) -> str | None:
        if run.source != source:
            return Fallback.OTHER_SOURCE
        if source in self.stale:
            return Fallback.STALE_WEATHER
        own = (other for other in self.history.runs if other.source == source)
        if FROM_CLOUD in run.values and any(FROM_CLOUD not in other.values for other in own):
            return Fallback.PARTIAL_WEATHER
        return Fallback.OLDER_RUN if age else None


@dataclass
class Prediction:
    """Raw output for each step. A step whose mean is NaN gets the fallback."""

    mean: Floats
    quantiles: Floats  # no columns for a point model
    fallback: Array = field(default_factory=lambda: np.empty(0))
    noted: Floats | None = None  # what a model that recalibrates adds to its track record
    guessed: Mask = field(default_factory=lambda: np.empty(0, bool))  # resting on no data at all
    running: Floats | None = None  # in a storm, draws of the share of the farm that runs

    def __post_init__(self) -> None:
        if not len(self.fallback):
            self.fallback = np.full(len(self.mean), None, dtype=object)

    @classmethod
    def blank(cls, steps: int, levels: int) -> "Prediction":
        return cls(np.full(steps, np.nan), np.full((steps, levels), np.nan))

    @classmethod
    def point(cls, mean: Floats) -> "Prediction":
        return cls(mean, np.empty((len(mean), 0)))

    def first(self, steps: int) -> "Prediction":
        return replace(self, **{n: own[:steps] for n, own in vars(self).items() if own is not None})

    def put(self, steps: Ints | Mask, part: "Prediction", fallback: str | None = None) -> None:
        self.mean[steps], self.quantiles[steps] = part.mean, part.quantiles
        self.fallback[steps] = fallback or part.fallback


class Model(Settings):
    """A method. Its fields are its settings, and all that it learns is in `Learned`."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[SiteKind, ...]] = ("wind", "solar")
    probabilistic: ClassVar[bool] = True
    needs_fit: ClassVar[bool] = True
    uses_neighbours: ClassVar[bool] = False
    recalibrates: ClassVar[bool] = False  # by how its recent forecasts turned out
    averages_weather_errors: ClassVar[bool] = True  # or its mean takes the forecast as true
    default_fallback: ClassVar[str] = Fallback.NO_READINGS  # why a step can be left blank

    def fit(self, training: TrainingContext) -> Learned:
        return {}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        raise NotImplementedError

    def check_fit(self, learned: Learned) -> None:
        """Called once when a stored fit is loaded. Raises `IncompatibleFitError` if it is of no use."""

    def explain(self, learned: Learned) -> dict[str, str]:
        """What a fit relies on, for people to read."""
        return {"predictors": ", ".join(learned["names"].tolist())} if "names" in learned else {}


class RunModel(Model):
    """A model that turns the rows of one weather run into power. It learns its `source`."""

    default_fallback = Fallback.NO_WEATHER

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        prediction = Prediction.blank(len(context.valid), len(context.levels))
        for run, steps, rows, fallback in context.run_segments(context.source_of(learned)):
            prediction.put(steps, self.predict_run(learned, context, run, rows), fallback)
        return prediction

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        raise NotImplementedError
