"""A backtest from its options to its results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from sunvane.backtesting.fleet import with_fleet
from sunvane.backtesting.parallel import run_tasks
from sunvane.backtesting.replay import Period, SiteTask
from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.errors import InputError, require_known
from sunvane.core.times import HORIZON, Calendar, iso, parse_duration
from sunvane.ingest.history import IngestedHistory, ingest_history
from sunvane.ingest.validation import Validator
from sunvane.models import Model
from sunvane.models.history import SiteData
from sunvane.products.portfolio.sums import summed_readings
from sunvane.products.registry import PRODUCTS
from sunvane.verification.report import SiteResults, product_results


def quantile_percents(numbers: Sequence[int]) -> tuple[int, ...]:
    """One number is a count of evenly spaced levels; several are the levels themselves."""
    if len(set(numbers)) == len(numbers) and all(0 < number < 100 for number in numbers):
        if len(numbers) > 1:
            return tuple(sorted(numbers))
        if numbers and 100 % (numbers[0] + 1) == 0:
            return tuple(range(spacing := 100 // (numbers[0] + 1), 100, spacing))
    raise InputError(
        "--quantiles takes a number of even levels (3, 9, 19, 49, 99) or percents such as 10,50,90"
    )


def _sites_of(config: Config, names: Iterable[str]) -> list[str]:
    """These sites, with each portfolio replaced by its members."""
    portfolios = config.portfolios
    each = (portfolios[name].members if name in portfolios else [name] for name in names)
    return list(dict.fromkeys(site for sites in each for site in sites))


def _data_of(config: Config, name: str, histories: dict[str, IngestedHistory]) -> SiteData:
    if (portfolio := config.portfolios.get(name)) is None:
        return histories[name].data
    readings = {member: histories[member].data.ledger for member in portfolio.members}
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
        quantiles: Sequence[int] | None = None,
        horizon: str = "72h",
        issue: str = "runs",
        keep_flagged: bool = False,
    ) -> None:
        self.notes: list[str] = []  # for the user
        product = issue if issue in (product.name for product in PRODUCTS) else None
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
        longest = HORIZON if product else parse_duration(horizon)
        self.config = config
        self.period = Period(start, end, refit, every, longest, keep_flagged, product)
        self.models = self._choose(
            sites or [*(config.markets if product else config.subjects)], models
        )
        steps = [config.subjects[name].step for name in self.models]
        if start >= end:
            raise InputError("the start (--from) must be before the end (--to)")
        if not max(steps) <= longest <= HORIZON:
            raise InputError("--horizon must be from one step to 72h")
        if every is not None and (not every or any(every % step for step in steps)):
            products = ", ".join(repr(product.name) for product in PRODUCTS)
            raise InputError(
                f"--issue must be 'runs', {products} or a multiple of each site's step"
            )
        self.tasks: list[SiteTask] = []
        self.data: dict[str, SiteData] = {}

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
        if not chosen:
            raise InputError("the portfolio's members have no model in common; give --models")
        return chosen

    def load(self, validator: Validator) -> None:
        """Take the history. What the inboxes refuse of it is added to the validator's refusals."""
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
        if not issuing:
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
            if not members:
                self.notes.append(f"{name}: no weather run arrives in the period")
                del self.models[name]
        self.tasks = [SiteTask.of(config, site, m, histories) for (site, _), m in needed.items()]
        self.tasks = with_fleet(config, period, self.tasks, histories, validator)

    def run(self, target: Path, progress: Callable[[float], None] = lambda share: None) -> None:
        """Write the forecasts to a Parquet file. `progress` is told the share that is done."""
        wanted = [(name, model.name) for name, models in self.models.items() for model in models]
        readings = {task.site: task.data[task.site].ledger for task in self.tasks}
        config = self.period.applied_to(self.config)
        self.notes += run_tasks(config, self.period, self.tasks, wanted, readings, target, progress)

    def results(self, forecasts: Path) -> Iterator[SiteResults]:
        """Each site's forecasts and readings, for `build_report`."""
        pair = product_results if self.period.product else SiteResults.of
        for name, models in self.models.items():
            if len(table := pq.read_table(forecasts, filters=[("site", "=", name)])):
                tables = {m.name: table.filter(pc.equal(table["model"], m.name)) for m in models}
                yield pair(self.config.subjects[name], tables, self.data[name])

    @property
    def caption(self) -> str:
        period = self.period
        text = f"Backtest from {iso(period.start)} to {iso(period.end)}, refits {period.refit}"
        return f"{text}, {period.product}" if period.product else text
