"""A backtest from its options to its results."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sunvane.backtesting.dask_cluster import DaskCluster
from sunvane.backtesting.fleet import with_fleet
from sunvane.backtesting.market import MarketTask
from sunvane.backtesting.parallel import run_tasks
from sunvane.backtesting.pooling import PoolTask, known_at_issue
from sunvane.backtesting.replay import Period, SiteTask
from sunvane.config import COMBINED, Config
from sunvane.config.market import Market
from sunvane.core.errors import InputError, require_known
from sunvane.core.times import HORIZON, HOUR, Calendar, iso, parse_duration
from sunvane.ingest.history import IngestedHistory, ingest_history
from sunvane.ingest.validation import Validator
from sunvane.ingest.vendors import POOL_MEMORY
from sunvane.messages import DayAhead, Forecast
from sunvane.messages.money import Money
from sunvane.messages.tables import forecasts_in
from sunvane.models import Model
from sunvane.models.history import SiteData
from sunvane.products.base import ForecastPublication
from sunvane.products.bids import Costs
from sunvane.products.portfolio.sums import summed_readings
from sunvane.products.registry import PRODUCTS
from sunvane.verification.report import SiteResults, product_results
from sunvane.verification.report.money import SiteMoney


def quantile_percents(quantiles: int | Sequence[int]) -> tuple[int, ...]:
    """From a number of evenly spaced levels, or from the levels themselves."""
    if isinstance(quantiles, int):
        if 0 < quantiles < 100 and 100 % (quantiles + 1) == 0:
            return tuple(range(spacing := 100 // (quantiles + 1), 100, spacing))
    elif 0 < len(quantiles) == len(set(quantiles) & set(range(1, 100))):
        return tuple(sorted(map(int, quantiles)))
    raise InputError(
        "quantiles (--quantiles) takes a number of even levels (3, 9, 19, 49, 99), "
        "or whole percents such as 10,50,90"
    )


def _sites_of(config: Config, names: Iterable[str]) -> list[str]:
    """These sites, with each portfolio replaced by its members."""
    portfolios = config.portfolios
    each = (portfolios[name].members if name in portfolios else [name] for name in names)
    return list(dict.fromkeys(site for sites in each for site in sites))


def _data_of(config: Config, name: str, histories: dict[str, IngestedHistory]) -> SiteData:
    if (portfolio := config.portfolios.get(name)) is None:
        return histories[name].data
    readings = {member: histories[member].data.readings for member in portfolio.members}
    return SiteData(summed_readings(portfolio, readings), [])


def site_data(validator: Validator, names: Sequence[str]) -> dict[str, SiteData]:
    """The readings and runs of these sites and portfolios, as their inboxes would hold them."""
    histories = ingest_history(validator, _sites_of(validator.config, names))
    return {name: _data_of(validator.config, name, histories) for name in names}


def _with_default_markets(config: Config) -> Config:
    """Each site trades in its own time zone."""
    zones: dict[str, list[str]] = {}
    for name in config.subjects:
        zones.setdefault(config.zone_of(name), []).append(name)
    return config.changed(
        market={zone: Market(timezone=zone, sites=tuple(names)) for zone, names in zones.items()}
    )


class Backtest:
    """Checks the options when it is made. Then call `load`, `run` and `results` in turn."""

    def __init__(
        self,
        config: Config,
        start: int,
        end: int,
        *,
        models: Sequence[str | Model] | None = None,
        sites: Sequence[str] | None = None,
        refit: Calendar = "monthly",
        quantiles: int | Sequence[int] | None = None,
        horizon: str = "72h",
        issue: str = "runs",
        keep_flagged: bool = False,
        intraday: bool = False,
        dask: str | None = None,
    ) -> None:
        self.notes: list[str] = []  # for the user
        scorable = [p.name for p in PRODUCTS if isinstance(p, ForecastPublication)]
        product = issue if issue in scorable else None
        if intraday and issue != "day-ahead":
            raise InputError("--intraday trades on from day-ahead bids; add --issue day-ahead")
        if product and not config.market:
            self.notes.append(
                "No [market] is configured, so the gate is at 12:00 in each site's zone, or UTC"
            )
            config = _with_default_markets(config)
        if quantiles is not None:
            forecast = {"quantiles": quantile_percents(quantiles)}
            config = config.changed(forecast=config.forecast.model_copy(update=forecast))
        for name in sites or ():
            require_known("site", name, config.subjects)
            if product and name not in config.markets:
                raise InputError(f"{name} is in no market")
        every = None if product or issue == "runs" else parse_duration(issue)
        if intraday:
            every = math.lcm(max(config.forecast.every, HOUR), HOUR)
        longest = HORIZON if product else parse_duration(horizon)
        self.config = config
        self.period = Period(start, end, refit, every, longest, keep_flagged, product, intraday)
        names = sites or [*(config.markets if product else config.subjects)]
        # The names of the pooled forecasts, and the models, that each site and portfolio gets.
        self.pools = self._choose_pools(names, models)
        self._asked = [m for m in models or () if not (isinstance(m, str) and config.is_pool(m))]
        self.models = self._choose(names, self._asked) if self._asked or not models else {}
        self.models = {
            n: self.models.get(n, []) for n in names if n in self.models or n in self.pools
        }
        steps = [config.subjects[name].step for name in self.models]
        if start >= end:
            raise InputError("the start (--from) must be before the end (--to)")
        if not max(steps) <= longest <= HORIZON:
            raise InputError("--horizon must be from one step to 72h")
        if every is not None and (not every or any(every % step for step in steps)):
            products = ", ".join(map(repr, scorable))
            raise InputError(
                f"--issue must be 'runs', {products} or a multiple of each site's step"
            )
        self._dask = dask
        if dask is not None:  # so that a wrong cluster is reported before the history is read
            DaskCluster(dask, config, self.period).close()
        self.tasks: list[SiteTask] = []
        self._pool_tasks: list[PoolTask] = []
        self._market_tasks: dict[str, MarketTask] = {}
        self._money: dict[tuple[str, str], list[Money]] = {}
        self.data: dict[str, SiteData] = {}

    def needs_vendors(self, prices: Mapping[str, Costs]) -> bool:
        """Whether `load` has a use for their past forecasts."""
        settles = self.period.product and any(costs.prices for costs in prices.values())
        return bool(self.pools or settles)

    def _choose_pools(
        self, names: Sequence[str], models: Sequence[str | Model] | None
    ) -> dict[str, list[str]]:
        config = self.config
        if not models:
            official = {name: config.official_of(config.subjects[name]) for name in names}
            return {
                name: list(filter(config.is_pool, dict.fromkeys([official[name], COMBINED])))
                for name in names
                if name in config.pooled or official[name] == COMBINED
            }
        asked = [model for model in models if isinstance(model, str) and config.is_pool(model)]
        if not asked:
            return {}
        config.check_combined_name()
        return {name: list(dict.fromkeys(asked)) for name in names}

    def _choose(
        self, names: Sequence[str], models: Sequence[str | Model] | None
    ) -> dict[str, list[Model]]:
        """The models of each site. A portfolio gets those that all its members have."""
        config, chosen = self.config, {}
        built = [config.build(model) if isinstance(model, str) else model for model in models or ()]
        asked = [model for place, model in enumerate(built) if model not in built[:place]]
        if len({model.name for model in asked}) < len(asked):
            raise InputError("two of the models have the same name")
        for name in names:
            members = [config.sites[member] for member in _sites_of(config, [name])]
            shared = asked or [
                config.build(model)
                for model in config.models_of(members[0])
                if all(model in config.models_of(site) for site in members)
            ]
            if suited := [m for m in shared if all(site.kind in m.kinds for site in members)]:
                chosen[name] = suited
        for model in asked:
            if not any(model in suited for suited in chosen.values()):
                kinds = " and ".join(model.kinds)
                raise InputError(f"{model.name} is for {kinds} sites, and none is selected")
        if not chosen and not self.pools:
            raise InputError("the portfolio's members have no model in common; give --models")
        return chosen

    def load(
        self,
        validator: Validator,
        past_forecasts: Sequence[Forecast] = (),
        prices: Mapping[str, Costs] | None = None,
    ) -> None:
        """Take the history. What the inboxes refuse of it is added to the validator's refusals.

        `past_forecasts` are the vendors', in order of issue, and `prices` are by site.
        """
        config, period = self.config, self.period
        sites = _sites_of(config, self.models)
        neighbours = [other for site in sites for other in config.sites[site].neighbours]
        histories = ingest_history(validator, [*sites, *neighbours])
        arrivals = {site: [run.available_at for run in histories[site].data.runs] for site in sites}
        issuing = {
            site
            for site, times in arrivals.items()
            if period.every or period.product or any(period.start <= t < period.end for t in times)
        }
        if not issuing and not self.pools:
            span = "the history has no runs; try --issue 1h"
            if times := [time for times in arrivals.values() for time in times]:
                span = f"runs arrive from {iso(min(times))} to {iso(max(times))}"
            raise InputError(
                f"no forecast is issued from {iso(period.start)} to {iso(period.end)}: {span}"
            )
        needed: dict[tuple[str, str], Model] = {}
        for name, models in list(self.models.items()):
            members = [site for site in _sites_of(config, [name]) if site in issuing]
            needed |= {(site, model.name): model for site in members for model in models}
            self.data[name] = _data_of(config, name, histories)
            if models and not members:
                self.notes.append(f"{name}: no weather run arrives in the period")
                self.models[name] = []
        feeding = self._plan_pools(past_forecasts)
        self.tasks = [
            SiteTask.of(config, site, model, histories)._replace(pooled=(site, name) in feeding)
            for (site, name), model in (feeding | needed).items()
        ]
        self.tasks = with_fleet(config, period, self.tasks, histories, validator)
        if period.product:
            self._plan_markets(histories, past_forecasts, prices or {})

    def _plan_markets(
        self,
        histories: Mapping[str, IngestedHistory],
        past_forecasts: Sequence[Forecast],
        prices: Mapping[str, Costs],
    ) -> None:
        config, period = self.config, self.period
        vendors: dict[str, list[Forecast]] = {}
        for forecast in past_forecasts:
            if period.start - HORIZON <= forecast.issue_time < period.end:
                vendors.setdefault(forecast.site, []).append(forecast)
        for name in self.models:
            book = prices[name].prices if name in prices else None
            if period.intraday and not book:
                raise InputError(f"--intraday needs prices for {name}: its market's, or --prices")
            if not book and config.markets[name].bidding == "best-value":
                self.notes.append(f"{name}: its market has no prices for best-value bids to use")
            members = {site: histories[site] for site in _sites_of(config, [name])}
            known = known_at_issue(vendors.get(name, ()))
            self._market_tasks[name] = MarketTask.of(config, period, name, book, members, known)

    def _plan_pools(self, past_forecasts: Sequence[Forecast]) -> dict[tuple[str, str], Model]:
        """Make the pools' tasks. Returns the models whose forecasts they take, by site and name."""
        config, period = self.config, self.period
        feeding: dict[tuple[str, str], Model] = {}
        tasks: dict[tuple[str, str], PoolTask] = {}
        by_site: dict[str, list[Forecast]] = {}
        for forecast in past_forecasts:
            if period.start - POOL_MEMORY <= forecast.issue_time < period.end:
                by_site.setdefault(forecast.site, []).append(forecast)

        def plan(site: str, name: str) -> tuple[str, str]:
            inputs = []
            if not config.is_pool(name):
                feeding[site, name] = config.build(name)
                return site, name
            if site in config.sites:
                for model in self._models_to_pool(site):
                    feeding[site, model.name] = model
                    inputs.append((site, model.name))
            elif site in config.pooled or site in by_site:
                members = config.portfolios[site].members
                inputs = [plan(m, config.official_of(config.sites[m])) for m in members]
            else:  # a portfolio without vendors of its own adds up its members' pools
                for member in config.portfolios[site].members:
                    plan(member, name)
                return site, name
            tasks[site, name] = PoolTask(site, name, inputs, known_at_issue(by_site.get(site, ())))
            return site, name

        for site, names in self.pools.items():
            for name in names:
                plan(site, name)
        self.notes += [
            f"{site}: [history] forecasts has no vendor's forecast for it in the period"
            for site in dict.fromkeys(site for site, _ in tasks)
            if self.config.verification.vendors and site not in by_site
        ]
        self._pool_tasks = list(tasks.values())
        return feeding

    def _models_to_pool(self, name: str) -> list[Model]:
        """As it would live. A site that does not pool yet takes the models that were asked for."""
        config, site = self.config, self.config.sites[name]
        asked = [config.build(m) if isinstance(m, str) else m for m in self._asked]
        suited = {model.name: model for model in asked if site.kind in model.kinds}
        names = config.pooled_models_of(site)
        if suited and name not in config.pooled:
            names = sorted(suited, key=lambda model: model != config.own_model_of(site))
        return [suited.get(model) or config.build(model) for model in names]

    def _names(self, site: str) -> list[str]:
        """Of the forecasts that are made for a site or portfolio."""
        return [*(model.name for model in self.models[site]), *self.pools.get(site, ())]

    def run(self, target: Path, progress: Callable[[float], None] = lambda share: None) -> None:
        """Write the forecasts to a Parquet file. `progress` is told the share that is done."""
        wanted = [(site, name) for site in self.models for name in self._names(site)]
        readings = {task.site: task.data[task.site].readings for task in self.tasks}
        tasks = self.tasks, self._pool_tasks, self._market_tasks
        failures, self._money = run_tasks(
            self.config, self.period, *tasks, wanted, readings, target, progress, self._dask
        )
        self.notes += failures

    def _bidder(self, site: str) -> str:
        """The official forecast, or else the first model."""
        names, official = self._names(site), self.config.official_of(self.config.subjects[site])
        return official if official in names else names[0]

    def money(self) -> dict[str, SiteMoney]:
        """After a day-ahead backtest: for each site with prices, what each model's bids earned."""
        by_site: dict[str, SiteMoney] = {}
        for (site, model), days in self._money.items():
            by_site.setdefault(site, SiteMoney(self._bidder(site), {})).days[model] = days
        return by_site

    def bids(self, forecasts: Path) -> pd.DataFrame:
        """After a day-ahead backtest: the official forecast's bids, or else the first model's."""
        rows: list[tuple[str, str, float]] = []
        for site in filter(self._names, self.models):
            official = self.config.official_of(self.config.subjects[site])
            if (name := self._bidder(site)) != official:
                self.notes.append(f"{site}: the bids are {name}'s, since {official} did not run")
            table = pq.read_table(forecasts, filters=[("site", "=", site), ("model", "=", name)])
            for day in forecasts_in(table, DayAhead):
                rows += (
                    (site, iso(end), bid) for end, bid in zip(day.valid_time, day.bid, strict=True)
                )
        return pd.DataFrame(rows, columns=["site", "valid_time", "bid"])

    def results(self, forecasts: Path) -> Iterator[SiteResults]:
        """Each site's forecasts and readings, for `build_report`."""
        pair = product_results if self.period.product else SiteResults.of
        for name in self.models:
            if len(table := pq.read_table(forecasts, filters=[("site", "=", name)])):
                tables = {m: table.filter(pc.equal(table["model"], m)) for m in self._names(name)}
                yield pair(self.config.subjects[name], tables, self.data[name])

    @property
    def caption(self) -> str:
        period = self.period
        text = f"Backtest from {iso(period.start)} to {iso(period.end)}, refits {period.refit}"
        text += f", {period.product}" if period.product else ""
        return text + " and intraday" * period.intraday
