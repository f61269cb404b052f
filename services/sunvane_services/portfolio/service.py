"""Feeds members' updates to each portfolio's aggregator."""

from collections.abc import Iterator

from sunvane.config import Config
from sunvane.messages import topics
from sunvane.messages.context import Context
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.state import State
from sunvane.products.portfolio.aggregator import Aggregator
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service


class PortfolioService(Service):
    group = "portfolio"
    topics = (topics.MEMBERS,)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if context.key in self._config.portfolios:
            Aggregator(self._config, context).take(MemberUpdate.model_validate_json(record.value))
        return True

    def flush(self, context: Context) -> None:
        if context.key in self._config.portfolios:
            Aggregator(self._config, context).flush()

    def gauges(self, state: State) -> Iterator[Gauge]:
        if state.key in self._config.portfolios and (rounds := state.get_json("rounds")):
            labels, site = {"site": state.key}, self._config.subjects[state.key]
            yield Gauge("clock_timestamp_seconds", labels, rounds["clock"])
            yield Gauge("schedule_seconds", labels, max(self._config.forecast.every, site.step))
