"""Plans what each portfolio adds up or pools, and drives a site's pool from its models' forecasts."""

from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from sunvane.backtesting.replay import Period
from sunvane.config import Config
from sunvane.messages import Forecast, Tick, VendorForecast
from sunvane.messages.context import LocalContext
from sunvane.models.history import ReadingBatch
from sunvane.products.combining.site import SitePool

Key = tuple[str, str]  # a site or portfolio, and the name of one of its forecasts


class PoolTask(NamedTuple):
    """`combined`, or a vendor as the official forecast, at one site or portfolio."""

    site: str
    name: str
    inputs: list[Key]
    vendors: list[VendorForecast]  # in the order that they became known


class SumTask(NamedTuple):
    """One forecast of a portfolio."""

    portfolio: str
    name: str
    inputs: list[Key]
    pools: bool  # it is a pool's, and so needs its members' forecasts whenever pools learn
    vendors: list[VendorForecast] | None  # None unless the portfolio has a pool of its own


def plan_sums(
    config: Config, wanted: Iterable[Key], pools: Iterable[PoolTask], made: Container[Key]
) -> list[SumTask]:
    """For the portfolios that are wanted, from those of their members' forecasts that were `made`."""
    own_pools, sums = {(task.site, task.name): task for task in pools}, []
    for site, name in wanted:
        if portfolio := config.portfolios.get(site):
            own = own_pools.get((site, name))
            inputs = own.inputs if own else [(member, name) for member in portfolio.members]
            inputs = [key for key in inputs if key in made]
            vendors = own.vendors if own else None
            sums.append(SumTask(site, name, inputs, config.is_pool(name), vendors))
    return sums


def known_at_issue(forecasts: Iterable[Forecast]) -> list[VendorForecast]:
    return [
        VendorForecast(site=f.site, available_at=f.issue_time, forecast=f, known_at=f.issue_time)
        for f in forecasts
    ]


def replay_site_pool(
    config: Config,
    period: Period,
    task: PoolTask,
    models: Mapping[str, Iterable[Forecast]],
    readings: ReadingBatch,
    ticks: Mapping[int, Tick],
) -> Iterator[Forecast]:
    """The site's official forecasts, had the task's name been the official one."""
    pool, vendors, fed_until = SitePool(config, LocalContext(task.site)), deque(task.vendors), -1
    for together in zip(*models.values(), strict=True):
        now = together[0].issue_time
        pool.add_readings(readings.arrived(fed_until, now), period.keep_flagged)
        while vendors and vendors[0].known_at <= now:
            pool.add(vendors.popleft())
        fed_until, tick = now, ticks[now].model_copy(update={"official": task.name})
        yield pool.on_tick(tick, dict(zip(models, together, strict=True)))[task.name]
