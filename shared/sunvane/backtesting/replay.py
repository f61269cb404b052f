"""Drives the engine and the products from memory, as the services drive them from the log."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from heapq import merge
from itertools import groupby
from typing import NamedTuple, cast

from sunvane.config import Config
from sunvane.config.tables import Verification
from sunvane.core.times import DAY, HORIZON, Calendar
from sunvane.engine.fleet import FleetAccess
from sunvane.engine.forecaster import Forecaster
from sunvane.engine.issuing import Issued
from sunvane.engine.model_files import pack, version_of
from sunvane.engine.refit import RefitJob, activation_of
from sunvane.engine.schedule import POOL_INTERVAL, tick_after
from sunvane.engine.scheduler import Scheduler, SchedulerState
from sunvane.ingest.arrivals import Moment, Phase
from sunvane.ingest.history import IngestedHistory
from sunvane.ingest.writer import LimitNotice, Notice, RunNotice
from sunvane.messages import Activation, Forecast, Refit, Tick, VendorForecast, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import MemberUpdate
from sunvane.models import Model
from sunvane.models.availability import AvailabilitySchedule
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import END_OF_TIME, ReadingBatch, SiteData
from sunvane.products.portfolio.aggregator import Aggregator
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
    intraday: bool = False  # also close the position before each step, on forecasts at `every`

    def applied_to(self, config: Config, pooling: bool = False) -> Config:
        """The configuration under which a live system would keep this timetable.

        With `pooling`, every site also issues when pools learn; without it, none does.
        """
        every = math.gcd(self.every or 0, POOL_INTERVAL) if pooling else self.every or END_OF_TIME
        return config.changed(
            forecast=config.forecast.model_copy(update={"every": every}),
            training=config.training.model_copy(update={"refit": self.refit, "warm_up": 0}),
            market=config.market if self.product else {},
            verification=config.verification if pooling else Verification(),
        )

    def keeps(self, issue_time: int) -> bool:
        return self.intraday or issue_time % (self.every or 1) == 0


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
    fleet: FleetAccess | None = None
    pooled: bool = False  # a pool takes its forecasts, and needs more of them than are kept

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
        self._timetable = period.applied_to(config)
        self._official = task.model.name == config.own_model_of(config.sites[task.site])
        config = period.applied_to(config, pooling=True) if task.pooled else self._timetable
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
        self.for_pool_only: set[int] = set()  # issue times that are not in the period's timetable
        self.ticks: dict[int, Tick] = {}  # by time; kept only for a pool

    def forecasts(self) -> Iterator[Forecast]:
        """As they would be published: the official model's have warnings."""
        model, official = self._task.model, self._official or self._task.pooled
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
                    case Tick():
                        yield from self._issue(entry)

    def _issue(self, tick: Tick) -> Iterator[Issued]:
        now, task = tick.available_at, self._task
        wanted = self._period.keeps(now) or task.pooled
        if task.pooled:
            self.ticks[now] = tick
            scheduled = tick_after(self._timetable, self.forecaster.site, now - 1) == now
            if not (self._period.keeps(now) and (tick.models or tick.reissue or scheduled)):
                self.for_pool_only.add(now)
        # A forecast that is not wanted may still add to the model's track record.
        if wanted or task.model.recalibrates:
            self._feed(now)
            if (issued := self.forecaster.issue(tick)) and wanted:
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
            self.forecaster.add_readings(name, arrived.readings)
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
    vendors: Iterable[VendorForecast] | None = None,
    ticks: Mapping[str, Mapping[int, Tick]] | None = None,
) -> Iterator[Forecast]:
    """The portfolio's forecasts, had `model` been the official one of every member.

    With `vendors`, had it been the portfolio's own official one, which pools them with its members.
    `ticks` are each member's, by time; without them, every forecast counts as caused by a run.
    """
    pools = vendors is not None
    config = period.applied_to(config, pooling=pools or config.is_pool(model))
    official = {"official": model if pools else None}
    tables = tuple(t.model_copy(update=official) if t.id == name else t for t in config.portfolio)
    sites = tuple(site.model_copy(update={"official": model}) for site in config.site)
    config = config.changed(portfolio=tables, site=config.site if pools else sites)
    context, fed_until, waiting = LocalContext(name), -1, deque(vendors or ())
    aggregator = Aggregator(config, context, period.horizon)

    def published(now: int) -> list[Forecast]:
        aggregator.take(MemberUpdate(time=now))
        aggregator.flush()
        sums = cast(list[Forecast], context.drain(topics.OFFICIAL))
        return [total.model_copy(update={"model": model}) for total in sums]

    in_order = merge(*forecasts, key=lambda forecast: forecast.issue_time)
    for now, together in groupby(in_order, lambda forecast: forecast.issue_time):
        for member, batch in readings.items():
            aggregator.member(member).add_readings(batch.arrived(fed_until, now))
        while waiting and waiting[0].known_at <= now:
            aggregator.take(MemberUpdate(vendor=waiting.popleft()))
        for forecast in together:
            tick = ticks[forecast.site][now] if ticks else None
            on_run, limits = (bool(tick.models), tick.limits) if tick else (True, [])
            aggregator.take(
                MemberUpdate(forecast=forecast, official=True, on_run=on_run, limits=limits)
            )
        fed_until = now
        yield from published(now)
    yield from published(END_OF_TIME)
