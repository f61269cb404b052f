"""Drives the engine and the products from memory, as the services drive them from the log."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from heapq import merge
from itertools import groupby
from typing import NamedTuple, cast

from sunvane.config import Config
from sunvane.core.times import DAY, HORIZON, Calendar
from sunvane.engine.fleet import Fleet
from sunvane.engine.forecaster import Forecaster
from sunvane.engine.issuing import Issued
from sunvane.engine.model_files import pack, version_of
from sunvane.engine.refit import RefitJob, activation_of
from sunvane.engine.scheduler import Scheduler, SchedulerState
from sunvane.ingest.arrivals import Moment, Phase
from sunvane.ingest.history import IngestedHistory
from sunvane.ingest.writer import LimitNotice, Notice, RunNotice
from sunvane.messages import Activation, Forecast, Refit, Tick, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import MemberUpdate
from sunvane.models import Model
from sunvane.models.availability import AvailabilitySchedule
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import END_OF_TIME, ReadingBatch, SiteData
from sunvane.products import desk
from sunvane.products.portfolio.aggregator import Aggregator
from sunvane.products.registry import PRODUCTS
from sunvane.products.warnings.site import with_warnings


@dataclass(frozen=True)
class Period:
    """When a replay issues and refits. Forecasts are issued from `start` and before `end`."""

    start: int
    end: int
    refit: Calendar = "monthly"
    every: int | None = None  # None issues on each weather run
    horizon: int = HORIZON
    keep_flagged: bool = False
    product: str | None = None  # the market product to make of the forecasts

    def applied_to(self, config: Config) -> Config:
        """The configuration under which a live system would keep this timetable."""
        return config.changed(
            forecast=config.forecast.model_copy(update={"every": self.every or END_OF_TIME}),
            training=config.training.model_copy(update={"refit": self.refit, "warm_up": 0}),
            market=config.market if self.product else {},
        )

    def keeps(self, tick: Tick) -> bool:
        return tick.available_at % (self.every or 1) == 0


@dataclass
class MemoryFits:
    """A model store for one model at one site."""

    fits: dict[str, FittedModel] = field(default_factory=dict)

    def save(self, fitted: FittedModel) -> str:
        self.fits = {(version := version_of(pack(fitted))): fitted}
        return version

    def load(self, version: str) -> FittedModel:
        return self.fits[version]


class SiteTask(NamedTuple):
    site: str
    model: Model
    data: dict[str, SiteData]  # the site's, and its neighbours' if the model uses them
    notices: dict[tuple[int, Phase], list[Notice]]
    fleet: Fleet | None = None

    @classmethod
    def of(
        cls, config: Config, site: str, model: Model, histories: Mapping[str, IngestedHistory]
    ) -> "SiteTask":
        neighbours = config.sites[site].neighbours
        notices: defaultdict[tuple[int, Phase], list[Notice]] = defaultdict(list)
        for name in (site, *neighbours):
            for moment, listed in histories[name].notices.items():
                notices[moment] += (n for n in listed if name == site or isinstance(n, RunNotice))
        followed = (site, *(neighbours if model.uses_neighbours else ()))
        return cls(site, model, {name: histories[name].data for name in followed}, dict(notices))


class SiteReplay:
    """One model at one site. With `fitted`, that fit stands in for every refit."""

    def __init__(
        self, config: Config, period: Period, task: SiteTask, fitted: FittedModel | None = None
    ) -> None:
        self._config, self._period, self._task, self._fitted = config, period, task, fitted
        self._context, self._limits = LocalContext(task.site), AvailabilitySchedule()
        self._fits, self._fed_until = MemoryFits(), -1
        self._scheduler = Scheduler(
            config, "data", self._context, SchedulerState(), self._limits, [task.model.name]
        )
        site = config.sites[task.site]
        asked = config.forecast.quantiles, self._fits.load, period.horizon, period.keep_flagged
        self.forecaster = Forecaster(task.model, site, config.sources_of(site), *asked)
        self.failures: list[str] = []  # why refits failed

    def forecasts(self) -> Iterator[Forecast]:
        """As they would be published: the official model's have warnings."""
        model = self._task.model
        official = model.name == self._config.official_of(self.forecaster.site)
        return (with_warnings(model, i) if official else i.forecast for i in self.issued())

    def issued(self) -> Iterator[Issued]:
        start, end = self._period.start, self._period.end
        # As on the wall clock, pulses keep the calendar going while no input arrives.
        times = [*self._task.notices, *((day, Phase.PULSE) for day in range(start, end, DAY))]
        moments = [Moment(time, phase, []) for time, phase in sorted(times) if time < end]
        for moment in moments:
            if moment[:2] < (start, Phase.REFIT):
                self._scheduler.pass_history(moment.time, self._notices(moment, moment.time))
        moments = [moment for moment in moments if moment[:2] >= (start, Phase.REFIT)]
        moments.append(Moment(end, Phase.REFIT, []))
        self._scheduler.begin(start)
        finished = False
        while not finished:
            finished = self._scheduler.play(moments, self._notices)
            for entry in self._context.drain(topics.INPUTS):
                match entry:
                    case Refit():
                        self._scheduler.activate(self._refit(entry), entry.available_at)
                    case Activation():
                        self.forecaster.activate(entry)
                    # A forecast that is not kept may still add to the model's track record.
                    case Tick() if self._period.keeps(entry) or self._task.model.recalibrates:
                        self._feed(entry.available_at)
                        if (issued := self.forecaster.issue(entry)) and self._period.keeps(entry):
                            yield issued

    def _notices(self, moment: Moment, now: int) -> list[Notice]:
        notices = self._task.notices.get(moment[:2], [])
        for notice in notices:
            if isinstance(notice, LimitNotice):
                self._limits.add(notice.limit)
        return notices

    def _refit(self, order: Refit) -> Activation:
        model, site, sources = self._task.model, self.forecaster.site, self.forecaster.sources
        if self._fitted:
            return activation_of(order, {model.name: self._fits.save(self._fitted)}, {})
        previous = {model.name: next(iter(self._fits.fits))} if self._fits.fits else {}
        job = RefitJob(order, site, sources, self._config.upgrades, [model], previous)
        activation = job.run(
            self._task.data, self._fits, self._period.keep_flagged, self._task.fleet
        )
        self.failures += activation.failures.values()
        return activation

    def _feed(self, now: int) -> None:
        """Give the forecaster what has arrived since the last tick."""
        for name, data in self._task.data.items():
            arrived = data.arrived(self._fed_until, now)
            self.forecaster.add_readings(name, arrived.ledger)
            for run in arrived.runs:
                self.forecaster.histories[name].add_run(run)
        self._fed_until = now


