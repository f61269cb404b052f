"""Drives a site's or a portfolio's pool from the forecasts that its models have made."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sunvane.backtesting.replay import Period
from sunvane.config import Config
from sunvane.messages import Forecast, Tick, VendorForecast
from sunvane.messages.context import LocalContext
from sunvane.models.history import ReadingBatch
from sunvane.products.combining.site import SitePool


class PoolTask(NamedTuple):
    """`combined`, or a vendor as the official forecast, at one site or portfolio."""

    site: str
    name: str
    inputs: list[tuple[str, str]]  # the site and the name of each forecast that it takes
    vendors: list[VendorForecast]  # in the order that they became known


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
