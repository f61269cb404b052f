"""When one site issues forecasts and refits its models."""

import statistics
from dataclasses import dataclass, field
from itertools import pairwise

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, HOUR, MINUTE, ceil_to, iso, next_boundary
from sunvane.ingest.arrivals import Phase
from sunvane.ingest.writer import RunNotice
from sunvane.messages import Refit, Tick
from sunvane.models.availability import LOOK_BACK, AvailabilitySchedule

POOL_INTERVAL = 6 * HOUR  # `combined` notes what its inputs say at each multiple of this
_PUNCTUAL = 5 * MINUTE  # an event that is overdue by more was missed during a stop
_MOST_AHEAD = 5  # seconds by which a burst of reissues may date forecasts ahead


@dataclass
class SourceState:
    """What is known of one weather source."""

    issues: list[int] = field(default_factory=list)  # the site's last few runs
    arrived_at: int = 0
    empty: int = 0  # issue time of the newest empty run
    newest: dict[str, int] = field(default_factory=dict)  # for each neighbour
    due: int | None = None  # when to issue for a run that has not been acted on


@dataclass
class ScheduleState:
    clock: int = 0
    first_seen: int = 0
    last_issue: int = 0
    next_tick: int | None = None
    next_refit: int | None = None
    reissue: bool = False  # availability has changed since the last forecast
    feeds: dict[str, SourceState] = field(default_factory=dict)
    issued_ahead: int = 0  # before the clock was last set back, forecasts were issued up to here
    rewinds: int = 0
    retry: list[str] = field(default_factory=list)  # if given, the next refit is for these alone
    retry_before: int = 0  # when the calendar's own refit, of every model, is due


def tick_after(config: Config, site: Site, time: int) -> int:
    """A site's next scheduled forecast. Its markets and pool, and its portfolios', add theirs."""
    names = (site.id, *config.holders.get(site.id, ()))
    calls = [config.markets[name].next_call(time) for name in names if name in config.markets]
    calls += [ceil_to(time + 1, POOL_INTERVAL) for name in names if name in config.pooled]
    return min([ceil_to(time + 1, max(config.forecast.every, site.step)), *calls])