def replay_portfolio(
    config: Config,
    period: Period,
    name: str,
    model: str,
    forecasts: Iterable[Iterable[Forecast]],
    readings: Mapping[str, ReadingBatch],
) -> Iterator[Forecast]:
    """The portfolio's forecasts, had `model` been the official one of every member."""
    sites = tuple(site.model_copy(update={"official": model}) for site in config.site)
    context, fed_until = LocalContext(name), -1
    aggregator = Aggregator(config.changed(site=sites), context, period.horizon)

    def published(now: int) -> list[Forecast]:
        aggregator.take(MemberUpdate(time=now))
        aggregator.flush()
        return cast(list[Forecast], context.drain(topics.OFFICIAL))

    in_order = merge(*forecasts, key=lambda forecast: forecast.issue_time)
    for now, together in groupby(in_order, lambda forecast: forecast.issue_time):
        for member, batch in readings.items():
            aggregator.member(member).add_readings(batch.arrived(fed_until, now))
        for forecast in together:
            aggregator.take(MemberUpdate(forecast=forecast, official=True, on_run=True))
        fed_until = now
        yield from published(now)
    yield from published(END_OF_TIME)


def replay_market(
    config: Config, period: Period, name: str, forecasts: Iterable[Forecast]
) -> Iterator[Forecast]:
    """What the desk publishes of the period's product, had these been the official forecasts."""
    context = LocalContext(name)
    [topic] = [product.topic for product in PRODUCTS if product.name == period.product]
    for forecast in forecasts:
        desk.take_forecast(config, forecast, context)
        yield from cast(list[Forecast], context.drain(topic))
