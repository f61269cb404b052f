"""From what a backtest is asked for to its tasks."""

from dataclasses import dataclass

from sunvane.config import Config
from sunvane.core.errors import InputError, require_known
from sunvane.core.times import iso
from sunvane.ingest.validation import Validator
from sunvane.models import MODELS, names_for
from sunvane.models.history import SiteData
from sunvane_services.backtest.products import portfolio_ledger
from sunvane_services.backtest.replay import Task
from sunvane_services.backtest.timeline import Period, plan, records_of, runs_by_site


@dataclass(frozen=True)
class Backtest:
    config: Config
    period: Period
    percents: tuple[int, ...]
    wanted: dict[str, list[str]]  # the models of each site and portfolio that has results
    records: dict[str, SiteData]
    tasks: list[Task]  # also for the members of a wanted portfolio


def sites_of(config: Config, name: str) -> list[str]:
    return list(config.portfolios[name].members) if name in config.portfolios else [name]


def choose(
    config: Config, sites: list[str] | None, models: list[str] | None
) -> dict[str, list[str]]:
    """The models of each site. A portfolio gets those that all its members have."""
    for name in sites or ():
        require_known("site", name, config.subjects)
    for name in models or ():
        require_known("model", name, MODELS)
    wanted = {}
    for name in sites or config.subjects:
        members = [config.sites[member] for member in sites_of(config, name)]
        each = [
            [m for m in models or config.models_of(s) if m in names_for(s.kind)] for s in members
        ]
        if shared := [model for model in each[0] if all(model in own for own in each)]:
            wanted[name] = shared
    for name in models or ():
        if not any(name in names for names in wanted.values()):
            raise InputError(
                f"{name} is for {' and '.join(MODELS[name].kinds)} sites, and none is selected"
            )
    if not wanted:
        raise InputError("the portfolio's members have no model in common; give --models")
    return wanted


def records_for(config: Config, names: list[str], validator: Validator) -> dict[str, SiteData]:
    """Of these sites and portfolios, and of the portfolios' members."""
    runs = runs_by_site(validator)
    found = {
        site: records_of(config, config.sites[site], validator, runs.get(site, []))
        for site in dict.fromkeys(site for name in names for site in sites_of(config, name))
    }
    ledgers = {site: own.ledger for site, own in found.items()}
    return found | {
        name: SiteData(portfolio_ledger(config.portfolios[name], ledgers), [])
        for name in names
        if name in config.portfolios
    }


def prepare(
    config: Config,
    validator: Validator,
    wanted: dict[str, list[str]],
    period: Period,
    percents: tuple[int, ...],
) -> Backtest:
    needed: dict[str, dict[str, None]] = {}
    for name, models in wanted.items():
        for site_id in sites_of(config, name):
            needed.setdefault(site_id, {}).update(dict.fromkeys(models))
    neighbours = [other for name in needed for other in config.sites[name].neighbours]
    records = records_for(config, [*wanted, *neighbours], validator)
    runs, tasks = runs_by_site(validator), []
    for name, names in needed.items():
        site = config.sites[name]
        events = plan(config, site, runs, period, validator.limits)
        for model in map(config.build, names if events else ()):
            others = site.neighbours if model.uses_neighbours else ()
            seen = {other: records[other] for other in (name, *others)}
            tasks.append(
                Task(
                    site,
                    config.sources_of(site),
                    model,
                    seen,
                    events,
                    percents,
                    period,
                    config.upgrades,
                )
            )
    if not tasks:
        times = [run.available_at for found in records.values() for run in found.runs]
        span = (
            f"runs arrive from {iso(min(times))} to {iso(max(times))}"
            if times
            else "the history has no runs; try --issue 1h"
        )
        raise InputError(
            f"no forecast is issued from {iso(period.start)} to {iso(period.end)}: {span}"
        )
    busy = {task.site.id for task in tasks}
    wanted = {name: models for name, models in wanted.items() if busy & {*sites_of(config, name)}}
    return Backtest(config, period, percents, wanted, records, tasks)