class Schedule:
    def __init__(
        self,
        config: Config,
        site: Site,
        models: list[str],
        state: ScheduleState,
        limits: AvailabilitySchedule,
    ) -> None:
        self._config, self._site, self._models = config, site, models
        self.state, self._limits = state, limits

    def _tick_after(self, time: int) -> int:
        return tick_after(self._config, self._site, time)

    def start(self, time: int) -> None:
        """Begin the calendar at `time`, unless it has begun."""
        state = self.state
        state.first_seen = min(state.first_seen or time, time)
        if state.next_tick is None:
            state.clock = max(state.clock, time)
            state.next_tick = self._tick_after(time - 1)
            self._plan_refit(time)

    def _plan_refit(self, after: int) -> None:
        calendar = self._config.training.refit
        if calendar != "never" and after - self.state.first_seen < self._config.training.warm_up:
            calendar = "daily"
        self.state.next_refit, self.state.retry = next_boundary(after, calendar), []

    def refit(self, time: int, models: list[str] | None = None) -> Refit:
        self._plan_refit(time)
        return Refit(site=self._site.id, available_at=time, models=models or self._models)

    def retry_tomorrow(self, models: list[str]) -> None:
        """Fit these models again the next day, unless the calendar has a refit by then."""
        state, tomorrow = self.state, ceil_to(self.state.clock + 1, DAY)
        if state.next_refit and tomorrow < state.next_refit:
            state.retry_before, state.next_refit, state.retry = state.next_refit, tomorrow, models

    def saw_run(self, run: RunNotice, time: int, act: bool = True) -> None:
        """Note a run, and plan to issue once the neighbours' runs are in or the deadline passes."""
        feed = self.state.feeds.setdefault(run.source, SourceState())
        if run.site != self._site.id:
            if run.last_valid:
                feed.newest[run.site] = max(feed.newest.get(run.site, 0), run.issue_time)
        elif not run.last_valid:
            feed.empty = max(feed.empty, run.issue_time)
        else:
            feed.issues = sorted({*feed.issues, run.issue_time})[-8:]
            if run.issue_time == feed.issues[-1]:
                feed.arrived_at = time
            if act and run.last_valid > time and feed.due is None:
                feed.due = time + self._config.ingestion.run_deadline
        if feed.due is not None and all(
            feed.newest.get(name, 0) >= feed.issues[-1]
            for name in self._site.neighbours
            if run.source in self._config.sources_of(self._config.sites[name])
        ):
            feed.due = min(feed.due, time)

    def saw_limit(self, start: int, end: int, time: int) -> None:
        """A change of availability calls for a new forecast, if the last forecast covers it."""
        if self.state.last_issue and start < time + HORIZON and end > time:
            self.state.reissue = True

    def reissued(self, received_at: int) -> Tick | None:
        """The tick that a change of availability calls for. In a burst, it waits for a later message."""
        if not self.state.reissue or self.state.last_issue >= received_at + _MOST_AHEAD:
            return None
        return self.tick(self.state.clock, all_models=False).model_copy(update={"reissue": True})

    def stale(self, time: int) -> dict[str, str]:
        """The sources whose next run is overdue or came empty, and what is wrong with each."""
        reasons = {}
        for name in self._config.sources_of(self._site):
            feed = self.state.feeds.get(name, SourceState())
            newest = feed.issues[-1] if feed.issues else 0
            using = (
                f"the newest sound run is from {iso(newest)}" if newest else "there is no sound run"
            )
            gaps = [b - a for a, b in pairwise(feed.issues)]
            every = self._config.nwp[name].every or statistics.median_high(gaps or [DAY])
            if feed.empty > newest:
                reasons[name] = f"the {iso(feed.empty)} run is empty; {using}"
            elif time - (feed.arrived_at or self.state.first_seen) > 1.5 * every:
                reasons[name] = f"a run is overdue; {using}"
        return reasons

    def skip_missed(self, now: int) -> None:
        """After a stop, do once and now what is overdue, rather than dating it back."""
        state = self.state
        if state.next_tick is not None and state.next_tick < now - _PUNCTUAL:
            state.next_tick = now
        if state.next_refit is not None and state.next_refit < now - _PUNCTUAL:
            state.next_refit = now
        for feed in state.feeds.values():
            if feed.due is not None and feed.due < now - _PUNCTUAL:
                feed.due = now

    def next_due(
        self, time: int, phase: Phase, silent_since: int | None = None
    ) -> Refit | Tick | None:
        """Take the next thing that is due before `phase` at `time`, if there is one.

        Over a gap in the data that began at `silent_since`, the calendar runs only for as long as
        a forecast reaches.
        """
        state = self.state
        while True:
            planned = [(state.next_refit, Phase.REFIT), (state.next_tick, Phase.SCHEDULED_TICK)]
            planned += [(feed.due, Phase.RUN_TICK) for feed in state.feeds.values()]
            when, event = min(((t, p) for t, p in planned if t is not None), default=(time, phase))
            if (when, event) >= (time, phase):
                return None
            if silent_since and when > silent_since + HORIZON:
                if event == Phase.SCHEDULED_TICK and when < time:
                    state.next_tick = self._tick_after(time - 1)
                    continue
                if event == Phase.REFIT and when < time - DAY:
                    state.next_refit = time - time % DAY
                    continue
            when = state.clock = max(state.clock, when)
            if event == Phase.REFIT:
                return self.refit(when, state.retry if when < state.retry_before else None)
            if event == Phase.RUN_TICK:
                for feed in state.feeds.values():
                    if feed.due is not None and feed.due <= when:
                        feed.due = None
                return self.tick(when, all_models=True)
            state.next_tick = self._tick_after(when)
            if when > state.last_issue:
                return self.tick(when, all_models=False)

    def rewind(self, to: int) -> Tick:
        """Set the clock back, and give the tick that tells the other services so."""
        state = self.state
        state.issued_ahead = max(state.issued_ahead, state.last_issue)
        state.clock, state.first_seen = to, min(state.first_seen, to)
        state.rewinds += 1
        state.last_issue, state.next_tick = to + 2 * state.rewinds, self._tick_after(to)
        self._plan_refit(to)
        for feed in state.feeds.values():
            feed.issues = [issue for issue in feed.issues if issue <= to]
            feed.newest = {name: min(issue, to) for name, issue in feed.newest.items()}
            feed.arrived_at, feed.due = min(feed.arrived_at, to), None
            feed.empty = feed.empty if feed.empty <= to else 0
        return self.tick(to, all_models=True).model_copy(update={"rewound": True})

    def tick(self, time: int, all_models: bool) -> Tick:
        # A published forecast never changes, so a second one in the same second takes the next.
        time = max(time, self.state.last_issue + 1)
        if time <= self.state.issued_ahead and time % MINUTE == 0:
            time += (
                2 * self.state.rewinds
            )  # past those that had this time while the clock was ahead
        self.state.clock = self.state.last_issue = time
        self.state.reissue = False
        return Tick(
            site=self._site.id,
            available_at=time,
            models=self._models if all_models else [],
            official=self._config.official_of(self._site),
            pooled=self._site.id in self._config.pooled,
            stale=list(self.stale(time)),
            limits=self._limits.between(time - LOOK_BACK, time + HORIZON),
        )
