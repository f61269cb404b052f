"""What a model is given, and what it gives back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.site import Settings, Site, SiteKind
from sunvane.messages import Fallback
from sunvane.models.history import History, WeatherRun
from sunvane.models.memo import Memo
from sunvane.weather.catalogue import FROM_CLOUD, informative

Learned = dict[str, Array]
"""A fit: named arrays of numbers or text. It is stored without a pickle."""


class InsufficientHistoryError(Exception):
    """Raised by `Model.fit` if there is too little history. Forecasts fall back until a later fit."""


class WorseFitError(Exception):
    """Raised by `Model.fit` if the new fit is clearly worse than the one in use, which then stays."""


class IncompatibleFitError(Exception):
    """Raised by `Model.check_fit` if the installed libraries cannot use a fit. A refit follows."""


def nested(name: str, learned: Learned) -> Learned:
    """With `name/` before each key, so that one fit can hold several."""
    return {f"{name}/{key}": value for key, value in learned.items()}


def part(name: str, learned: Learned) -> Learned:
    """What `nested` put under that name."""
    start = f"{name}/"
    return {key[len(start) :]: value for key, value in learned.items() if key.startswith(start)}


@dataclass(frozen=True)
class TrainingContext:
    """What `Model.fit` is given. Times are seconds since 1970 UTC, and power is in the site's unit.

    Attributes:
        site: The site's settings.
        sources: The weather sources to learn from, the preferred one first. There may be none.
        now: The time of the fit.
        history: All runs and unflagged readings that were available by then.
        limit: The most that the site can make.
        previous: The last fit, if any, for choices that need not be made again.
        previous_until: The time of that fit.
        upgrades: For each source, the times at which its weather model was upgraded.
        fleet: The fleet model, if the model `uses_fleet` and the site is to start from it.
        fleet_only: Whether the site is to have no fit of its own beside that.
    """

    site: Site
    sources: tuple[str, ...]
    now: int
    history: History
    limit: float
    previous: Learned | None = None
    previous_until: int = 0
    upgrades: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    fleet: Learned | None = None
    fleet_only: bool = False


class RunSegment(NamedTuple):
    """The steps of a forecast that one run supplies, and its rows for them."""

    run: WeatherRun
    steps: Ints
    rows: Ints
    fallback: str | None


@dataclass(frozen=True)
class ForecastContext:
    """What `Model.predict` is given. Times are seconds since 1970 UTC.

    Attributes:
        site: The site's settings.
        sources: Its weather sources, the preferred one first.
        now: The issue time.
        history: The last 35 days of readings and 5 days of runs that were available by then.
        valid: The end of each step to forecast.
        levels: The quantile levels wanted, between 0 and 1. Empty for a point model.
        stale: The sources whose next run is overdue.
        memo: Sunvane's own, for work that lasts from one forecast to the next.
    """

    site: Site
    sources: tuple[str, ...]
    now: int
    history: History
    valid: Ints
    levels: Floats
    stale: tuple[str, ...] = ()
    memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def source_of(self, learned: Learned) -> str:
        """The weather source that a fit learned from, or else the preferred one."""
        return str(learned.get("source", next(iter(self.sources), "")))

    def run_segments(self, source: str) -> Iterator[RunSegment]:
        """Weather for each step: from the source's newest run that has it, else another source's."""
        uncovered = np.ones(len(self.valid), dtype=bool)
        for name in dict.fromkeys([source, *self.sources]):
            runs = [run for run in reversed(self.history.runs) if run.source == name]
            for age, run in enumerate(runs):
                if not uncovered.any():
                    return
                rows = np.minimum(run.valid.searchsorted(self.valid), len(run.valid) - 1)
                covered = uncovered & (run.valid[rows] == self.valid)
                if not covered.any():
                    continue
                values = run.speeds if self.site.kind == "wind" and run.speeds else run.values
                covered &= informative(self.site.kind, values)[rows]
                if covered.any():
                    uncovered &= ~covered
                    yield RunSegment(
                        run,
                        np.flatnonzero(covered),
                        rows[covered],
                        self._fallback_for(source, run, age),
                    )

    def _fallback_for(self, source: str, run: WeatherRun, age: int) -> str | None:
        if run.source != source:
            return Fallback.OTHER_SOURCE
        if source in self.stale:
            return Fallback.STALE_WEATHER
        same_source = (other for other in self.history.runs if other.source == source)
        if FROM_CLOUD in run.values and any(
            FROM_CLOUD not in other.values for other in same_source
        ):
            return Fallback.PARTIAL_WEATHER
        return Fallback.OLDER_RUN if age else None


@dataclass
class Prediction:
    """What `Model.predict` returns: available power in the site's unit, for each step.

    Sunvane sorts the quantiles and applies the bounds. A step with a NaN gets a fallback.

    Attributes:
        mean: A value for each step.
        quantiles: Step × level. A point model has no columns.
        fallback: For each step, a `Fallback` label if its value is second best. Default: none.

    Examples:
        >>> Prediction.point(np.array([1.5, 2.0])).quantiles.shape
        (2, 0)
    """

    mean: Floats
    quantiles: Floats
    fallback: Array = field(default_factory=lambda: np.empty(0))
    # Sunvane sets the rest.
    uncalibrated: Floats | None = None  # quantiles before recalibration, for the track record
    guessed: Mask = field(default_factory=lambda: np.empty(0, bool))  # based on no data at all
    running: Floats | None = None  # in a storm, draws of the share of the farm that runs

    def __post_init__(self) -> None:
        if not len(self.fallback):
            self.fallback = np.full(len(self.mean), None, dtype=object)

    @classmethod
    def blank(cls, steps: int, levels: int) -> "Prediction":
        """All NaN."""
        return cls(np.full(steps, np.nan), np.full((steps, levels), np.nan))

    @classmethod
    def point(cls, mean: Floats) -> "Prediction":
        """With no quantiles."""
        return cls(mean, np.empty((len(mean), 0)))

    def first(self, steps: int) -> "Prediction":
        columns = {name: column for name, column in vars(self).items() if column is not None}
        return replace(self, **{name: column[:steps] for name, column in columns.items()})

    def put(self, steps: Ints | Mask, part: "Prediction", fallback: str | None = None) -> None:
        self.mean[steps], self.quantiles[steps] = part.mean, part.quantiles
        self.fallback[steps] = fallback or part.fallback


class Model(Settings):
    """A forecasting method. Its pydantic fields are its settings under `[model.NAME]`.

    An instance is frozen and serves many sites, so all that it learns is in what `fit` returns.

    Attributes:
        name: Its name in the configuration and in forecasts.
        kinds: The kinds of site that it is for. Default: wind and solar.
        probabilistic: Whether it gives quantiles. Default: true.
        needs_fit: If false, `predict` is also called before there is a fit. Default: true.
        uses_neighbours: Whether forecasts need `history.neighbours`. Default: false.
        uses_fleet: Whether a young site's fits are given the fleet model. Default: false.
        recalibrates: Whether Sunvane corrects its level and spread by its recent errors.
            Default: false.
        averages_weather_errors: Whether its mean allows for errors in the weather forecast, as
            one that is fitted to forecasts does. Default: true.
        default_fallback: The label of a step that it leaves as NaN. Default: `no-readings`.

    Examples:
        >>> class Third(Model):
        ...     name = "third"
        ...     probabilistic = False
        ...
        ...     def predict(self, learned, context):
        ...         return Prediction.point(np.full(len(context.valid), context.site.capacity / 3))
        >>> from sunvane.models import check_model
        >>> check_model(Third())
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[SiteKind, ...]] = ("wind", "solar")
    probabilistic: ClassVar[bool] = True
    needs_fit: ClassVar[bool] = True
    uses_neighbours: ClassVar[bool] = False
    uses_fleet: ClassVar[bool] = False
    recalibrates: ClassVar[bool] = False
    averages_weather_errors: ClassVar[bool] = True
    default_fallback: ClassVar[str] = Fallback.NO_READINGS

    def fit(self, training: TrainingContext) -> Learned:
        """Learn from a site's history. The same history must give the same arrays."""
        return {}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        """Forecast the steps in `context.valid`, with the arrays that `fit` returned."""
        raise NotImplementedError

    def check_fit(self, learned: Learned) -> None:
        """Called once when a stored fit is loaded. Raise `IncompatibleFitError` to get a refit."""

    def explain(self, learned: Learned) -> dict[str, str]:
        """What a fit relies on, as the headings and texts that `sunvane models explain` prints."""
        return {"predictors": ", ".join(learned["names"].tolist())} if "names" in learned else {}


class RunModel(Model):
    """A model that turns one weather run into power. Write `predict_run` in place of `predict`.

    Sunvane chooses the run for each step, fits the model to each weather source, combines their
    forecasts, and applies the high-wind shutdown. A step left as NaN is labelled `no-weather`.
    """

    default_fallback = Fallback.NO_WEATHER

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        prediction = Prediction.blank(len(context.valid), len(context.levels))
        for run, steps, rows, fallback in context.run_segments(context.source_of(learned)):
            prediction.put(steps, self.predict_run(learned, context, run, rows), fallback)
        return prediction

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        """Forecast the steps that end at `run.valid[rows]`."""
        raise NotImplementedError
