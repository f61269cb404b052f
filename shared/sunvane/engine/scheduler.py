"""Moves one site's clock through its input, and puts ticks, refits and activations in its inbox."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.engine.schedule import Schedule, ScheduleState
from sunvane.ingest.arrivals import Moment, Phase
from sunvane.ingest.validation import Clock
from sunvane.ingest.writer import Notice, RunNotice
from sunvane.messages import Activation, Refit, Tick, topics
from sunvane.messages.context import Context
from sunvane.models.availability import AvailabilitySchedule


@dataclass
class SchedulerState:
    schedule: ScheduleState = field(default_factory=ScheduleState)
    setup: str = ""  # digest of the configuration that the models were trained under
    awaited: int | None = None  # on the data clock, the refit that holds everything back
    done: int = 0  # how many moments `play` had handled when it had to wait for that refit
    issue_when_trained: bool = False
    newest: dict[str, str] = field(default_factory=dict)  # each model's last trained version
    pins: dict[str, str] = field(default_factory=dict)  # versions that refits do not replace


def setup_digests(config: Config, site: Site) -> list[str]:
    """Of the settings whose change makes a site's fits out of date: today's digest, and 0.1's."""
    models = [f"{name}{config.build(name).model_dump_json()}" for name in config.models_of(site)]
    if site.id in config.pooled:  # its service learns of its models' versions from a refit
        models += config.pooled_models_of(site)
    sources, harmless = config.sources_of(site), {"aliases", "ramp_size", "ramp_within"}
    harmless |= {"generating_units", "outages"}
    upgrades, digests = [config.upgrades[source] for source in sources], []
    for ignored in (harmless | {"official", "models"}, harmless):
        plant = site.model_dump_json(exclude_defaults=True, exclude=ignored)
        text = repr((plant, models, sources, config.training.refit, upgrades))
        digests.append(hashlib.sha256(text.encode()).hexdigest()[:16])
    return digests


class Scheduler:
    def __init__(
        self,
        config: Config,
        clock: Clock,
        context: Context,
        state: SchedulerState,
        limits: AvailabilitySchedule,
        models: list[str] | None = None,
    ) -> None:
        """`models` are those that ticks and refits name; by default, the site's."""
        self._config, self._wall, self._context = config, clock == "wall", context
        self._site, self._state = (site := config.sites[context.key]), state
        self._setups = context.cached("setup", lambda: setup_digests(config, site))
        self.schedule = Schedule(
            config, site, models or config.models_of(site), state.schedule, limits
        )

    @property
    def now(self) -> int:
        return self._state.schedule.clock

    @property
    def waiting(self) -> bool:
        """On the data clock, time stands still from a refit until its activation."""
        return self._state.awaited is not None

    def _move_to(self, time: int) -> None:
        self._state.schedule.clock = max(self.now, time)

    def play(self, moments: Sequence[Moment], write: Callable[[Moment, int], list[Notice]]) -> bool:
        """For each moment, send what is due before it, and have `write` put its input in the inbox.

        Returns False if it must wait for a refit. Called again with the same moments, it goes on.
        """
        for moment in moments[self._state.done :]:
            if not self._advance(moment.time, moment.phase):
                return False
            self._move_to(moment.time)
            self._observe(write(moment, self.now), self.now, act=True)
            if moment.phase == Phase.WEATHER:
                self._check_weather(self.now)
                self._advance(self.now, Phase.SCHEDULED_TICK)
            self._state.done += 1
        self._state.done = 0
        return True

    def pass_history(self, time: int, notices: list[Notice]) -> None:
        """History trains the models. No forecasts are issued for it."""
        calendar = self._state.schedule
        calendar.first_seen = min(calendar.first_seen or time, time)
        self._move_to(time)
        self._observe(notices, time, act=False)

    def _observe(self, notices: list[Notice], time: int, act: bool) -> None:
        for notice in notices:
            if isinstance(notice, RunNotice):
                self.schedule.saw_run(notice, time, act)
            else:
                self.schedule.saw_limit(notice.limit.start, notice.until, time)

    def begin(self, time: int) -> None:
        """Start the calendar afresh once history has been loaded, with a refit."""
        self._move_to(time)
        self._state.schedule.next_tick = None
        self.schedule.start(self.now)
        self.refit_now()

    def refit_now(self) -> None:
        self._state.setup, self._state.issue_when_trained = self._setups[0], self._wall
        self.send(self.schedule.refit(self.now))

    def activate(self, activation: Activation, received_at: int) -> None:
        """Take the outcome of a refit. Models that failed keep their version, and are tried again."""
        state = self._state
        self._catch_up(received_at)
        state.newest |= activation.versions
        # A refit from before the clock was set back must not date the models ahead.
        trained_until = min(activation.trained_until, self.now)
        self._announce(
            activation.model_copy(
                update={"trained_until": trained_until, "trained": activation.versions}
            )
        )
        for name in (*activation.versions, *activation.failures):
            self._context.alert("training-failed", name, self.now, activation.failures.get(name))
        if activation.failures:
            self.schedule.retry_tomorrow(list(activation.failures))
        if trained_until >= (state.awaited or 0):
            state.awaited = None
        if state.issue_when_trained:
            state.issue_when_trained = False
            self.send(self.schedule.tick(self.now, all_models=True))

    def pin(self, model: str, version: str | None, received_at: int) -> None:
        """Hold a model at a version, or with None return it to its newest; and issue at once."""
        self._catch_up(received_at)
        self._state.pins.pop(model, None)
        self._state.pins |= {model: version} if version else {}
        if version := version or self._state.newest.get(model):
            site, now, versions = self._site.id, self.now, {model: version}
            self._announce(
                Activation(site=site, available_at=now, trained_until=now, versions=versions)
            )
            self.send(self.schedule.tick(now, all_models=True))

    def _announce(self, activation: Activation) -> None:
        pins = self._state.pins
        versions = {name: pins.get(name, version) for name, version in activation.versions.items()}
        changes = {"available_at": self.now, "versions": versions, "pinned": sorted(pins)}
        self._context.send(topics.INPUTS, activation.model_copy(update=changes))

    def _catch_up(self, received_at: int) -> None:
        """On the wall clock, any message also tells the time."""
        if self._wall:
            self._advance(received_at, Phase.READING)
            self._move_to(received_at)

    def _advance(self, time: int, phase: Phase) -> bool:
        """Send all that is due before `phase` at `time`. False if a refit must end first."""
        if self.waiting:
            return False
        self.schedule.start(time)
        if self._wall:
            self.schedule.skip_missed(time)
        if self._state.setup not in ("", *self._setups):
            self.refit_now()
        self._state.setup = self._setups[0]
        silent_since = None if self._wall else self.now
        while not self.waiting:
            if (due := self.schedule.next_due(time, phase, silent_since)) is None:
                return True
            self.send(due)
        return False

    def send(self, order: Refit | Tick) -> None:
        if isinstance(order, Refit):
            pinned = sorted(self._state.pins.values())
            self._context.send(topics.INPUTS, order.model_copy(update={"pinned": pinned}))
            if not self._wall:
                self._state.awaited = order.available_at
            return
        self._context.send(topics.INPUTS, order)
        self._check_weather(order.available_at)
        lost = self._context.raised("log-lost", "log")
        if lost and order.available_at > lost.time + DAY:
            self._context.alert("log-lost", "log", order.available_at, None)

    def _check_weather(self, now: int) -> None:
        stale, seen = self.schedule.stale(now), self._state.schedule.feeds
        for source in dict.fromkeys([*self._config.sources_of(self._site), *seen]):
            self._context.alert("stale-weather", source, now, stale.get(source))
